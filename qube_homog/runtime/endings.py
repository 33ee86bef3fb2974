"""How a run ended, in words and as an exit code."""

import signal
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qube_homog._base.errors import spelled
from qube_homog.core.modes import Cause
from qube_homog.parts.guards.motor import HEATING_TIME, LONGEST_SATURATION
from qube_homog.parts.startup import LONGEST_WAIT
from qube_homog.plants.pendulum.sequence import LONGEST_SWING_UP
from qube_homog.plants.pendulum.startup import PLUG_IN
from qube_homog.runtime.loop import LONGEST_PAUSE

_LINK = "Check the USB cable and the Qube's power, then run again."
_LOAD = "Close other programs, and keep the PC from sleeping."
_FREE = "If the pendulum hung freely, with no hand on it,"
_WORDS = {
    Cause.COMPLETED: ("The run completed", ""),
    Cause.STOP_BUTTON: ("Stopped from the scope", ""),
    Cause.SIGNAL: ("Interrupted", ""),
    Cause.NEVER_STILL: (
        f"The pendulum did not come to rest within {LONGEST_WAIT:.0f} s",
        "Let it hang still, on a table that does not shake.",
    ),
    Cause.NOT_HANGING: (
        "The pendulum did not hang during the test pulses",
        "Let it hang, and do not touch it: the swing-up raises it.",
    ),
    Cause.NO_MOTION: (
        "An encoder did not answer the test pulses",
        f"{_FREE} check the Qube's power, the pendulum's cable, and that the arm turns freely.",
    ),
    Cause.MOTOR_SIGN: (
        "The motor's sign is wrong: two test pulses moved both encoders backwards",
        f"{_FREE} correct signs.motor in a board profile, and pass it with --board.",
    ),
    Cause.ENCODER_SIGN: (
        "An encoder's sign is wrong: the two disagreed about two test pulses",
        f"{_FREE} correct signs.arm or signs.pendulum in a board profile, and pass it with "
        "--board.",
    ),
    Cause.ENCODERS_SWAPPED: (
        "The encoders are swapped: the arm's channel swings like a pendulum",
        f"{_FREE} exchange channels.encoders in a board profile, and pass it with --board.",
    ),
    Cause.HOMING_FAILED: (
        "Homing did not find two end stops the right distance apart",
        "Clear the arm's path, or centre the arm by hand and leave out --home.",
    ),
    Cause.AMPLIFIER_FAULT: (
        "The card reports an amplifier fault",
        "Switch the Qube off and let it cool.",
    ),
    Cause.STALL: ("The card reports a motor stall", "Free the arm, then run again."),
    Cause.SATURATION: (
        f"The voltage stayed in saturation for {LONGEST_SATURATION:g} s",
        "Check that nothing holds the pendulum; else calibrate and tune again.",
    ),
    Cause.RUNAWAY: (
        "Runaway speed: an encoder counted faster than the Qube can move",
        "Check the encoder cables, and that the pendulum module is firmly attached.",
    ),
    Cause.ARM_LIMIT: (
        "The arm was heading for its end stop, and was braked",
        "Keep clear of the arm, and start it centred or use --home.",
    ),
    Cause.IMPACT: (
        "The arm hit something, perhaps its end stop",
        "Clear its path, and start it centred or use --home. If nothing was in its way, check the "
        "arm's encoder with qube-homog check, and run qube-homog calibrate.",
    ),
    Cause.FROZEN_COUNTS: (
        "Neither encoder's count changes while the motor is driven",
        "Check the Qube's power and cables, and that the arm is off its stops (--home).",
    ),
    Cause.FROZEN_PENDULUM: (
        "The pendulum's encoder has stopped counting",
        PLUG_IN,
    ),
    Cause.ARM_BLOCKED: (
        "The arm does not follow the motor, or its encoder has stopped counting",
        "Check that nothing holds it, and that it is off its stops (--home). Then run qube-homog "
        "check.",
    ),
    Cause.OVERHEATING: (
        f"The motor's current was above its limit, as an RMS over about {HEATING_TIME:g} s",
        "Let it cool. If the voltage chattered, run qube-homog calibrate, or lower the gain.",
    ),
    Cause.SWING_UP_TIMEOUT: (
        f"The swing-up did not finish within {LONGEST_SWING_UP:.0f} s",
        "Check that the pendulum swings freely, then run qube-homog calibrate and tune.",
    ),
    Cause.NOT_A_NUMBER: (
        "The controller produced a NaN",
        "Design again. If it recurs, report it with this run's folder.",
    ),
    Cause.PAUSE: (f"The loop paused for more than {1e3 * LONGEST_PAUSE:.0f} ms", _LOAD),
    Cause.WATCHDOG: ("The card's watchdog expired and cut the motor", _LOAD),
    Cause.READ_FAILED: ("A read from the device failed", _LINK),
    Cause.NO_SAMPLE: ("A read returned no sample: the card stopped sampling", _LINK),
    Cause.READ_BLOCKED: ("A call to the device blocked, and the loop paused", _LINK),
    Cause.WRITE_FAILED: ("A write to the device failed", _LINK),
    Cause.START_FAILED: ("The device did not start", _LINK),
    Cause.SHUTDOWN_FAILED: ("The shutdown was incomplete", ""),
    Cause.DISK_FULL: (
        "The log could not be written",
        "Free some disk space, or choose another place with --out.",
    ),
    Cause.RECORDER_BEHIND: (
        "The recorder fell behind the loop",
        "Write the run to a local disk with --out.",
    ),
    Cause.CONTROLLER_FAILED: (
        "Your controller failed",
        "Correct it, and try it on the mock first.",
    ),
    Cause.CONTROLLER_HUNG: ("Your controller did not return", "It must answer within a period."),
    Cause.CRASH: (
        "The process crashed",
        "Look for a bad pointer or an endless recursion in compiled code, on the mock.",
    ),
    Cause.PROGRAM_ENDED: ("The program ended during the run", "Join the run's thread first."),
    Cause.EXCEPTION: ("An unexpected error occurred", "Report it with this run's folder."),
    Cause.GUARD: ("A guard ended the run", ""),
    Cause.WRONG_MODULE: (
        "The disc is fitted, not the pendulum",
        "Fit the pendulum and plug in its cable, or add --module disc.",
    ),
}


class Ending(NamedTuple):
    """The `ended` entry of run.json."""

    cause: str
    message: str
    exit_code: int


def ending(
    cause: Cause,
    detail: str = "",
    signal_number: int = 0,
    shutdown_problems: Sequence[str] = (),
    cure: str = "",
    own_words: Mapping[Cause, tuple[str, str]] | None = None,
) -> Ending:
    if shutdown_problems and cause in (Cause.COMPLETED, Cause.STOP_BUTTON):
        cause = Cause.SHUTDOWN_FAILED
    usual, own = _WORDS[cause], (own_words or {}).get(cause, ("", ""))
    what, cure = own[0] or usual[0], cure or own[1] or usual[1]
    exit_code = 0 if cause in (Cause.COMPLETED, Cause.STOP_BUTTON) else 3
    if cause == Cause.SIGNAL:
        detail, exit_code = signal.Signals(signal_number).name, 128 + signal_number
    message = f"{what} ({detail}). {cure}" if detail else f"{what}. {cure}"
    if shutdown_problems:
        message = f"{message.strip()} Switch the Qube off: {'; '.join(shutdown_problems)}."
    return Ending(cause.name.lower(), spelled(message.strip()), exit_code)
