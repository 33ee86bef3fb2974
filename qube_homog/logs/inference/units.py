"""The units of the angles, of the voltage and of the reference."""

import dataclasses
import itertools

import numpy as np

from qube_homog.logs.inference.angles import COUNT_IN, unit_from_grid
from qube_homog.logs.inference.conventions import weigh
from qube_homog.logs.inference.questions import Questions
from qube_homog.logs.inference.source import Source, known_units, sample_of
from qube_homog.logs.log import Log
from qube_homog.runtime.columns import Columns

Units = dict[str, str]
_ANGLES = ("theta", "alpha")


def _option(units: Units) -> str:
    theta, alpha = (units[angle] for angle in _ANGLES)
    return theta if theta == alpha else f"theta={theta},alpha={alpha}"


def _angle_units(
    source: Source, columns: Columns, stated: Units, doubts: list[str]
) -> tuple[Units, str]:
    """Return the angles' units, and what speaks for them. If nothing does, add to `doubts`."""
    grids = {angle: unit for angle in _ANGLES if (unit := unit_from_grid(columns[angle]))}
    known = grids | {angle: stated[angle] for angle in _ANGLES if angle in stated}
    sample = sample_of(columns)

    def log_in(units: Units) -> Log:
        return source.log(sample, stated | units, [])

    if known:
        usual = dict.fromkeys(_ANGLES, next(iter(known.values()))) | known
        basis = "as stated" if stated.keys() >= set(_ANGLES) else "by the encoders' steps"
        evidence = weigh(log_in(usual))
        if source.given_units.keys() >= set(_ANGLES) or (
            evidence.is_a_qube
            and not (
                evidence.drive_contradicts and usual["theta"] == "counts" and "theta" not in stated
            )
        ):
            return usual, basis
    pairs = itertools.product(COUNT_IN, repeat=2) if known else zip(COUNT_IN, COUNT_IN, strict=True)
    options = [dict(zip(_ANGLES, pair, strict=True)) for pair in pairs]
    trials = [(weigh(log_in(units)), units) for units in options]
    fitting = sorted((t for t in trials if t[0].is_a_qube), key=lambda t: t[0].residual)
    if known and (
        not fitting
        or (evidence.is_a_qube and not any(each.is_driven_as_logged for each, _ in fitting))
    ):
        return usual, basis

    # Small motions obey the pendulum's equation in any unit. The motor, or large ones, tell.
    driven = [units for each, units in fitting if each.is_driven_as_logged]
    best = (driven or [units for _, units in fitting] or options)[0]
    is_large = fitting and np.ptp(log_in(best).alpha) > 1
    is_alone = len(fitting) == 1 or (
        fitting[1:] and fitting[0][0].residual < 0.6 * fitting[1][0].residual
    )
    if any(stated.get(angle, best[angle]) != best[angle] for angle in _ANGLES):
        doubts.append("the angles' unit, since the motion does not fit the one in the header")
    elif len(driven) == 1:
        return best, "by the motor's effect"
    elif is_large and is_alone:
        return best, "by the pendulum's equation"
    elif not known and np.ptp(np.unwrap(columns["alpha"])) < 0.5 and np.ptp(columns["theta"]) < 5:
        return options[0], "since in any other unit the pendulum would hardly move"
    else:
        doubts.append("the angles' unit: rad, deg or counts")
    return best, ""


def choose_units(
    source: Source, columns: Columns, stated: Units, questions: Questions
) -> tuple[Units, str]:
    """Return a unit for each angle and for any voltage, and what speaks for the angles'."""
    stated, doubts = dict(stated), list[str]()
    for role, unit in list(stated.items()):
        if role in ("time", "voltage", "reference", *_ANGLES) and unit not in known_units(role):
            del stated[role]
            reason = f"the unit of {role}: '{unit[:20]}' is none of {', '.join(known_units(role))}"
            if role in _ANGLES:
                doubts.append(reason)
            else:
                questions.ask(reason, "units", f"{role}={next(iter(known_units(role)))}")
    if stated.get("voltage") != "mV" and np.percentile(np.abs(columns.get("voltage", 0)), 95) > 30:
        reason = "the voltage's unit, since it is beyond any Qube's; a PWM value needs scaling"
        questions.ask(reason, "units", "mV")
        stated["voltage"] = "mV"
    angles, basis = _angle_units(source, columns, stated, doubts)
    if doubts:
        questions.ask(doubts[0], "units", _option(angles))
    return stated | angles, basis


def with_reference_in_radians(log: Log, units: Units) -> Log:
    """Take an unlabelled reference in the arm's unit, unless the arm follows it in another."""
    if log.reference is None:
        return log
    scaled = {unit: log.reference * (COUNT_IN["rad"] / size) for unit, size in COUNT_IN.items()}
    errors = {unit: np.median(np.abs(log.theta - each)) for unit, each in scaled.items()}
    unit, basis = units.get("reference"), "as stated"
    if unit is None:
        unit, basis = units["theta"], "like theta"
        best = min(errors, key=errors.__getitem__)
        if errors[best] < 0.7 * min(errors[unit], np.median(np.abs(log.theta))):
            unit, basis = best, "since the arm follows it so"
        elif np.abs(scaled[unit]).max() > 2 * np.pi + np.abs(log.theta).max():
            log.inferred.append("reference: left out, as the arm follows it in no unit")
            return dataclasses.replace(log, reference=None)
    log.inferred.append(f"reference: in {unit}, {basis}")
    return dataclasses.replace(log, reference=scaled[unit])
