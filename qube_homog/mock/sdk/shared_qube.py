"""A simulated Qube with its clock and its history, which several processes can share."""

import math
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.jit import c_function, inlined
from qube_homog._base.native import record_at
from qube_homog._base.records import Record
from qube_homog.core.bus import wrap
from qube_homog.core.qube import COUNT, MOTORS, SERVO_2_MOTOR
from qube_homog.mock.faults import OF_THE_DISK, Fault, FaultKind
from qube_homog.mock.physics import SimulatedQube, encoder, next_look, run_until, strike, suffers
from qube_homog.mock.sdk.sharing import FileLock, Turns, shared_memory
from qube_homog.mock.state import schedule
from qube_homog.plants.disc.parameters import DiscParameters
from qube_homog.plants.pendulum.dynamics import PendulumModel

# Where each input stands in a sample.
CURRENT, ENCODERS, STATUS, TACHOMETERS = 0, 1, 3, 6
SERVO_3 = "qube_servo3_usb"
# Both are fitted to one real step; docs/mock.md has the comparison.
_SERVO_3_STRENGTH, _SERVO_3_DEAD_BAND = 1.23, 0.155
_STALL_WARNING, _STALL_ERROR = 0.05, 3.0  # s
_RUN_ONLY = (FaultKind.NAN, FaultKind.WRONG_MODULE, *OF_THE_DISK)


class _Row(Record):
    time: float
    state: Annotated[Array, 4]
    voltage: float
    amplifier_on: bool


_ROWS, _ROW_SIZE, _CLOSEST_ROWS = 1_000_000, _Row.dtype.itemsize, 4.9e-4


class _Shared(Record):
    card: SimulatedQube
    plant: PendulumModel  # as it was given, before a board's motor is fitted
    follows_board: bool
    dead_band: float
    is_realtime: bool
    step: float
    origin: float  # on the PC's clock; NaN until the card is first opened
    time: float
    is_live: bool
    is_open: bool
    has_task: bool
    inputs: Annotated[Array, 8]
    resistance: float
    motor_constant: float
    led: Annotated[Array, 3]
    options: Annotated[bytes, "S1024"]
    remarks: Annotated[bytes, "S4096"]
    rows: int


_HISTORY = _Shared.dtype.itemsize


@inlined
def _remember(bench: _Shared, history: int) -> None:
    card, last = bench.card, record_at(history + (bench.rows - 1) % _ROWS * _ROW_SIZE, _Row)
    is_alike = last.voltage == card.written and last.amplifier_on == card.amplifier_on
    if not (bench.rows and is_alike and card.time - last.time < _CLOSEST_ROWS):
        row = record_at(history + bench.rows % _ROWS * _ROW_SIZE, _Row)
        row.time, row.voltage, row.amplifier_on = card.time, card.written, card.amplifier_on
        for i in range(4):
            row.state[i] = wrap(card.x[i]) if i == 1 else card.x[i]
        bench.rows += 1


def _sample(address: int) -> int:
    """Simulate up to the bench's time, and read every input in the card's own signs."""
    bench = record_at(address, _Shared)
    card, values, before = bench.card, bench.inputs, -1.0
    while card.time > before:
        _remember(bench, address + _HISTORY)
        before = card.time
        run_until(card, next_look(card, bench.time))
    strike(card)
    back_emf = bench.motor_constant * card.x[2]
    values[CURRENT] = (back_emf - card.acting) / bench.resistance if card.amplifier_on else 0.0
    values[ENCODERS], values[ENCODERS + 1] = encoder(card, 0), encoder(card, 1)
    values[STATUS] = suffers(card, FaultKind.AMPLIFIER_FAULT)
    values[STATUS + 1] = suffers(card, FaultKind.STALL) or card.stalled_for > _STALL_WARNING
    if suffers(card, FaultKind.STALL) or card.stalled_for > _STALL_ERROR:
        values[STATUS + 2], card.amplifier_on = 1.0, False
    values[TACHOMETERS], values[TACHOMETERS + 1] = -card.x[2] / COUNT, card.x[3] / COUNT
    return 0


