"""Unlike the vendor's wrapper, this one refuses a buffer of the wrong dtype or length."""

import os

import numpy as np
from cffi import FFI

CHANNELS = "uint32_t *, uint32_t"
SIGNATURES = {
    "close": "",
    "set_card_specific_options": "char *, size_t",
    "set_digital_directions": f"{CHANNELS}, {CHANNELS}",
    "write_analog": f"{CHANNELS}, double *",
    "write_digital": f"{CHANNELS}, int8_t *",
    "write_other": f"{CHANNELS}, double *",
    "task_create_reader": f"uint32_t, {', '.join([CHANNELS] * 4)}, void **",
    "task_set_buffer_overflow_mode": "int",
    "task_start": "int, double, uint32_t",
    "task_read": "uint32_t, double *, int32_t *, int8_t *, double *",
    "task_get_buffer_overflows": "",
    "task_stop": "",
    "task_delete": "",
    "watchdog_set_analog_expiration_state": f"{CHANNELS}, double *",
    "watchdog_set_digital_expiration_state": f"{CHANNELS}, int32_t *",
    "watchdog_set_other_expiration_state": f"{CHANNELS}, double *",
    "watchdog_start": "double",
    "watchdog_reload": "",
    "watchdog_is_expired": "",
    "watchdog_stop": "",
    "watchdog_clear": "",
}
DTYPES = {"uint32_t *": np.uint32, "int32_t *": np.int32, "int8_t *": np.int8, "double *": float}

ffi = FFI()
ffi.cdef("int hil_open(char *, char *, void **);")
for _name, _parameters in SIGNATURES.items():
    ffi.cdef(f"int hil_{_name}(void *{', ' * bool(_parameters)}{_parameters});")
_library = ffi.dlopen(os.environ["STANDIN_LIBRARY"])
if "handles" not in os.environ.get("STANDIN_LACKS", ""):
    hil_lib = _library


class HILError(Exception):
    def __init__(self, error_code):
        super().__init__(error_code)
        self.error_code = error_code

    def get_error_message(self):
        return "The stand-in says no."


def _checked(result):
    if result < 0:
        raise HILError(result)
    return result


def _converted(name, arguments):
    kinds = [kind for kind in SIGNATURES[name].split(", ") if kind]
    for position, (kind, value) in enumerate(zip(kinds, arguments, strict=True)):
        if kind not in DTYPES:
            yield value.encode() if kind == "char *" else value
        elif value is None:
            yield ffi.NULL
        else:
            if value.dtype != DTYPES[kind]:
                raise TypeError(f"{name}: argument {position} is {value.dtype}, not {kind}")
            if kind == "uint32_t *" and len(value) != arguments[position + 1]:
                raise TypeError(f"{name}: the count of argument {position} is wrong")
            yield ffi.from_buffer(kind, value)


class HIL:
    def __init__(self, card_type, card_identifier):
        cell = ffi.new("void **")
        _checked(_library.hil_open(card_type.encode(), card_identifier.encode(), cell))
        self._card = cell[0]

    def _call(self, name, handle, arguments):
        return _checked(getattr(_library, f"hil_{name}")(handle, *_converted(name, arguments)))

    def task_create_reader(self, *arguments):
        task = ffi.new("void **")
        self._call("task_create_reader", self._card, (*arguments, task))
        return task

    def __getattr__(self, name):
        if name not in SIGNATURES:
            raise AttributeError(name)
        if name.startswith("task_"):
            return lambda task, *arguments: self._call(name, task[0], arguments)
        return lambda *arguments: self._call(name, self._card, arguments)
