"""The units of the angles, of the voltage and of the reference."""

import dataclasses
import itertools

import numpy as np

from qube_homog.logs.inference.angles import COUNT_IN, unit_from_grid
from qube_homog.logs.inference.conventions import weigh
from qube_homog.logs.inference.questions import UNIT, Questions
from qube_homog.logs.inference.source import Source, known_units
from qube_homog.logs.log import Log
from qube_homog.runtime.columns import Columns

Units = dict[str, str]
_ANGLES = ("theta", "alpha")


def _angle_units(source: Source, columns: Columns, stated: Units) -> tuple[Units, str | None]:
    """Return the angles' units, and what speaks for them, if anything does."""
    if stated.keys() >= set(_ANGLES):
        return {angle: stated[angle] for angle in _ANGLES}, "as stated"
    grids = {angle: unit for angle in _ANGLES if (unit := unit_from_grid(columns[angle]))}
    known = grids | {angle: stated[angle] for angle in _ANGLES if angle in stated}
    sample = source.sample(columns, stated)

    def log_in(units: Units) -> Log:
        return source.log(sample, stated | units, [])

    if known:
        usual = dict.fromkeys(_ANGLES, next(iter(known.values()))) | known
        evidence = weigh(log_in(usual))
        # Whole degrees look like counts, and only the motor's effect tells them apart.
        may_be_degrees = usual["theta"] == "counts" and "theta" not in stated
        if evidence.is_a_pendulum and not may_be_degrees:
            return usual, "by the encoders' steps"
        if evidence.is_a_qube and not evidence.drive_contradicts:
            return usual, "by the encoders' steps"
    pairs = itertools.product(COUNT_IN, repeat=2) if known else zip(COUNT_IN, COUNT_IN, strict=True)
    options = [dict(zip(_ANGLES, pair, strict=True)) for pair in pairs]
    options = [each for each in options if all(stated.get(a, each[a]) == each[a] for a in _ANGLES)]
    trials = [(weigh(log_in(units)), units) for units in options]
    fitting = sorted((t for t in trials if t[0].is_a_qube), key=lambda t: t[0].residual)
    # Small motions obey the pendulum's equation in any unit. The motor, or large ones, tell.
    driven = [units for each, units in fitting if each.is_driven_as_logged]
    if known and (not fitting or (evidence.is_a_qube and not driven)):
        return usual, "by the encoders' steps"
    best = (driven or [units for _, units in fitting] or options)[0]
    is_alone = len(fitting) == 1 or (
        fitting[1:] and fitting[0][0].residual < 0.6 * fitting[1][0].residual
    )
    if len(driven) == 1:
        return best, "by the motor's effect"
    if is_alone and np.ptp(log_in(best).alpha) > 1:
        return best, "by the pendulum's equation"
    if not known and np.ptp(np.unwrap(columns["alpha"])) < 0.5 and np.ptp(columns["theta"]) < 5:
        return options[0], "since in any other unit the pendulum would hardly move"
    return best, None


def choose_units(
    source: Source, columns: Columns, stated: Units, questions: Questions
) -> tuple[Units, str]:
    """Return a unit for each angle and for any voltage, and what speaks for the angles'."""
    stated, is_asked = dict(stated), False
    for role, unit in list(stated.items()):
        if role in ("time", "voltage", "reference", *_ANGLES) and unit not in known_units(role):
            del stated[role]
            if role != "voltage" or not source.is_for_fit:
                listed = ", ".join(known_units(role))
                reason = f"the unit of {role}: '{unit[:20]}' is none of {listed}"
                questions.ask(reason, "units", f"{role}={UNIT}")
                is_asked |= role in _ANGLES
    angles, basis = _angle_units(source, columns, stated)
    if not (basis or is_asked):
        questions.ask("the angles' unit: rad, deg or counts", "units", UNIT)
    if "voltage" not in stated and np.percentile(np.abs(columns.get("voltage", 0)), 95) > 30:
        in_millivolts = stated | angles | {"voltage": "mV"}
        log = source.log(source.sample(columns, stated), in_millivolts, [])
        if (fits := weigh(log).is_driven_as_logged) or not source.is_for_fit:
            reason = "the voltage's unit, since it is beyond any Qube's; a PWM value needs scaling"
            questions.ask(reason, "units", "mV" if fits else f"voltage={UNIT}")
            stated["voltage"] = "mV"
    return stated | angles, basis or ""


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