class Bench:
    """One process's view of the Qube in a folder. Whatever changes it does so in `turns`."""

    def __init__(self, folder: Path) -> None:
        self.turns, self.ownership = Turns(folder / "turn"), FileLock(folder / "owner")
        memory = shared_memory(folder, _HISTORY + _ROWS * _ROW_SIZE)
        whole = np.frombuffer(memory, _Shared.dtype, 1)
        self.shared = _Shared.within(memory)
        self.card = self.shared.card
        self._history = np.frombuffer(memory, _Row.dtype, _ROWS, _HISTORY)
        # Views of single fields, which are far quicker to reach than a record's attributes.
        self.cells: dict[str, Any] = {
            name: source[name].data
            for source, names in (
                (whole, ("time", "origin", "is_live", "is_realtime", "has_task")),
                (whole["card"], ("struck", "written", "watchdog_expired")),
            )
            for name in names
        }
        self.inputs = self.shared.inputs
        self._sample, self._address = c_function(_sample).ctypes, whole.ctypes.data
        self.catch_up: Callable[[float], None] = lambda _: None  # lets the tasks have their turns

    @property
    def time(self) -> float:
        return self.cells["time"][0]  # type: ignore[no-any-return]

    @property
    def was_opened(self) -> bool:
        return not math.isnan(self.cells["origin"][0])

    def now(self) -> float:
        is_running = self.cells["is_realtime"][0] and self.was_opened
        return time.perf_counter() - self.cells["origin"][0] if is_running else self.time

    def read_at(self, moment: float) -> list[float]:
        self.cells["time"][0] = max(moment, self.time)
        self._sample(self._address)
        return self.inputs.tolist()  # type: ignore[no-any-return]

    def move_to(self, moment: float) -> list[float]:
        self.catch_up(moment)
        return self.read_at(moment)

    def update(self) -> None:
        """Come up to the present, unless that would pass samples of another process's task."""
        is_theirs = self.cells["has_task"][0] and self.ownership.is_held_elsewhere()
        self.move_to(self.time if is_theirs else self.now())

    def fit(self, board: str, disc: bool) -> None:
        """Fit the motor of a board, and the pendulum or the disc."""
        shared, card, plant = self.shared, self.card, self.shared.plant
        shared.resistance, shared.motor_constant, _ = MOTORS[board]
        is_stronger = board == SERVO_3 and shared.follows_board
        torque = plant.torque_per_volt * (_SERVO_3_STRENGTH if is_stronger else 1.0)
        more_back_emf = (torque - plant.torque_per_volt) * SERVO_2_MOTOR.constant
        card.model.torque_per_volt = torque
        card.model.arm_damping = plant.arm_damping + more_back_emf
        card.dead_band = _SERVO_3_DEAD_BAND if is_stronger else shared.dead_band
        if disc:
            card.joints, card.stop, card.lift_start = 1, math.inf, math.inf
        if torque:  # else the plant was given as a disc
            own = DiscParameters.values_on_the_motor_of(card.model, shared.motor_constant)
            card["disc"] = tuple(own[name] for name in DiscParameters.model_fields)

    def schedule(self, faults: Sequence[Fault]) -> None:
        for fault in faults:
            if fault.kind in _RUN_ONLY:
                raise InputError(
                    f"The fault {fault.name} is one of qube-homog's own runs, not of a card."
                )
        schedule(self.card, faults)

    def remark(self, text: str) -> None:
        """Keep something for the verdict."""
        if (line := f"{text}\n".encode()) not in self.shared.remarks:
            self.shared.remarks += line

    def what_is_left_on(self) -> str | None:
        volts = float(self.card.written)
        what = f"the motor on, at {volts:.3g} V" if volts else "the amplifier enabled"
        return what if self.card.amplifier_on else None

    def history(self) -> np.recarray[Any, Any]:
        rows = int(self.shared.rows)
        return self._history[np.arange(max(rows - _ROWS, 0), rows) % _ROWS].view(np.recarray)

    def end(self) -> None:
        """Stop the clock. The Qube stays as the script left it, and no card works any more."""
        self.update()
        self.shared.is_realtime = self.shared.is_live = False

    def close(self) -> None:
        self.turns.close()
        self.ownership.close()


_joined: dict[tuple[int, Path], Bench] = {}


def join(folder: str) -> Bench | None:
    """Return the Qube that an ancestor of this process simulates, if it still does."""
    path = Path(folder)
    if not path.is_dir():  # a pool's worker may serve a later mock of the same ancestor
        path = next(path.parent.glob(f"{path.name.rpartition('-')[0]}-*"), path)
    if (key := (os.getpid(), path)) not in _joined and path.is_dir():
        _joined[key] = Bench(path)
    return _joined.get(key)
