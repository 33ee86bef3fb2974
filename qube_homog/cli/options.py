"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

Backend = Literal["mock", "quanser", "serial"]


def passed_on(given: dict[str, Any], **changes: Any) -> dict[str, Any]:
    """Return a command's options for its public function, which refuses any other name."""
    return {name: value for name, value in given.items() if name != "as_json"} | changes


BackendOption = Annotated[
    Backend,
    Option(
        help="mock is the simulated Qube, quanser is a Qube on USB, and serial is a Qube behind an "
        "Arduino."
    ),
]
Module = Annotated[
    Literal["pendulum", "disc"], Option(help="What is attached to the Qube's motor.")
]
Board = Annotated[
    str | None,
    Option(
        metavar="PROFILE",
        help="qube_servo2_usb (the default), qube_servo3_usb, qlabs_qube_servo2, or a file.",
    ),
]
Port = Annotated[
    str | None,
    Option(metavar="NAME", help="The serial bridge's port, such as COM3 or /dev/ttyACM0."),
]
RealTime = Annotated[
    bool, Option("--realtime", help="Run the mock in real time, and not as fast as possible.")
]
LoopRate = Annotated[
    float, Option(metavar="HZ", help="Control steps per second, from 250 to 1000.")
]
Fault = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="A fault for the mock: NAME[=SIZE][@SECONDS], as in push@6. You may give several.",
    ),
]
Plant = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="What the mock simulates: a calibration file, or real_qubes for a random plant from "
        "the range of real Qubes. The default is the controller's own model.",
    ),
]
Spread = Annotated[
    float,
    Option(
        metavar="SHARE",
        help="Vary the mock's plant at random. With 0.1, its inertias and its motor differ by up "
        "to 10 %.",
    ),
]
Disc = Annotated[bool, Option("--disc", help="Attach the inertia disc in place of the pendulum.")]
CONTROLLER_HELP = (
    "homogeneous, linear, tuned-linear, vendor, vendor-kalman, paper, paper-kalman, DESIGN.json or "
    "FILE.py:NAME."
)
REFERENCE_HELP = (
    "The arm's target in rad: 0.2, step:0.3, move:0.55 (a planned, smooth step), square:0.3:6 or "
    "sine:0.3:4 (period in s). A path of your own is a file of times and angles, or FILE.py:NAME."
)
VOLTAGE_HELP = (
    "Run in open loop, with this voltage and no controller: 2, step:2, square:2:1 or sine:2:1 "
    "(period in s), chirp:1:0.5:10 (from and to, in Hz), pulse:2:0.1 (length in s), prbs:1:0.05 "
    "(a bit in s) or random:1:5 (up to Hz). Your own is a file of times and volts, or FILE.py:NAME."
)
Controller = Annotated[
    str | None, Option(metavar="NAME", help=f"{CONTROLLER_HELP} The default is the first.")
]
Controllers = Annotated[
    list[str] | None,
    Option("--controller", metavar="NAME", help=f"{CONTROLLER_HELP} You may give several."),
]
Trials = Annotated[int, Option(min=1, max=100, metavar="N", help="Trials for each controller.")]
Reference = Annotated[str | None, Option(metavar="SHAPE", help=REFERENCE_HELP)]
Disturbance = Annotated[
    str | None,
    Option(
        metavar="SHAPE",
        help="Volts that are added to the controller's, in the forms of run's --voltage. "
        "worst:0.5 is the worst case of the linear loop.",
    ),
]
Noise = Annotated[
    str | None,
    Option(
        metavar="RAD",
        help="Uniform noise within this size, on the angles that the estimator sees. For one size "
        "each, write 0.003,0.001.",
    ),
]
VoltageLimit = Annotated[
    float, Option(metavar="V", help="Limits the voltage of everything but the brake; 2 to 10.")
]
Estimator = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="How the state is estimated: kalman, filter (speeds from 50s/(s+50)) or FILE.py:NAME.",
    ),
]
SwingUp = Annotated[
    str | None, Option(metavar="NAME", help="The swing-up: planned, energy or FILE.py:NAME.")
]
ControllerRate = Annotated[
    float | None,
    Option(
        metavar="HZ",
        help="Call the controller at this rate, which must be 20 or more. The default is the loop "
        "rate.",
    ),
]
Start = Annotated[float | None, Option(metavar="S", help="Use the log from this time on.")]
End = Annotated[float | None, Option(metavar="S", help="Use the log up to this time.")]
Home = Annotated[
    bool, Option("--home", help="First find the arm's centre by touching both stops gently.")
]
Seed = Annotated[int, Option(min=0, metavar="N", help="Seed of the simulation, and of any noise.")]
Design = Annotated[
    Path | None,
    Option(metavar="FILE", help="A design file. By default, a design is made for the calibration."),
]
Calibration = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="The model that the controller assumes. The default is a measured Servo 2.",
    ),
]
OutFolder = Annotated[
    Path | None,
    Option(metavar="DIR", help="Folder for the results. The default is a new folder in runs/."),
]
OutDesign = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="The file to write. The default is design.json, with a number added if that exists.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the tables.")]

Columns = Annotated[
    str | None,
    Option(
        metavar="LIST",
        help="What the log's columns are. List all in order, with - for one to skip "
        "(time,theta,alpha,-,voltage), or give some by name or number (theta=Enc0,voltage=4).",
    ),
]
Rate = Annotated[
    float | None,
    Option(metavar="HZ", help="A log's samples per second, in place of its time column."),
]
Units = Annotated[
    str | None,
    Option(
        metavar="LIST",
        help="The log's units: rad, deg or counts; s, ms, us or ns; V or mV. For one signal, "
        "write theta=deg.",
    ),
]
AlphaZero = Annotated[
    Literal["upright", "hanging"] | None,
    Option(help="The position in which the log's pendulum angle is 0."),
]
