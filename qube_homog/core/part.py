"""A part of the control step: an estimator, a reference, a law, a swing-up or a guard.

A part is a frozen value. `build` gives its own record, and `step(own, bus)` is compiled. It sees
no other part's record. A step cannot allocate memory, and must not loop for ever.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from qube_homog._base.arrays import Array
from qube_homog._base.records import Record
from qube_homog.core.bus import Bus
from qube_homog.core.modes import Feedback, Mode
from qube_homog.core.plant import Plant
from qube_homog.design.sampling import Discrete

if TYPE_CHECKING:
    from qube_homog.control.controller import QubeController
    from qube_homog.control.task import Task
    from qube_homog.core.step import ControlStep

Own = TypeVar("Own", bound=Record)
ALWAYS = tuple(Mode)
ONCE_STARTED = tuple(mode for mode in Mode if mode >= Mode.SWING_UP)
UNTIL_THE_BRAKE = (Mode.SWING_UP, Mode.BALANCE, Mode.RECOVER)


class Setting(NamedTuple):
    """What a part is built for."""

    plant: Plant
    calibration: Any  # the controller's model of that plant
    period: float
    law_period: float = 0.0  # if the law samples more slowly than the loop
    law_modes: tuple[Mode, ...] = (Mode.BALANCE,)  # those in which the law is in charge

    @property
    def model(self) -> Any:
        return self.calibration.parameters


class Column(NamedTuple):
    """A column of the log, from an entry of an array in a part's record."""

    name: str
    field: str
    entry: int = 0
    decimals: int | None = None  # without them it is a user's signal, of any size


@dataclass
class Report:
    """What the parts say about a run."""

    notices: list[str] = field(default_factory=list)
    events: dict[str, Any] = field(default_factory=dict)  # for run.json
    response: dict[str, Any] | None = None
    steady_from: float = 0.0
    longest_balance: float = 0.0  # s, before a fall
    upsets: dict[str, float] = field(default_factory=dict)  # after which the loop must settle
    detail: str = ""  # of the cause of a stop
    cure: str = ""  # in place of that cause's usual one

    def count(self, text: str, count: int) -> None:
        if count:
            times = "once" if count == 1 else f"{count} times"
            self.notices.append(text.format(count=count, times=times))


class Part(ABC, Generic[Own]):
    """`reset` comes before the first step in a mode, and before the first after a pause."""

    step: ClassVar[Callable[[Any, Bus], None]]
    reset: ClassVar[Callable[[Any, Bus], None] | None] = None
    modes: ClassVar[tuple[Mode, ...]] = ()  # by default, those in which the law is in charge
    is_for_the_log: ClassVar[bool] = False  # then it runs after the voltage has been written

    @abstractmethod
    def build(self, setting: Setting) -> Own: ...

    def columns(self) -> Sequence[Column]:
        """Return what it adds to the log. Each column is 0 while the part does not run."""
        return ()

    def carry_over(self, own: Own, last: Own) -> None:
        """Take what outlasts a run from the last one on the same open card."""

    def report(self, own: Own, bus: Bus, report: Report) -> None:
        """Say what happened."""


class FinishedRun(NamedTuple):
    """What a plant's proofs need to judge a run."""

    controller: "QubeController"
    task: "Task"
    step: "ControlStep"
    report: Report
    record: dict[str, Any]
    tail: dict[str, Array]  # the last seconds of the log


class EstimatorModel(NamedTuple):
    """A linear estimator. Each matrix acts on its memory, the angles and the past inputs."""

    step: Array  # the next memory
    estimate: Array
    compensation: Array  # V
    signals: Mapping[str, Array] = {}


class Estimator(Part[Own]):
    """Sets `state` from `sensed`, and `compensation`. One that stands by is overwritten."""

    name: str
    is_users: ClassVar[bool] = False

    def linear(self, setting: Setting, gains: int) -> list[EstimatorModel] | None:
        """Return it at up to so many frozen gains, none if they are unbounded, or None."""
        return None


class SwingUp(Part[Own]):
    """Sets `feedback`. One of a user's may leave all at rest for a while."""

    name: str
    is_users: ClassVar[bool] = False
    modes = (Mode.SWING_UP,)


class Law(Part[Own]):
    """Sets `feedback` from `state` less `target`."""

    keeps_its_own_rate: ClassVar[bool] = False

    @property
    def kind(self) -> Feedback:
        return Feedback.FUNCTION

    def stages(self) -> "tuple[Law[Any], ...]":
        """Return the parts that it consists of, in their order."""
        return (self,)

    def linear(self, setting: Setting, gains: int) -> list[Discrete] | None:
        """Return it at up to so many frozen gains, none if they are unbounded, or None."""
        return None
