"""A simulated Qube on the bench: its clock, and the handle that a test holds."""

import math
import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog._base.jit import address_of, c_function, record_type
from qube_homog._base.native import record_at
from qube_homog.mock.faults import OF_THE_DISK, Fault, FaultKind, parse_fault
from qube_homog.mock.physics import CARD, encoder, run_until, strike, suffers
from qube_homog.mock.state import at_rest, schedule
from qube_homog.qube.dynamics import wrap
from qube_homog.qube.parameters import COUNT, MOTORS, SERVO_2_MOTOR, Parameters

_DISC_INERTIA = 4.0e-6 + 0.6e-6 + 0.053 * 0.0248**2 / 2  # rotor, hub and disc
_LIFT_AFTER = 1.0
_STALL_WARNING, _STALL_ERROR = 0.05, 3.0  # s
_RUN_ONLY = (FaultKind.NAN, *OF_THE_DISK)

# Where each input stands in a sample.
CURRENT, ENCODERS, STATUS, TACHOMETERS = 0, 1, 3, 6
_SENSORS = record_type(values=("f8", 8), resistance="f8", motor_constant="f8", until="f8")


def _sample(handle: int, address: int) -> int:
    """Simulate until the time asked for, and read every input in the card's own signs."""
    card, sensors = record_at(handle, CARD), record_at(address, _SENSORS)
    run_until(card, sensors.until)
    strike(card)
    values = sensors.values
    back_emf = sensors.motor_constant * card.x[2]
    values[CURRENT] = (back_emf - card.acting) / sensors.resistance if card.amplifier_on else 0.0
    values[ENCODERS], values[ENCODERS + 1] = encoder(card, 0), encoder(card, 1)
    values[STATUS] = suffers(card, FaultKind.AMPLIFIER_FAULT)
    values[STATUS + 1] = suffers(card, FaultKind.STALL) or card.stalled_for > _STALL_WARNING
    if suffers(card, FaultKind.STALL) or card.stalled_for > _STALL_ERROR:
        values[STATUS + 2], card.amplifier_on = 1.0, False
    values[TACHOMETERS], values[TACHOMETERS + 1] = -card.x[2] / COUNT, card.x[3] / COUNT
    return 0


