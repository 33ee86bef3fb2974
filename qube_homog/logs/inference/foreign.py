"""From anyone's table to a `Log`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from qube_homog._base.errors import InputError
from qube_homog.logs.inference.conventions import QUBE_FREQUENCY, Evidence, normalise, weigh
from qube_homog.logs.inference.questions import Questions
from qube_homog.logs.inference.roles import choose_angles, choose_voltage, option_for
from qube_homog.logs.inference.source import NoClockError, Roles, Source
from qube_homog.logs.inference.units import choose_units, with_reference_in_radians
from qube_homog.logs.log import Log, ReadOptions
from qube_homog.logs.table import Table
from qube_homog.runtime.columns import Columns

OWN_HEADER = ["time", "theta", "alpha", "voltage"]
_USUAL_RATES = (500.0, 1000.0, 250.0, 100.0, 200.0, 50.0, 2000.0, 400.0, 300.0)


def _likely_rate(log: Log, evidence: Evidence) -> float:
    rate = QUBE_FREQUENCY / evidence.frequency / log.step
    nearest = min(_USUAL_RATES, key=lambda usual: abs(math.log(usual / rate)))
    return nearest if abs(math.log(nearest / rate)) < 0.08 else float(f"{rate:.2g}")


def _describe_choice(source: Source, roles: Roles) -> list[str]:
    table = source.table
    clock = None if source.rate is not None else source.clock_of(next(iter(roles.values())))
    shown = ({} if clock is None else {"time": clock}) | roles
    notes = ["columns: " + ", ".join(f"{role} = {table.label(k)}" for role, k in shown.items())]
    others = [k for k in table.numeric if k not in (*shown.values(), *table.clocks.values())]
    if others:
        more = f" and {len(others) - 12} more" if len(others) > 12 else ""
        notes.append(f"left out: {', '.join(map(table.label, others[:12]))}{more}")
    siblings = [k for k in source.claims.get("theta", []) if k in others]
    if len(siblings) == 1 and "reference" not in roles:
        option = option_for(source, {"reference": siblings[0]})
        notes.append(f"if {table.label(siblings[0])} is the arm's target, add --columns {option}")
    return notes


def _further_roles(source: Source, length: int, questions: Questions) -> Roles:
    roles = {}
    for role in ("reference", "host_time", "compute_time"):
        claimed = source.claims.get(role, [])
        usable = [
            k
            for k, column in zip(claimed, source.load(claimed), strict=True)
            if len(column) == length or (source.rate is None and source.clock_of(k) is not None)
        ]
        if usable:
            roles[role] = usable[0]
        if usable[1:]:
            guess = option_for(source, {role: usable[0]})
            questions.ask(f"which column is the {role}", "columns", guess)
    return roles


def _looks_like_ours(table: Table, evidence: Evidence) -> bool:
    seems_hanging = evidence.gravity < 0 and evidence.residual < 0.9
    return table.names[:4] == OWN_HEADER and table.may_be_ours and not seems_hanging


def _zero(source: Source, evidence: Evidence, given: str | None, log: Log, asks: Questions) -> str:
    by_motion = evidence.is_a_qube and ("upright" if evidence.gravity > 0 else "hanging")
    if given and by_motion and given != by_motion:
        raise InputError(f"the motion shows that alpha is 0 {by_motion}. Leave out --alpha-zero.")
    if by_motion or given:
        log.inferred.append(
            f"alpha: 0 when {by_motion}, by the pendulum's equation, which leaves "
            f"{100 * evidence.residual:.0f} %"
            if by_motion
            else f"alpha: 0 when {given}, as stated; the motion neither confirms nor refutes it"
        )
    elif _looks_like_ours(source.table, evidence):
        log.inferred.append("alpha: taken as 0 when upright, as under this header in our own logs")
    elif not evidence.is_a_pendulum:
        reason = (
            "whether alpha is 0 upright or hanging: the pendulum's equation leaves a residual of "
            f"{100 * evidence.residual:.0f} %, as when it hardly moves or a hand holds it"
        )
        asks.ask(reason, "alpha_zero", "hanging" if evidence.gravity < 0 else "upright")
    return by_motion or given or "upright"


def _lead(source: Source, roles: Roles, columns: Columns) -> int:
    """Return how many of the pendulum's samples come before the joined ones."""
    if "alpha" not in roles or source.rate or (clock := source.clock_of(roles["alpha"])) is None:
        return 0
    time, alpha = source.load([clock, roles["alpha"]])
    return int(np.isfinite(alpha[time < columns["time"][0]]).sum())


