"""What a column holds, and in which unit, going by its name."""

import re
import unicodedata

from qube_homog._base.errors import InputError, suggest

# Each role's names, best first.
_NAMES = {
    "time": "time t tout timestamp elapsed elapsedtime times seconds secs zeit temps tiempo",
    "theta": "theta θ arm armangle armposition armpos rotaryarm rotaryarmangle th motorangle "
    "encoder0 enc0",
    "alpha": "alpha α pendulum pendulumangle pendulumposition pend pendangle pendpos encoder1 enc1",
    "voltage": "plantinput voltage vm u motorvoltage volts volt v vin input controlinput control "
    "action controloutput",
    "reference": "reference targettheta thetaref thetareference "
    "thetatarget thetad armreference ref",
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


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def parse_name(header: str) -> tuple[str | None, int, str | None]:
    """Return a header's role, how far down that role's names it stands, and its unit."""
    text = unicodedata.normalize("NFKC", header).casefold().strip(" \t#%\"'")
    readings: list[tuple[str, str | None]] = [(text, None)]
    if bracketed := re.fullmatch(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]", text):
        readings = [(bracketed[1], None if bracketed[2] in ("t", "k", "") else bracketed[2])]
    elif (suffixed := re.fullmatch(r"(.+?)(?:\s+in\s+|[\s_/,-]+|(?=°))([^\s_/,-]+)", text)) and (
        suffixed[2] in UNITS
    ):
        readings.append((suffixed[1], suffixed[2]))
    else:
        readings += [(text.removesuffix(unit), unit) for unit in UNITS if text.endswith(unit)]
    for name, unit in readings:
        if "'" in name or "′" in name or header.strip().endswith("'") != header.startswith("'"):
            break  # a derivative
        for role, names in ROLES.items():
            is_speed = unit is not None and re.search(r"/\s*s|rpm", unit)
            if _letters(name) in names and not is_speed:
                return role, names.index(_letters(name)), UNITS.get(unit or "", unit)
    return None, 0, None


def roles_from_names(names: list[str]) -> dict[str, int]:
    """Return each role's column. Where two are named for one role, the better name wins."""
    claims: dict[str, list[tuple[int, int]]] = {}
    for index, name in enumerate(names):
        role, rank, _ = parse_name(name)
        if role:
            claims.setdefault(role, []).append((rank, index))
    for role, claimants in claims.items():
        claimants.sort()
        if len(claimants) > 1:
            (rank, first), (next_rank, second) = claimants[:2]
            if rank == next_rank and parse_name(names[first]) == parse_name(names[second]):
                raise InputError(
                    f"columns {first + 1} and {second + 1} are both named for {role}. "
                    f"Choose one with --columns {role}={first + 1}."
                )
    return {role: claimants[0][1] for role, claimants in claims.items()}


def _role(word: str) -> str:
    role = parse_name(word)[0]
    if role is None:
        raise InputError(f"--columns has no role '{word}'. {suggest(word, ROLES)}")
    return role


def roles_from_option(option: str, names: list[str]) -> dict[str, int]:
    """Read --columns: every column's role in order, or pairs such as theta=Angle1,voltage=4."""
    entries = [entry.strip() for entry in option.split(",")]
    if "=" not in option:
        if len(entries) != len(names):
            raise InputError(
                f"--columns lists {len(entries)} columns, and the log has {len(names)}. "
                "Write - for each one to skip."
            )
        listed = [(_role(word), k) for k, word in enumerate(entries) if word not in _SKIPPED]
        if len(dict(listed)) < len(listed):
            raise InputError("--columns lists one role twice. Write - for a column to skip.")
        return dict(listed)
    known = {name.strip().casefold(): index for index, name in enumerate(names) if name}
    numbered = {str(index + 1): index for index in range(len(names))}
    chosen = {}
    for word, _, column in (entry.partition("=") for entry in entries):
        index = known.get(column.strip().casefold(), numbered.get(column.strip()))
        if index is None:
            raise InputError(f"there is no column '{column}'. {suggest(column, known or numbered)}")
        chosen[_role(word)] = index
    others = [
        "" if index in chosen.values() or parse_name(name)[0] in chosen else name
        for index, name in enumerate(names)
    ]
    return {**roles_from_names(others), **chosen}
