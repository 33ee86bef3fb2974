"""Which column is the arm, the pendulum and the voltage."""

import itertools
import math

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.logs.inference.angles import COUNT_IN, unit_from_grid
from qube_homog.logs.inference.conventions import NO_EVIDENCE, Evidence, weigh
from qube_homog.logs.inference.questions import COLUMN, Questions
from qube_homog.logs.inference.source import NoClockError, Roles, Source
from qube_homog.logs.names import could_be
from qube_homog.logs.table import is_rising

_MOST_CANDIDATES = 6
_MOST_UNCLAIMED = 24
_FASTEST_STEP = 80  # counts in a sample; a column that moves faster is a speed
_ANGLES = ("theta", "alpha")


def _known(column: Array) -> Array:
    return np.asarray(column[np.isfinite(column)])


def _is_constant(column: Array) -> bool:
    return len(_known(column)) > 0 and not np.ptp(_known(column))


def _is_lively(column: Array) -> bool:
    """Tell a measurement from a constant, a clock, a switch or a target that steps."""
    values = _known(column)
    return len(np.unique(values[:: len(values) // 200000 + 1])) > 4 and not is_rising(values)


def _grid(column: Array) -> str | None:
    values = _known(column)
    unit, steps = unit_from_grid(values), np.abs(np.diff(values))
    return unit if unit and np.median(steps[steps > 0]) < _FASTEST_STEP * COUNT_IN[unit] else None


def _evidence(source: Source, roles: Roles) -> Evidence:
    """Return the best that a choice of columns does, in the units that they could have."""
    try:
        stated = source.stated_units(roles)
        columns = source.sample(source.columns(roles, []), stated)
        known = {a: u for a in _ANGLES if (u := stated.get(a) or unit_from_grid(columns[a]))}
        fallbacks = list(dict.fromkeys(known.values())) or ["rad", "deg"]
        trials = [
            weigh(source.log(columns, stated | dict.fromkeys(_ANGLES, unit) | known, []))
            for unit in fallbacks[: 1 if known else None]
        ]
    except NoClockError:
        raise
    except (InputError, KeyError):  # no unit that we know, or columns that do not go together
        return NO_EVIDENCE
    return min(trials, key=lambda each: (not each.is_a_qube, each.residual))


def _unclaimed(source: Source, role: str) -> list[int]:
    options = [k for k in source.unclaimed if could_be(source.table.names[k], role)]
    options = options[:_MOST_UNCLAIMED]
    return [k for k, each in zip(options, source.load(options), strict=True) if _is_lively(each)]


def _begin_alike(source: Source, angle: str) -> list[int]:
    """Return an angle's possible columns: those that begin with its name, if both have such."""
    options = _unclaimed(source, angle)
    named = {
        each: [k for k in options if source.table.names[k].casefold().startswith(each)]
        or source.claims.get(each, [])
        for each in _ANGLES
    }
    return named[angle] if all(named.values()) else options


def _with_a_still_arm(source: Source) -> list[Roles]:
    still = [k for k in source.unclaimed[:_MOST_UNCLAIMED] if _is_constant(source.load([k])[0])]
    return [{"theta": arm, "alpha": k} for arm in still[:1] for k in _candidates(source, "alpha")]


def _candidates(source: Source, angle: str) -> list[int]:
    claimed = source.claims.get(angle, [])
    if len(claimed) == 1:
        return claimed
    lively = [k for k, each in zip(claimed, source.load(claimed), strict=True) if _is_lively(each)]
    options = (lively or claimed) if claimed else _begin_alike(source, angle)
    on_grid = [k for k in options if _grid(source.load([k])[0])]
    has_both = claimed or len(on_grid) > (not source.claims.keys() & set(_ANGLES))
    return (on_grid if on_grid and has_both else options)[:_MOST_CANDIDATES]


def _on_circles(source: Source) -> list[Roles]:
    """Return the ways to take two unnamed pairs of columns as both angles' cosine and sine."""
    options = _unclaimed(source, "theta")
    heads = {k: each[:2000] for k, each in zip(options, source.load(options), strict=True)}
    pairs = [
        (a, b)
        for a, b in itertools.permutations(options, 2)
        if len(heads[a]) == len(heads[b])
        and np.allclose(np.hypot(heads[a], heads[b]), 1, atol=1e-3)
    ]
    return [
        dict(zip(("cos_theta", "sin_theta", "cos_alpha", "sin_alpha"), arm + pendulum, strict=True))
        for arm, pendulum in itertools.product(pairs[:8], repeat=2)
        if not {*arm} & {*pendulum} and heads[arm[0]].mean() > heads[arm[1]].mean()
    ]


def option_for(source: Source, roles: Roles) -> str:
    """Return the value of --columns that makes this choice."""
    names = source.table.names

    def word(index: int) -> str:
        is_plain = names[index].replace(".", "_").isidentifier()
        is_unique = [name.casefold() for name in names].count(names[index].casefold()) == 1
        return names[index] if is_plain and is_unique else str(index + 1)

    return ",".join(f"{role}={word(index)}" for role, index in roles.items())


def _listing(source: Source) -> str:
    table = source.table
    names = [f"{k + 1} {table.names[k][:40]}".strip() for k in table.numeric[:30]]
    return ", ".join(names) if any(table.names) else f"{len(table.names)}, with no names"


def choose_angles(source: Source, questions: Questions, notes: list[str]) -> Roles:
    trigonometric = {
        f"{part}_{angle}": source.claims[f"{part}_{angle}"][0]
        for angle in _ANGLES
        if angle not in source.claims and {f"cos_{angle}", f"sin_{angle}"} <= source.claims.keys()
        for part in ("cos", "sin")
    }
    wanted = [angle for angle in _ANGLES if f"cos_{angle}" not in trigonometric]
    choices = [
        trigonometric | dict(zip(wanted, columns, strict=True))
        for columns in itertools.product(*(_candidates(source, angle) for angle in wanted))
        if len(set(columns)) == len(columns)
    ]
    if not source.claims.keys() & {*_ANGLES, *trigonometric}:
        choices = _on_circles(source) or choices
    if not choices and "theta" not in source.claims:
        choices = _with_a_still_arm(source)
    if not choices:
        is_one_signal = len(source.table.numeric) <= 2
        raise InputError(
            f"the arm's and the pendulum's angle are not both among its columns "
            f"({_listing(source)}). "
            + (
                "If each signal has a file of its own, give their folder."
                if is_one_signal
                else "If they are, name them with --columns theta=NAME_OR_NUMBER,alpha=..."
            )
        )
    if len(choices) == 1 and all(angle in source.claims for angle in wanted):
        roles = choices[0]
        if len(wanted) == 2 and not source.given.keys() & set(_ANGLES):
            swapped = {"theta": roles["alpha"], "alpha": roles["theta"]}
            named = _evidence(source, roles)
            is_plain = named.is_clear and named.residual < 0.05
            other = NO_EVIDENCE if is_plain else _evidence(source, swapped)
            # In small motions either order fits some pendulum, but only one fits a Qube's.
            is_nearer = other.residual < 0.8 * named.residual and other.distance < named.distance
            if other.is_clear and (not named.is_a_qube or is_nearer):
                notes.append("by the motion, the columns named for arm and pendulum are swapped")
                return swapped
        return roles

    trials, untimed = [], None
    for roles in choices:
        try:
            evidence = _evidence(source, roles)
        except NoClockError as error:
            untimed = error
            continue
        rank = evidence.residual + 10 * (not evidence.is_a_qube)
        trials.append((rank if evidence.is_a_qube or evidence.is_sure else math.inf, roles))
    trials.sort(key=lambda trial: trial[0])
    if untimed and not (trials and trials[0][0] < 10):
        raise untimed
    least, best = trials[0]
    rivals = [roles for rank, roles in trials[1:] if 0.7 * rank <= least]
    if least < math.inf and not rivals:
        notes.append("the angles' columns are those that obey the pendulum's equation")
    else:
        is_favoured = least < 10 and not any(
            r.get("theta") == best.get("alpha", -1) for r in rivals
        )
        guess = option_for(source, best) if is_favoured else f"theta={COLUMN},alpha={COLUMN}"
        reason = f"which columns are the arm and the pendulum (it has {_listing(source)})"
        questions.ask(reason, "columns", guess)
    return best


def _possible_inputs(source: Source, angles: Roles) -> list[int]:
    """Return each column that varies and has no other role, even one named like an angle."""
    siblings = [k for angle in _ANGLES for k in source.claims.get(angle, [])]
    unnamed = [k for k in source.unclaimed if could_be(source.table.names[k], "voltage")]
    options = [k for k in (*siblings, *unnamed) if k not in angles.values()][:_MOST_UNCLAIMED]
    return [
        k
        for k, column in zip(options, source.load(options), strict=True)
        if not (_is_constant(column) or is_rising(column))
    ]


def _drives(source: Source, column: int, evidence: Evidence) -> bool:
    """Tell an input from a target, which explains the motion only together with a feedback."""
    is_usual = column in source.claims.get("voltage", source.unclaimed)
    if evidence.is_driven_as_logged:
        return evidence.drive_is_plain or (is_usual and _is_lively(source.load([column])[0]))
    return source.is_for_fit and evidence.drive_contradicts and evidence.drive_is_plain


def choose_voltage(source: Source, angles: Roles, questions: Questions, notes: list[str]) -> Roles:
    claimed = source.claims.get("voltage", [])
    options = claimed or _possible_inputs(source, angles)
    length = len(source.load(list(angles.values()))[0])
    options = [
        k
        for k, column in zip(options, source.load(options), strict=True)
        if len(column) == length or (source.rate is None and source.clock_of(k) is not None)
    ]
    if claimed and len(options) <= 1:
        return {"voltage": options[0]} if options else {}
    trials = sorted(
        (evidence.drive_misfit + (not evidence.is_driven_as_logged), k)
        for k in options
        if _drives(source, k, evidence := _evidence(source, angles | {"voltage": k}))
    )
    if not (trials or claimed):
        return {}
    best = trials[0][1] if trials else options[0]
    rivals = [k for misfit, k in trials[1:] if 0.9 * misfit < trials[0][0]] if trials else options
    first, *others = source.load([best, *rivals])
    slack = min(1e-3, 1e-3 * np.ptp(_known(first))) if len(_known(first)) else 0.0
    if all(len(each) == len(first) and np.allclose(each, first, atol=slack) for each in others):
        notes.append("the voltage's column is the one that obeys the arm's equation")
    else:
        names = " and ".join(source.table.label(k) for k in dict.fromkeys([best, *rivals]))
        guess = option_for(source, {"voltage": best}) if trials else f"voltage={COLUMN}"
        questions.ask(f"which of {names} is the motor's voltage", "columns", guess)
    return {"voltage": best}
