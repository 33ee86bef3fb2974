"""The card options of a Servo 3."""

import re

from qube_homog.mock.sdk_names import ErrorCode, HILError

_USUAL_COMPENSATION = "0.3"  # V, since version 24.0 of the SDK
_SWITCHES = {"0": False, "no": False, "false": False, "1": True, "yes": True, "true": True}
_NUMBERS = (
    "deadband_compensation",
    "enc0_velocity",
    "enc1_velocity",
    "min_diode_compensation",
    "max_diode_compensation",
)


def parse_options(text: str) -> dict[str, str]:
    pairs = (option.partition("=") for option in re.split("[;,]", text) if option.strip())
    return {name.strip(): value.strip() for name, _, value in pairs}


def require_known(options: dict[str, str], is_servo3: bool) -> None:
    for name, value in options.items():
        if not (is_servo3 and name in (*_NUMBERS, "pwm_en")):
            raise HILError(-ErrorCode.CARD_SPECIFIC_OPTION_NOT_RECOGNIZED, f"It is '{name}'.")
        is_number = re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d)?", value)
        if not (value.lower() in _SWITCHES if name == "pwm_en" else is_number):
            code = ErrorCode.CARD_SPECIFIC_OPTION_VALUE_NOT_RECOGNIZED
            raise HILError(-code, f"It is '{name}={value}'.")


def uses_pwm(options: dict[str, str]) -> bool:
    return _SWITCHES.get(options.get("pwm_en", "0").lower(), False)


def compensation(options: dict[str, str]) -> float:
    """Return the volts that a Servo 3's driver adds to the size of any voltage but 0."""
    volts = float(options.get("deadband_compensation", _USUAL_COMPENSATION))
    return 0.0 if uses_pwm(options) else volts
