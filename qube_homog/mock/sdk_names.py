"""The names that scripts import from the vendor's package, beside HIL."""

from enum import IntEnum

MAX_STRING_LENGTH = 2**31 - 1


def _counted(name: str, members: str) -> type[IntEnum]:
    return IntEnum(name, members, start=0)  # type: ignore[return-value]


class ErrorCode(IntEnum):
    """The vendor's numbers for the errors that the mock can raise. An error holds the negative."""

    INVALID_ARGUMENT = 4
    TIMED_OUT = 14
    INVALID_CARD_HANDLE = 88
    FUNCTION_NOT_SUPPORTED = 94
    INVALID_TASK_HANDLE = 105
    BOARD_NOT_FOUND = 108
    BOARD_IN_USE = 109
    BUFFER_OVERFLOW = 111
    INVALID_ANALOG_INPUT_CHANNEL = 121
    INVALID_ENCODER_INPUT_CHANNEL = 124
    INVALID_DIGITAL_INPUT_CHANNEL = 127
    INVALID_OTHER_INPUT_CHANNEL = 130
    INVALID_ANALOG_OUTPUT_CHANNEL = 133
    INVALID_PWM_OUTPUT_CHANNEL = 136
    INVALID_DIGITAL_OUTPUT_CHANNEL = 139
    INVALID_OTHER_OUTPUT_CHANNEL = 142
    HARDWARE_CLOCK_IN_USE = 145
    CLOCK_FREQUENCY_TOO_HIGH = 150
    CLOCK_FREQUENCY_TOO_LOW = 151
    TOO_MANY_SAMPLES_FOR_BUFFER = 159
    UNRECOGNIZED_BOARD_TYPE = 179
    CARD_SPECIFIC_OPTION_NOT_RECOGNIZED = 573
    CARD_SPECIFIC_OPTION_VALUE_NOT_RECOGNIZED = 574
    HIL_WATCHDOG_START = 595
    HIL_WATCHDOG_CLEAR = 599
    DRIVER_TIMED_OUT = 843
    DEVICE_NOT_CONNECTED = 1029
    BOARD_ALREADY_OPEN = 1073
    HIL_TASK_SET_BUFFER_OVERFLOW_MODE_NOT_SUPPORTED = 1188


class GenericError(Exception):
    """As the vendor's: its text is only the negative code."""

    def __init__(self, error_code: int, detail: str = "") -> None:
        super().__init__(int(error_code))
        self.error_code, self._detail = int(error_code), detail
        self.add_note(self.get_error_message())

    def get_error_message(self, locale: str | None = None, buffer_size: int = -1) -> str:
        known = {code.value: code.name.replace("_", " ").capitalize() for code in ErrorCode}
        return f"{known.get(-self.error_code, 'Unknown error')} (simulated). {self._detail}".strip()


class HILError(GenericError):
    """What a failed call to the card raises."""


ENUMERATIONS = {
    "Clock": IntEnum(
        "Clock",
        {f"SYSTEM_CLOCK_{k}": -k for k in range(1, 5)}
        | {f"HARDWARE_CLOCK_{k}": k for k in range(20)},
    ),
    "EncoderQuadratureMode": IntEnum(
        "EncoderQuadratureMode", {"NONE": 0, "X1": 1, "X2": 2, "X4": 4}
    ),
    **{
        name: _counted(name, members)
        for name, members in {
            "BufferOverflowMode": "ERROR_ON_OVERFLOW OVERWRITE_ON_OVERFLOW DISCARD_ON_OVERFLOW "
            "WAIT_ON_OVERFLOW SYNCHRONIZED",
            "DigitalState": "LOW HIGH TRISTATE NO_CHANGE",
            "DigitalConfiguration": "OPEN_COLLECTOR TOTEM_POLE",
            "ClockMode": "TIMEBASE PWM ENCODER",
            "AnalogInputConfiguration": "RSE NRSE DIFF PDIFF",
            "PWMMode": "DUTY_CYCLE FREQUENCY PERIOD ONE_SHOT TIME ENCODER_EMULATION RAW",
            "StringProperty": "MANUFACTURER PRODUCT_NAME MODEL_NAME SERIAL_NUMBER FIRMWARE_VERSION",
            "IntegerProperty": "VENDOR_ID PRODUCT_ID",
            "DoubleProperty": "",
        }.items()
    },
}
