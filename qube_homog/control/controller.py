"""A controller as one value: an estimator, a law and a swing-up, and the model that they assume."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from qube_homog._base.errors import DesignError, InputError
from qube_homog.analysis.linear_loop import loop_at_rest, loop_delay_margin
from qube_homog.core.modes import Feedback, Mode
from qube_homog.core.part import Estimator, Law, Setting, SwingUp
from qube_homog.core.plant import Plant
from qube_homog.core.qube import FASTEST_LOOP, PERIOD
from qube_homog.design.result import Design
from qube_homog.design.sampling import Discrete
from qube_homog.homogeneity.law import Controller
from qube_homog.parts.estimators.kalman import EstimatorSettings, Kalman
from qube_homog.parts.estimators.observer import HomogeneousObserver
from qube_homog.parts.estimators.speed_filter import SpeedFilter
from qube_homog.parts.functions import Function
from qube_homog.parts.laws.gain import Gain
from qube_homog.parts.laws.homogeneous import Homogeneous
from qube_homog.parts.laws.linear_system import RunningSystem

ESTIMATORS: dict[str, Callable[[EstimatorSettings], Estimator[Any]]] = {
    "kalman": Kalman,
    "filter": lambda _: SpeedFilter(),
}
"""Those that users can name. Each row is given the design's settings."""


def estimator_of(settings: EstimatorSettings) -> Estimator[Any]:
    return ESTIMATORS[settings.kind](settings)


class BuiltIn(NamedTuple):
    """How a controller differs from a design's own, which each function is given."""

    law: Callable[["QubeController"], Law[Any]] | None = None
    estimator: Callable[["QubeController"], Estimator[Any]] | None = None
    swing_up: SwingUp[Any] | None = None
    design: Callable[[], Design] | None = None


OF_ANY_DESIGN = {
    "homogeneous": BuiltIn(lambda own: Homogeneous(own.norm)),
    "linear": BuiltIn(
        lambda own: Gain(tuple(own.norm.law.linear_gain[0].tolist()), Feedback.LINEAR)
    ),
}


@dataclass(frozen=True, eq=False)
class QubeController:
    """Every run logs the `norm` of its design, whichever law is in charge."""

    name: str
    plant: Plant
    calibration: Any
    estimator: Estimator[Any]
    law: Law[Any]
    norm: Controller
    swing_up: SwingUp[Any] | None = None  # without one, the law swings up
    noises: EstimatorSettings = EstimatorSettings()  # noqa: RUF009 (immutable)
    design: Design | None = None  # where the law is from; tuning tries laws without one
    is_users: bool = False  # a gain or a function, which runs as it is given
    loop_rate: float = FASTEST_LOOP  # for which it was designed
    standby: Estimator[Any] | None = None  # the design's, if that runs only for the scope
    rate: float | None = None  # of the law, if that is slower than the loop

    def plainly(self) -> Self:
        """Return it without the design's observer, which serves the design's own law only."""
        is_observer = isinstance(self.estimator, HomogeneousObserver)
        return replace(self, estimator=SpeedFilter()) if is_observer else self

    def as_built_in(self, name: str, row: BuiltIn) -> Self:
        """Return a row of a table, made from this, which is a design's own controller."""
        own = self.plainly() if row.law or row.design else self
        if row.design:
            norm = row.design().controller
            own = replace(own, design=row.design(), norm=norm, law=Homogeneous(norm))
        estimator = row.estimator(own) if row.estimator else own.estimator
        is_replaced = isinstance(estimator, SpeedFilter) and not row.design
        return replace(
            own,
            name=name,
            law=row.law(own) if row.law else own.law,
            estimator=estimator,
            swing_up=row.swing_up or own.swing_up,
            standby=own.estimator if is_replaced and estimator != own.estimator else None,
        )

    @property
    def function(self) -> Callable[..., Any] | None:
        return self.law.function if isinstance(self.law, Function) else None

    @property
    def swing_up_name(self) -> str | None:
        return self.swing_up.name if self.swing_up else "its own" if self.own_swing_up else None

    @property
    def gain(self) -> tuple[float, ...] | None:
        return self.law.gain if isinstance(self.law, Gain) else None

    @property
    def has_states(self) -> bool:
        """Whether it runs more of a design than its static law."""
        return len(self.law.stages()) > 1 or isinstance(self.estimator, HomogeneousObserver)

    @property
    def own_swing_up(self) -> bool:
        return self.plant.swings_up and self.swing_up is None

    @property
    def estimator_settings(self) -> EstimatorSettings:
        """Those that run.json and the proofs take."""
        own = self.estimator.settings if isinstance(self.estimator, Kalman) else self.noises
        return own.as_kind(self.estimator.name)

    @property
    def has_ellipsoid(self) -> bool:
        """Whether the design's ellipsoid and norm are those of the law that runs."""
        return isinstance(self.law.stages()[0], Homogeneous) or self.law.kind == Feedback.LINEAR

    def at_period(self, period: float) -> Self:
        """Return the controller as it runs in a loop of this period."""
        sampling = self.design.sampling if self.design and self.has_ellipsoid else None
        if sampling and sampling.method == "consistent" and not self.gain:
            raise DesignError(
                "Consistent sampling needs the exact state: one count of an encoder would command "
                "thousands of volts. Use semi-implicit sampling on the Qube."
            )
        if isinstance(self.estimator, HomogeneousObserver):
            self.estimator.require_measurable(self.plant)
        if self.rate and self.rate * period > 1 + 1e-9:
            raise InputError(
                f"The controller's rate is {self.rate:g} Hz, and the loop's only {1 / period:g} "
                "Hz. Lower the first, or raise --loop-rate."
            )
        law, rate = self.law, self.rate if self.rate and self.rate * period < 1 - 1e-9 else None
        if isinstance(law, Function) and law.system:
            law = Function(
                RunningSystem(law.system.sampled(1 / rate if rate else period)), law.system
            )
        return replace(self, rate=rate, law=law)

    def with_delay(self, delay: float) -> Self:
        """Return the same law, with a model and so an estimator for this delay."""
        model = self.calibration.parameters.model_copy(update={"delay": delay})
        return replace(self, calibration=self.calibration.model_copy(update={"parameters": model}))

    def setting(self, period: float = PERIOD) -> Setting:
        modes = (Mode.BALANCE, *[Mode.SWING_UP] * self.own_swing_up)
        return Setting(
            self.plant, self.calibration, period, 1 / self.rate if self.rate else 0.0, modes
        )

    def linear_loop(self, period: float = PERIOD) -> list[Discrete]:
        """Return the loop near the target, or nothing if it is unknown or unstable."""
        is_unstable = self.delay_margin(period) == 0
        return [] if is_unstable else loop_at_rest(self.setting(period), self.estimator, self.law)

    def delay_margin(self, period: float = PERIOD) -> float:
        """Return the least margin over the gains that the parts reach, or NaN if none is known."""
        return loop_delay_margin(self.setting(period), self.estimator, self.law)
