"""The handle that a test holds on the simulated Qube."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.core.bus import wrap
from qube_homog.mock.faults import parse_fault
from qube_homog.mock.sdk.card import parse_options
from qube_homog.mock.sdk.shared_qube import Bench

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Method = Callable[Concatenate["MockQube", Parameters], Result]


def _at_present(method: Method[Parameters, Result]) -> Method[Parameters, Result]:
    @functools.wraps(method)
    def call(self: "MockQube", /, *arguments: Any, **keywords: Any) -> Result:
        def act() -> Result:
            self._bench.update()
            return method(self, *arguments, **keywords)

        return self._bench.turns.run(act)

    return call


class _State(np.ndarray[Any, np.dtype[np.float64]]):
    """A copy of the state. To assign to an entry also changes that entry of the Qube."""

    qube: "MockQube | None" = None  # an array that is computed from this one has none

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.qube:
            self.qube._set(index, value)
        super().__setitem__(index, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __reduce__(self) -> Any:
        return np.array(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.array(self))


class MockQube:
    """The Qube behind `mock_hil`.

    Attributes
    ----------
    state
        The true (θ, α, θ′, α′) in rad and rad/s, with α = 0 upright. It can be set.
    time
        Seconds since the card was first opened.
    voltage, amplifier_on, led, options
        What was last written: V in the card's sign, the switch, (red, green, blue), and the
        card's options.
    history
        The arrays `time`, `state`, `voltage` and `amplifier_on`, about once a millisecond.
    hit_stop, problems
        Whether the arm hit a stop, and all that would have been bad for a real Qube.
    was_opened, has_disc
        Whether the script opened the card, and whether the disc is fitted.
    """

    def __init__(self, bench: Bench) -> None:
        self._bench, self._card = bench, bench.card

    @property
    def was_opened(self) -> bool:
        return self._bench.was_opened

    @property
    def has_disc(self) -> bool:
        return bool(self._card.joints == 1)

    @property
    def options(self) -> dict[str, str]:
        """The card options that were set since the card was opened."""
        return parse_options(self._bench.shared.options.decode())

    @property
    @_at_present
    def led(self) -> tuple[float, ...]:
        """The red, green and blue that were last written."""
        return tuple(self._bench.shared.led.tolist())

    @property
    @_at_present
    def time(self) -> float:
        """Seconds since the card was first opened."""
        return self._bench.time

    @property
    @_at_present
    def state(self) -> Array:
        """The true (θ, α, θ′, α′) in the model's signs, with α = 0 upright. It can be set."""
        theta, alpha, *speeds = self._card.x
        x = np.array([theta, wrap(alpha), *speeds]).view(_State)
        x.qube = self
        return x

    @state.setter
    def state(self, x: Sequence[float]) -> None:
        self._set(slice(None), x if np.shape(x) == (4,) else math.nan)

    @_at_present
    def _set(self, index: Any, value: Any) -> None:
        x = np.array(self._card.x)
        x[index] = value
        if not np.isfinite(x).all():
            raise InputError(
                "The state must be four finite numbers: theta, alpha and their speeds."
            )
        self._card.x[:] = x

    @property
    @_at_present
    def voltage(self) -> float:
        """The voltage last written, in the card's sign."""
        return float(self._card.written)

    @property
    @_at_present
    def amplifier_on(self) -> bool:
        return bool(self._card.amplifier_on)

    @property
    @_at_present
    def hit_stop(self) -> bool:
        return bool(self._card.hardest_hit)

    @property
    @_at_present
    def history(self) -> np.recarray[Any, Any]:
        """The arrays `time`, `state`, `voltage` and `amplifier_on`, of the last million rows.

        There is a row about each millisecond, and one for each change of the outputs.
        """
        return self._bench.history()

    @property
    @_at_present
    def problems(self) -> list[str]:
        """What would have been bad for a real Qube, had the script ended now."""
        found: list[str] = self._bench.shared.remarks.decode().splitlines()
        if what := self._bench.what_is_left_on():
            found.append(f"The script left {what}.")
        if self.hit_stop:
            found.append(f"The arm hit a stop, at up to {self._card.hardest_hit:.1f} rad/s.")
        if self._bench.shared.is_open:
            found.append("The script did not close the card.")
        return found

    def push(self, speed: float) -> None:
        """Tap the pendulum or the disc, which adds `speed` in rad/s."""
        self.inject(f"push={float(speed)}")

    @_at_present
    def lift(self) -> None:
        """Raise the pendulum by hand, from now on, and let go at the top."""
        if self.has_disc:
            raise InputError("There is no pendulum to lift: the inertia disc is fitted.")
        self._card.lift_start, self._card.lifted_from = self._bench.time, self._card.x[1]

    @_at_present
    def inject(self, fault: str) -> None:
        """Inject a fault, NAME[=SIZE][@SECONDS]. Without a time it strikes now."""
        self._bench.schedule([parse_fault(fault, self._bench.time)])
        self._bench.update()

    def wait(self, seconds: float) -> None:
        """Let time pass with the outputs as they are."""
        if self._bench.shared.is_realtime:
            time.sleep(seconds)
        else:
            self._bench.turns.run(lambda: self._bench.move_to(self._bench.time + seconds))

    def _has_children(self) -> bool:
        return self._bench.turns.run(self._bench.ownership.is_held_elsewhere)

    def __repr__(self) -> str:
        return f"MockQube(time={self.time:.3f}, state={self.state.round(3).tolist()})"