def _infer(source: Source, options: ReadOptions, questions: Questions) -> tuple[Log, Evidence]:
    notes: list[str] = []
    roles = choose_angles(source, questions, notes)
    length = len(source.load(list(roles.values()))[0])
    roles |= choose_voltage(source, roles, questions, notes)
    roles |= _further_roles(source, length, questions)
    columns = source.columns(roles, notes)
    units, basis = choose_units(source, columns, source.stated_units(roles), questions)
    notes[:0] = [*dict.fromkeys(source.table.notes), *_describe_choice(source, roles)]
    log = source.log(columns, units, notes)
    notes.append(f"the angles' units: {basis}")
    log = replace(
        with_reference_in_radians(log, units), lead=_lead(source, roles, columns) * log.step
    )
    evidence = weigh(log)

    is_time_guessed = any(note.startswith("time: in") for note in notes)
    if not evidence.is_a_qube and (evidence.is_a_pendulum or is_time_guessed):
        swing = f"{evidence.frequency:.3g} rad/s" if evidence.is_a_pendulum else "no clear rate"
        reason = (
            f"the samples a second: at {1 / log.step:.4g} the pendulum swings at {swing}, "
            f"and a Qube's at about {QUBE_FREQUENCY:g} rad/s"
        )
        rate = _likely_rate(log, evidence) if evidence.is_a_pendulum else 1 / log.step
        questions.ask(reason, "rate", f"{rate:.4g}")
    zero = _zero(source, evidence, options.alpha_zero, log, questions)
    if log.voltage is None:
        unused = [k for k in source.unclaimed if k not in roles.values()]
        notes.append(
            "voltage: taken as 0, since no column obeys the arm's equation; "
            "--columns voltage=NAME_OR_NUMBER names one"
            if unused or "voltage" in source.claims
            else "voltage: not logged, so taken as 0"
        )
    elif evidence.drive_contradicts:
        notes.append(
            f"voltage: it moves the arm {abs(evidence.drive):.2g} times as much as a Qube's "
            "volts would, so check its unit"
        )
    return normalise(log, evidence, zero == "hanging"), evidence


def _guess_rate(source: Source, options: ReadOptions) -> Questions:
    """Return what else is open at the rate at which the pendulum swings like a Qube's."""
    first = None
    for rate in _USUAL_RATES[:4]:
        source.rate, questions = rate, Questions()
        log, evidence = _infer(source, options, questions)
        first = first or questions
        if evidence.is_a_pendulum:
            source.rate, questions = _likely_rate(log, evidence), Questions()
            _infer(source, options, questions)
            return questions
    source.rate = _USUAL_RATES[0]
    return first or Questions()


def foreign_log(
    paths: Sequence[Path], name: Path, table: Table, options: ReadOptions, command: str
) -> Log:
    if options.alpha_zero not in (None, "upright", "hanging"):
        raise InputError(f"--alpha-zero is '{options.alpha_zero}'. Give upright or hanging.")
    source, questions = Source(name, table, options), Questions()
    named = [k for each in source.claims.values() for k in each]
    is_complete = source.claims.keys() >= {"time", "theta", "alpha", "voltage"}
    source.load(named if is_complete else [*named, *source.unclaimed[:24]])  # in one pass
    try:
        log = _infer(source, options, questions)[0]
    except NoClockError as error:
        questions = _guess_rate(source, options)
        questions.ask(f"the samples a second, since {error}", "rate", f"{source.rate:g}")
    questions.raise_any(command, paths, options)
    return log
