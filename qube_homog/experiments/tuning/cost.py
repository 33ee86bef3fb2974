"""One cost for every family of controllers: precision and speed, under the same demands."""

import math
from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import DesignError, InputError
from qube_homog._base.jit import Record
from qube_homog.experiments.tuning.candidates import SHAPED_REFERENCE, Space
from qube_homog.experiments.tuning.ensemble import BAND, PULSE, STEP, TAP, Case, Moment, Rest
from qube_homog.mock.state import perturbed
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.loop_bounds import DoesNotCloseError, Settled
from qube_homog.qube.parameters import Parameters
from qube_homog.runtime.plan import tick_constants

LEAST_DELAY_MARGIN = 5e-3
LARGEST_STEP_PEAK = 2.5  # V
_PENDULUM_BUDGET = 0.9  # of the vendor's RMS
_OFFSET_SOUGHT = 0.006  # rad, under a wrong pendulum zero
_ARM_SOUGHT = 3e-3  # rad at rest, as a mean, which lies above the median
_PROVEN_ARM_SOUGHT = 0.06  # rad
_SPARE = 0.96  # each limit is sought by this much, since other plants will judge it
_WAIT, _SPAN = 2.5, 2.5  # s, from the catch
_HORIZONS = (1.5, 1.3, 1.8)
_UPSET_MARGIN = (1.02, 1.06)
HIGHEST_PRICES = np.array([1.0, 2.0, 2.0])
_ATTEMPTS = 20
_FAILED = 100.0


class _Recipe(NamedTuple):
    spread: float = 0.1
    tap: float = 0.0  # the size comes later: a little above what the vendor just survives
    pulse: float = 0.0
    zero_error: float = 0.0
    livelier: float = 0.0  # how much stronger the motor and lighter the arm


GROUP = (
    _Recipe(tap=1),
    # Taps are hardest to match where the plant is lively, and the vendor's low gain suffices.
    _Recipe(tap=1, livelier=0.08),
    _Recipe(pulse=1),
    *[_Recipe()] * 3,
    _Recipe(zero_error=6),
    _Recipe(spread=0.25),
    _Recipe(spread=0.02, livelier=0.26),
    _Recipe(spread=0.08, livelier=-0.25),
)


class Benchmark(NamedTuple):
    """A plant at its catch, and how the vendor's controller does on it."""

    case: Case
    moment: Moment
    vendor: Rest
    pulse: float
    tap: float
    is_extreme: bool  # it need only be survived, and no worse than by the vendor
    is_usual: bool  # like those on which the limits at rest are judged


def benchmark(nominal: Parameters, constants: Record, seed: int, index: int) -> Benchmark:
    spread, tap, pulse, zero_error, livelier = GROUP[index % len(GROUP)]
    random = np.random.default_rng([seed, index, 0x7E57])
    for _ in range(_ATTEMPTS):
        case = Case(
            perturbed(nominal, random, spread, livelier), int(random.integers(2**31)), zero_error
        )
        is_sticky = index % len(GROUP) in (0, 5)
        if is_sticky:
            case = case._replace(
                dead_band=random.uniform(0, 0.06), static_share=random.uniform(0.1, 0.4)
            )
        livelier *= 0.9  # if the vendor's controller cannot hold this plant
        moment = Moment.at_catch(case, constants)
        resting = moment.copy()
        vendor = resting.rest(constants, Feedback.VENDOR, _WAIT, 2 * _SPAN)
        if resting.is_up:
            size = float(case.sign)
            if tap or pulse:
                size *= random.uniform(*_UPSET_MARGIN) * resting.largest_upset(
                    constants, size * pulse, size * tap
                )
            is_usual = not (is_sticky or livelier)
            return Benchmark(
                case, moment, vendor, size * pulse, size * tap, spread != 0.1, is_usual
            )
    raise DesignError(
        "The vendor's controller cannot balance this calibration, so tuning has no baseline. "
        "Check the calibration, or give qube-homog design a gain of your own."
    )


class Score(NamedTuple):
    """The cost, and its parts as means over the plants."""

    cost: float
    mean: float = math.inf  # of the arm's RMS in mrad, and the three settling times
    theta: float = math.inf  # over the vendor's
    voltage: float = math.inf
    delay_margin: float = 0.0
    # The logarithms of the arm's, the pendulum's and the voltage's RMS, each over its limit.
    excess: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def priced(self, prices: Array) -> float:
        """Return the cost with those limits priced and not enforced.

        On a few plants each RMS is noisy. A penalty that only ever adds would push the search well
        inside the limits, and a price does not.
        """
        return float(self.cost + prices @ self.excess - HIGHEST_PRICES @ np.maximum(self.excess, 0))