class MockQube:
    """The Qube behind `mock_hil`.

    Attributes
    ----------
    led
        The red, green and blue that were last written.
    options
        The card options that were last set.
    """

    def __init__(
        self,
        plant: Parameters,
        *,
        follows_board: bool,
        seed: int,
        faults: Sequence[Fault],
        realtime: bool,
        lift: bool,
        disc: bool,
        step: float,
    ) -> None:
        self.led, self.options = (1.0, 0.0, 0.0), dict[str, str]()
        self._plant, self._follows_board, self.has_disc = plant, follows_board, disc
        self._realtime, self._step, self._origin = realtime, step, math.nan
        self._lock = threading.RLock()
        self._card = at_rest(plant, seed)
        self._schedule(faults)
        self._card.lift_start = _LIFT_AFTER if lift else math.inf
        self._card.lifted_from = math.pi
        self._sensors = np.zeros(11)
        self._sample = c_function(_sample).ctypes
        self._addresses = address_of(self._card), self._sensors.ctypes.data
        self._time, self._is_open, self._remarks = 0.0, False, dict[str, None]()
        self._catch_up: Callable[[float], None] = lambda _: None  # lets a task take its samples
        self._fit("qube_servo2_usb", disc)

    def _fit(self, board: str, disc: bool) -> None:
        """Fit the motor of a board, and the pendulum or the disc."""
        model, plant = self._card.model, self._plant
        (resistance, constant, _), usual = MOTORS[board], SERVO_2_MOTOR
        self._sensors[8:10] = resistance, constant
        strength = constant / resistance * usual[0] / usual[1] if self._follows_board else 1.0
        model["torque_per_volt"] = strength * plant.torque_per_volt
        model["arm_damping"] = plant.arm_damping + (strength - 1) * plant.torque_per_volt * constant
        self.has_disc |= disc
        if self.has_disc:
            model["arm_inertia"], model["coupling"], model["cable_stiffness"] = _DISC_INERTIA, 0, 0
            model["arm_damping"] = model["torque_per_volt"] * constant
            self._card.stop = self._card.lift_start = math.inf

    def _schedule(self, faults: Sequence[Fault]) -> None:
        for fault in faults:
            if fault.kind in _RUN_ONLY:
                name = fault.kind.name.lower().replace("_", "-")
                raise InputError(
                    f"The fault {name} is one of qube-homog's own runs, not of a card."
                )
        schedule(self._card, faults)

    def _read_at(self, moment: float) -> list[float]:
        self._time = self._sensors[10] = max(moment, self._time)
        self._sample(*self._addresses)
        return self._sensors[:8].tolist()  # type: ignore[no-any-return]

    def _now(self) -> float:
        is_running = self._realtime and self.was_opened
        return time.perf_counter() - self._origin if is_running else self._time

    def _move_to(self, moment: float) -> list[float]:
        self._catch_up(moment)
        return self._read_at(moment)

    def _update(self) -> None:
        with self._lock:
            self._move_to(self._now())

    @property
    def was_opened(self) -> bool:
        return not math.isnan(self._origin)

    @property
    def time(self) -> float:
        """Seconds since the card was first opened."""
        self._update()
        return self._time

    @property
    def state(self) -> Array:
        """The true (θ, α, θ′, α′) in the model's signs, with α = 0 upright. It can be set."""
        self._update()
        x = np.array(self._card.x)
        x[1] = wrap(x[1])
        return x

    @state.setter
    def state(self, x: Sequence[float]) -> None:
        if np.shape(x) != (4,) or not np.isfinite(x).all():
            raise InputError(
                "The state must be four finite numbers: theta, alpha and their speeds."
            )
        self._update()
        self._card.x[:] = x

    @property
    def voltage(self) -> float:
        """The voltage last written, in the card's sign."""
        self._update()
        return float(self._card.written)

    @property
    def amplifier_on(self) -> bool:
        self._update()
        return bool(self._card.amplifier_on)

    @property
    def hit_stop(self) -> bool:
        self._update()
        return bool(self._card.hardest_hit)

    @property
    def problems(self) -> list[str]:
        """What would have been bad for a real Qube, had the script ended now."""
        found = list(self._remarks)
        if self.amplifier_on:
            what = f"motor on, at {self.voltage:.3g} V" if self.voltage else "amplifier enabled"
            found.append(f"The script left the {what}.")
        if self.hit_stop:
            found.append(f"The arm hit a stop, at up to {self._card.hardest_hit:.1f} rad/s.")
        if self._is_open:
            found.append("The script did not close the card.")
        return found

    def push(self, speed: float) -> None:
        """Tap the pendulum, which adds `speed` in rad/s."""
        self.inject(f"push={float(speed)}")

    def lift(self) -> None:
        """Raise the pendulum by hand, from now on, and let go at the top."""
        if self.has_disc:
            raise InputError("There is no pendulum to lift: the inertia disc is fitted.")
        self._update()
        self._card.lift_start, self._card.lifted_from = self._time, self._card.x[1]

    def inject(self, fault: str) -> None:
        """Inject a fault, NAME[=SIZE][@SECONDS]. Without a time it strikes now."""
        with self._lock:
            self._schedule([parse_fault(fault, self.time)])
            self._update()

    def wait(self, seconds: float) -> None:
        """Let time pass with the outputs as they are."""
        if self._realtime:
            time.sleep(seconds)
        else:
            with self._lock:
                self._move_to(self._time + seconds)

    def __repr__(self) -> str:
        return f"MockQube(time={self.time:.3f}, state={self.state.round(3).tolist()})"
