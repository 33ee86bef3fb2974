"""A message names an option by its flag, and each front end gives that its own spelling."""

import re

is_command_line = False
_SWITCHES = "home realtime scope paper lift disc"
_WITH_WORDS = "module backend estimator plant controller alpha-zero"
_OTHERS = (
    "board calibration columns controller-rate design duration end fault loop-rate out port rate "
    "reference scenario seed spread start trials units voltage voltage-budget"
)
_WORDS = (
    "pendulum disc mock quanser serial kalman filter real_qubes vendor homogeneous upright hanging"
)
# A command that is offered for pasting stays as it is, up to the end of its sentence.
_COMMAND = (
    r"qube-homog (?:run|check|calibrate|tune|compare|analyze|design|export)(?:[^.,\n]|[.,]\S)*"
)
_OPTIONS = "|".join(f"{_SWITCHES} {_WITH_WORDS} {_OTHERS}".split())
_FLAG = re.compile(
    rf"{_COMMAND}|(?<![^\s(])--({_OPTIONS})(?![\w/-])"
    rf"(?: ({'|'.join(_WORDS.split())}|\d+(?:\.\d+)?)\b)?"
)


def _as_keyword(found: re.Match[str]) -> str:
    name, value = found.groups()
    if not name:
        return found[0]
    keyword = name.replace("-", "_")
    if name in _SWITCHES.split():
        return f"{keyword}=True" + (f" {value}" if value else "")
    if value and not value[0].isdigit():
        return f'{keyword}="{value}"' if name in _WITH_WORDS.split() else f"`{keyword}` {value}"
    return f"{keyword}={value}" if value else f"`{keyword}`"


def spelled(text: str) -> str:
    return text if is_command_line or "--" not in text else _FLAG.sub(_as_keyword, text)