class Demands(NamedTuple):
    """What a search is held to."""

    period: float
    voltage_budget: float
    step_peak: float = LARGEST_STEP_PEAK


def _proof_penalty(controller: QubeController, period: float) -> float:
    """Favour a loop whose bounds can be proved, and are small."""
    try:
        settled = Settled(controller, period, rough=True)
    except DoesNotCloseError:
        return 1.0
    shares = [*settled.uses().values(), settled.state[0] / _PROVEN_ARM_SOUGHT]
    # At a slower rate or on a poorer Qube it may be out of reach, and must not then rule the rest.
    return sum(
        3 * min(excess, 0.1) + 0.2 * excess for excess in np.log(np.array(shares) / 0.975).clip(0)
    )


def _speeds(moment: Moment, sign: int, constants: Record) -> tuple[list[float], float]:
    """Return the three settling times, and the step's peak voltage."""
    band = _SPARE * BAND
    upsets = [
        moment.upset(step=sign * STEP, band=band),
        moment.upset(pulse=sign * PULSE, band=band),
        moment.upset(tap=sign * TAP, band=band),
    ]
    times = [
        each.settling_time(constants, horizon)
        for each, horizon in zip(upsets, _HORIZONS, strict=True)
    ]
    # An arm that is still outside at the horizon would have taken longer.
    times = [
        min(t, 10.0) * (1.3 if t > horizon - 0.01 else 1)
        for t, horizon in zip(times, _HORIZONS, strict=True)
    ]
    return times, float(upsets[0].card["peak_voltage"])


def score(space: Space, point: Array, benchmarks: list[Benchmark], demands: Demands) -> Score:
    try:
        controller = space.controller(point)
    except (InputError, np.linalg.LinAlgError):
        return Score(_FAILED)
    margin = controller.delay_margin(demands.period, gains=1)
    if margin == 0:
        return Score(_FAILED)
    constants = tick_constants(controller, demands.period)
    shaping = {
        name: value for name, value in space.values(point).items() if name in SHAPED_REFERENCE
    }

    aims, own, vendors, peaks, penalty = [], [], [], [], 0.0
    for each in benchmarks:
        moment = each.moment.copy()
        for name, value in shaping.items():
            moment.settings[name] = value
        rest = moment.rest(
            constants, controller.feedback, _WAIT + bool(each.case.zero_error) * _SPAN, _SPAN
        )
        if not moment.is_up:
            penalty += 0.5
        elif each.is_extreme:
            penalty += 0.15 * min(max(math.log(rest.voltage / each.vendor.voltage) - 0.45, 0), 2)
        elif each.case.zero_error:
            penalty += 10 * min(max(rest.offset - _OFFSET_SOUGHT, 0), 0.05)
        if not (each.is_extreme or each.case.zero_error):
            times, peak = _speeds(moment, each.case.sign, constants)
            aims.append(np.log(np.clip([1e3 * rest.theta, *times], [1, 0.2, 0.2, 0.2], 100)))
            if each.is_usual:
                own.append(np.minimum(rest[:3], 10 * np.array(each.vendor[:3])))
                vendors.append(each.vendor[:3])
            peaks.append(peak)
            if (each.pulse or each.tap) and not moment.survives(constants, each.pulse, each.tap):
                penalty += 0.06

    theta, alpha, voltage = np.log(np.mean(own, axis=0) / np.mean(vendors, axis=0))
    # The rival is spared what only the default is asked for: an arm within a count, and a proof.
    is_rival = controller.feedback != Feedback.HOMOGENEOUS
    excess = (
        0.0 if is_rival else float(np.log(np.mean(own, axis=0)[0] / _ARM_SOUGHT)),
        alpha - math.log(_PENDULUM_BUDGET),
        voltage - math.log(demands.voltage_budget),
    )
    cost = (
        np.mean(aims)
        + penalty * len(GROUP) / len(benchmarks)
        + HIGHEST_PRICES @ np.maximum(excess, 0)
        + 3 * max(np.mean(peaks) / (_SPARE * demands.step_peak) - 1, 0)
        + 3 * max(1 - _SPARE * margin / LEAST_DELAY_MARGIN, 0)
        + (0.0 if is_rival else _proof_penalty(controller, demands.period))
    )
    return Score(
        float(cost), math.exp(np.mean(aims)), math.exp(theta), math.exp(voltage), margin, excess
    )
