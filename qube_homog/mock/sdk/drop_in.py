"""A simulated Qube in place of the vendor's package, for as long as a block lasts."""

import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qube_homog._base.arrays import as_positive, as_seed
from qube_homog._base.errors import InputError
from qube_homog.mock.children._qube_homog_children import PREFIX
from qube_homog.mock.faults import parse_faults
from qube_homog.mock.sdk.card import Card, compensation, parse_options
from qube_homog.mock.sdk.handle import MockQube
from qube_homog.mock.sdk.shared_qube import SERVO_3, Bench
from qube_homog.mock.sdk.takeover import exit_handlers, simulated_children, simulated_imports
from qube_homog.mock.state import at_rest
from qube_homog.plants.choosing import AnyCalibration
from qube_homog.plants.disc.parameters import as_disc_calibration
from qube_homog.plants.pendulum.parameters import CalibrationLike, as_calibration

_LIFT_AFTER = 1.0
_TOKEN = os.urandom(4).hex()  # since a process id is used again


def _calibration(plant: CalibrationLike, disc: bool) -> AnyCalibration:
    """Read the plant. The disc may also sit on the motor of a pendulum's calibration."""
    try:
        return as_calibration(plant)
    except InputError:
        if not disc:
            raise
    return as_disc_calibration(plant)


def _put_on(bench: Bench, plant: CalibrationLike, disc: bool, seed: int) -> None:
    calibration, shared = _calibration(plant, disc), bench.shared
    shared["card"] = at_rest(calibration.parameters, seed)
    shared["plant"], shared.follows_board = bench.card.model, plant is None
    dead_band = calibration.parameters.dead_band
    if calibration.board and calibration.board.type == SERVO_3:
        # Its fit includes the driver's compensation, which the card will add once more.
        dead_band += compensation(parse_options(calibration.board.options))
    if dead_band < 0:
        raise InputError(
            "A negative dead_band comes from a Servo 3's driver, which the mock adds by itself. "
            "Give the amplifier's own dead band, or a calibration that names its board."
        )
    shared.dead_band = dead_band
    shared.origin, shared.led[:], shared.is_live = math.nan, (1, 0, 0), True


@contextmanager
def mock_hil(
    *,
    plant: CalibrationLike = None,
    lift: bool = False,
    disc: bool = False,
    realtime: bool = False,
    step: float | None = None,
    fault: str | Sequence[str] | None = None,
    seed: int = 0,
) -> Iterator[MockQube]:
    """Make `from quanser.hardware import HIL` give a simulated Qube, and yield a handle on it.

    Child processes get the same Qube. Each problem that remains at the end, such as a motor left
    on, is issued as a warning.

    Parameters
    ----------
    plant
        A calibration or its file. The default is a measured Servo 2, with the motor of the board
        that the script opens. With `disc`, it may be a calibration of the disc.
    lift
        Raise the pendulum by hand a second after the card opens, and let go at the top.
    disc
        Attach the inertia disc in place of the pendulum.
    realtime
        Follow the PC's clock. Otherwise time is stepped by the reads: to a task's next sample, or
        without a task by `step`, whenever a channel is read again.
    step
        That step, in seconds. The default is 2 ms.
    fault
        One or several of the mock's faults, each as NAME[=SIZE][@SECONDS].
    seed
        Sets the encoders' offsets and the cable's rest position.

    Raises
    ------
    InputError
        If an argument is malformed, or two contradict each other.
    """
    if lift and disc:
        raise InputError("The inertia disc has no pendulum to lift. Give one of lift and disc.")
    if realtime and step is not None:
        raise InputError("step is for stepped time. Leave out step, or realtime.")
    with ExitStack() as undo, ExitStack() as at_home:
        home = os.getpid()
        folder = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{home}-{_TOKEN}-"))
        at_home.callback(shutil.rmtree, folder, ignore_errors=True)
        bench = Bench(folder)
        at_home.callback(bench.close)
        _put_on(bench, plant, disc, as_seed(seed))
        bench.schedule(parse_faults(fault))
        bench.card.lift_start, bench.card.lifted_from = _LIFT_AFTER if lift else math.inf, math.pi
        bench.shared.step = as_positive("step", 2e-3 if step is None else step)
        bench.shared.is_realtime = realtime
        bench.fit("qube_servo2_usb", disc)
        at_home.callback(bench.turns.run, bench.end)
        undo.callback(setattr, Card, "bench", Card.bench)
        Card.bench = bench
        undo.enter_context(simulated_imports())
        undo.enter_context(simulated_children(folder))
        qube = MockQube(bench)
        run_exit_handlers = undo.enter_context(exit_handlers())
        try:
            yield qube
        finally:
            if os.getpid() != home:  # a forked child leaves the Qube to its parent
                at_home.pop_all()
            elif bench.shared.is_open or bench.card.amplifier_on:
                run_exit_handlers()
    for problem in qube.problems if os.getpid() == home else ():
        warnings.warn(problem, stacklevel=3)
