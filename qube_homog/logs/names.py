"""What a column holds, and in which unit, going by its name."""

import functools
import re
import unicodedata
from collections.abc import Iterator

from qube_homog._base.errors import InputError, suggest

# Each role's names, best first.
_NAMES = {
    "time": "time t tout timestamp elapsed elapsedtime times seconds secs zeit temps tiempo tempo "
    "millis micros xvalue",
    "theta": "theta θ arm armangle armposition armpos rotaryarm rotaryarmangle th motorangle "
    "motorpos motorposition baseangle basepos baseposition rotaryangle rotorangle servoangle "
    "encoder0 enc0",
    "alpha": "alpha α pendulum pendulumangle pendulumposition pendulumpos pend pendangle pendpos "
    "poleangle alfa encoder1 enc1",
    "voltage": "plantinput voltage vm u motorvoltage volts volt v vin input controlinput control "
    "action controloutput appliedvoltage inputvoltage controlvoltage voltaje tension spannung",
    "reference": "reference targettheta thetaref thetareference thetatarget thetad thetades "
    "thetadesired thetasetpoint thetasp reftheta armreference armref armtarget motorsetpoint ref",
    "cos_theta": "costheta",
    "sin_theta": "sintheta",
    "cos_alpha": "cosalpha",
    "sin_alpha": "sinalpha",
    "host_time": "hosttime",
    "compute_time": "computetime",
}
ROLES = {role: names.split() for role, names in _NAMES.items()}
_UNITS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us μs usec micros microseconds",
    "ns": "ns nanoseconds",
    "rad": "rad rads radian radians",
    "deg": "deg ° degs degree degrees",
    "counts": "counts count cnt cts ticks",
    "V": "v volt volts",
    "mV": "mv millivolts",
}
UNITS = {spelling: unit for unit, spellings in _UNITS.items() for spelling in spellings.split()}
_SKIPPED = ("", "-", "_", "skip")
_LONGEST_NAME = 200
_FILLER_WORDS = (
    "log logged data out scope signal sig value values meas measured raw real actual exp hw qube "
    "angle enc encoder"
)
_FILLERS = frozenset(_FILLER_WORDS.split())
_DERIVED = re.compile(r"['′]|dot|vel|speed|omega|accel")
_NO_MEASUREMENT = re.compile(
    r"ref|target|setpoint|desired|(theta|angle|pos)\W?_?(cmd|command)|err|current|reward"
)


def _with_unit(text: str) -> list[tuple[str, str | None]]:
    """Return the ways to read a header as a name and a unit."""
    if bracketed := re.fullmatch(r"([^(\[]*)[(\[]([^(\[]*)[)\]]", text):
        unit = bracketed[2].strip()
        return [(bracketed[1].strip(), None if unit in ("t", "k", "") or unit.isdigit() else unit)]
    suffixed = re.fullmatch(r"(.+?)(?:\sin\s|[\s_/,-]|(?=°))([^\s_/,-]+)", text)
    if suffixed and suffixed[2] in UNITS:
        return [(text, None), (suffixed[1], suffixed[2])]
    joined = [(text.removesuffix(unit), unit) for unit in UNITS if text.endswith(unit)]
    return [(text, None), *joined]


def _spellings(name: str) -> Iterator[str]:
    """Yield a name as it is, without words that say nothing, and without the path before it."""
    parts = [part for part in re.split(r"[./:]", name) if not part.strip().isdigit()]
    for text in (name, " ".join(parts), *parts[-1:]):
        words = re.split(r"[\W_]+", text)
        yield "".join(words)
        yield "".join(word for word in words if word not in _FILLERS)


def _is_derived(text: str, unit: str | None) -> bool:
    return bool(_DERIVED.search(text) or re.search(r"/\s*s|rpm", unit or ""))


@functools.lru_cache(4096)
def parse_name(header: str) -> tuple[str | None, int, str | None]:
    """Return a header's role, how far down that role's names it stands, and its unit."""
    text = unicodedata.normalize("NFKC", header[:_LONGEST_NAME]).casefold().strip(' \t#%"')
    text = text[1:-1] if text[:1] == text[-1:] == "'" else text
    readings = _with_unit(text)
    for name, unit in readings:
        if _is_derived(name, unit):
            break
        for distance, spelling in enumerate(_spellings(name)):
            for role, names in ROLES.items():
                if spelling in names:
                    rank = names.index(spelling) + 100 * min(distance, 1)
                    return role, rank, UNITS.get(unit or "", unit)
    return None, 0, UNITS.get(readings[0][1] or "")


def is_a_rate(header: str) -> bool:
    return _is_derived(*_with_unit(header[:_LONGEST_NAME].casefold())[0])


def could_be(header: str, role: str) -> bool:
    """Tell whether a name that we do not know leaves a role open."""
    text = header[:_LONGEST_NAME].casefold()
    unit = parse_name(header)[2]
    wanted = ("V", "mV") if role == "voltage" else ("rad", "deg", "counts")
    is_other = is_a_rate(header) or _NO_MEASUREMENT.search(text)
    return unit in (None, *wanted) and not is_other


def claims_from_names(names: dict[int, str]) -> dict[str, list[int]]:
    """Return each role's columns: the one with its best name, or several that tie."""
    ranks: dict[str, dict[int, int]] = {}
    for index, name in names.items():
        role, rank, _ = parse_name(name)
        if role:
            ranks.setdefault(role, {})[index] = min(rank, 100)
    claims = {
        role: [index for index, rank in own.items() if rank == min(own.values())]
        for role, own in ranks.items()
    }
    # One signal in two units is no tie.
    for role, tied in claims.items():
        units = [parse_name(names[index])[2] for index in tied]
        if role != "time" and all(units) and len(set(units)) == len(tied):
            claims[role] = tied[:1]
    return claims


def _role(word: str) -> str:
    role = parse_name(word)[0]
    if role is None:
        raise InputError(f"--columns has no role '{word}'. {suggest(word, ROLES)}")
    return role


def claims_from_option(option: str | None, names: list[str]) -> tuple[dict[str, int], list[int]]:
    """Read --columns: every column's role in order, or pairs such as theta=Angle1,voltage=4.

    Also return the columns that it skips.
    """
    entries = [entry.strip() for entry in option.split(",")] if option else []
    if option and "=" not in option:
        if len(entries) != len(names):
            raise InputError(
                f"--columns lists {len(entries)} columns, and the log has {len(names)}. "
                "Write - for each one to skip."
            )
        listed = [(_role(word), k) for k, word in enumerate(entries) if word not in _SKIPPED]
        if len(dict(listed)) < len(listed):
            raise InputError("--columns lists one role twice. Write - for a column to skip.")
        return dict(listed), [k for k, word in enumerate(entries) if word in _SKIPPED]
    known = {name.strip().casefold(): index for index, name in enumerate(names) if name}
    numbered = {str(index + 1): index for index in range(len(names))}
    chosen = {}
    for word, _, column in (entry.partition("=") for entry in entries):
        index = known.get(column.strip().casefold(), numbered.get(column.strip()))
        if index is None:
            raise InputError(f"there is no column '{column}'. {suggest(column, known or numbered)}")
        chosen[_role(word)] = index
    return chosen, []
