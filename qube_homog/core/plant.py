"""A plant: what the loop, the log and the parts need to know of what the motor drives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog.core.modes import Cause
from qube_homog.core.qube import COUNT

if TYPE_CHECKING:
    from qube_homog.control.task import Task
    from qube_homog.core.part import FinishedRun, Part, Setting, SwingUp


class Channel(NamedTuple):
    """A joint and its encoder. The motor drives the first."""

    name: str  # of its angle in the log
    symbol: str
    part: str
    encoder: int
    fastest: float  # rad/s, beyond which it runs away
    per_count: float = COUNT
    stands_up: bool = False  # its angle is 0 half a turn from rest, with an error to be estimated


class Limits(NamedTuple):
    """What a reference may ask of a plant, in SI units."""

    angle: float
    speed: float  # of a sine
    shortest_period: float
    largest_jump: float  # the target covers the rest of a larger one at `catch_up_speed`
    catch_up_speed: float
    path_speed: float
    path_voltage: float
    path_bandwidth: float  # above it lie only corners and the steps of an encoder


class Plant(ABC):
    """Its state is its angles, and then their speeds.

    A `model` is a set of its parameters, which has `linear_model()` and `delay`.
    """

    name: ClassVar[str]
    channels: ClassVar[tuple[Channel, ...]]
    limits: ClassVar[Limits]
    usual_gain: ClassVar[tuple[float, ...]]  # the vendor's; any law that works acts much like it
    reference_start: ClassVar[float] = 1.0  # s until a shape begins
    fade_in: ClassVar[float] = 0.0  # s over which the target is led onto a path
    has_stops: ClassVar[bool] = False  # and so a centre; else it is at 0 where the task begins
    swings_up: ClassVar[bool] = False  # and can fall
    cancels_disturbance: ClassVar[bool] = False  # against dry friction that hunts about the target
    backs_off: ClassVar[bool] = False  # from chatter
    endings: ClassVar[Mapping[Cause, tuple[str, str]]] = {}  # its own words and cures

    @abstractmethod
    def lineup(
        self, task: "Task", of_the_task: "list[Part[Any]]", swing_up: "SwingUp[Any] | None"
    ) -> "list[Part[Any]]":
        """Return the task's parts among the plant's own: its guards, start-up and modes."""

    def travel(self, is_homed: bool) -> float:
        """Return how far from its zero the first joint may go."""
        return math.inf

    def friction_voltage(self, model: Any) -> float:
        """Return the dry friction that an estimator may feed forward."""
        return 0.0

    def knock_threshold(self, setting: "Setting", noises: Any) -> float:
        """Return the innovation beyond which a Kalman filter with these settings is too slow."""
        return math.inf

    def path_motion(self, model: Any, spectrum: Array, s: Array) -> tuple[Array, Array]:
        """Return the spectra of the angles that go with the first one's, and the volts in time."""
        states, volts = self.steady_motion(model, s)
        return spectrum * states.T[: len(self.channels)], np.fft.irfft(spectrum * volts)

    def move_shapes(self, model: Any) -> Any:
        """Return its planned moves, or None for moves of least jerk."""
        return None

    def judge(self, run: "FinishedRun", notices: list[str]) -> dict[str, Any] | None:
        """Return the bounds that are proved for a run's loop, and whether it stayed within them."""
        return None

    def steady_motion(self, model: Any, s: Array) -> tuple[Array, Array]:
        """Return the state and the volts with which the first angle is exp(st), for each s."""
        A, B = model.linear_model()
        flow = s[:, None, None] * np.eye(len(A)) - A
        unknown = np.concatenate([np.broadcast_to(B, (len(s), *B.shape)), -flow[..., 1:]], axis=2)
        found = np.linalg.solve(unknown, flow[..., :1])[..., 0]
        return np.column_stack([np.ones(len(s)), found[:, 1:]]), found[:, 0]

    def holding_voltage(self, model: Any) -> float:
        """Return the volts that hold the first joint at 1 rad."""
        return float(self.steady_motion(model, np.zeros(1))[1][0])

    @property
    def part(self) -> str:
        return self.channels[0].part

    @property
    def states(self) -> list[int]:
        """Where its states lie among the four of the bus."""
        return [joint + speed for speed in (0, 2) for joint in range(len(self.channels))]

    @property
    def picks(self) -> Array:
        """The matrix that takes the state of the bus to its own."""
        return np.eye(4)[self.states]

    @property
    def angles(self) -> list[str]:
        return [each.name for each in self.channels]

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.angles, "voltage")

    @property
    def traces(self) -> tuple[str, ...]:
        """The three columns that show its motion. With one joint, the second is its speed."""
        return (*(*self.angles, f"{self.angles[0]}_dot")[:2], "voltage")

    @property
    def estimate_columns(self) -> list[str]:
        return [f"{name}_{kind}" for kind in ("estimate", "dot") for name in self.angles]

    @property
    def truth_columns(self) -> list[str]:
        return [f"true_{name}{kind}" for kind in ("", "_dot") for name in self.angles]
