"""The mock behind C functions with the HIL library's signatures, which the compiled loop calls."""

from typing import Annotated

from qube_homog._base.arrays import Array
from qube_homog._base.clock import now, sleep_until
from qube_homog._base.native import load_shared, record_at
from qube_homog._base.records import Record
from qube_homog.mock.faults import FaultKind
from qube_homog.mock.physics import SimulatedQube, encoder, run_until, strike, suffers

DEVICE_NOT_CONNECTED, DRIVER_TIMED_OUT = -1029, -843
_SILENCE = 0.1  # s


class _EncoderBuffer(Record):
    counts: Annotated[Array, 2, "i4"]


class _DigitalBuffer(Record):
    levels: Annotated[Array, 3, "i1"]


class _AnalogBuffer(Record):
    volts: float


def task_read(
    task: int, _samples: int, _analog: int, counts: int, digital: int, _other: int
) -> int:
    card = record_at(task, SimulatedQube)
    strike(card)
    if suffers(card, FaultKind.READ_FAILS):
        return DRIVER_TIMED_OUT
    if suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    while suffers(card, FaultKind.READ_BLOCKS) and load_shared(card.sampling):
        sleep_until(card.clock, now(card.clock) + card.period)
    if suffers(card, FaultKind.NO_SAMPLE) or not load_shared(card.sampling):
        return 0

    steps, card.samples_to_skip = 1 + card.samples_to_skip, 0
    if card.real_time:
        deadline = card.started + card.time + steps * card.period
        sleep_until(card.clock, deadline)
        steps = steps + int((now(card.clock) - deadline) / card.period) if card.overwrites else 1
    card.samples += steps
    card.missed += steps - 1
    run_until(card, card.time + steps * card.period)

    for channel in range(2):
        record_at(counts, _EncoderBuffer).counts[channel] = encoder(card, channel)
    status = record_at(digital, _DigitalBuffer).levels
    status[0] = suffers(card, FaultKind.AMPLIFIER_FAULT)
    status[1] = status[2] = suffers(card, FaultKind.STALL)
    return 1


def write_analog(handle: int, _channels: int, _count: int, volts: int) -> int:
    card = record_at(handle, SimulatedQube)
    if suffers(card, FaultKind.WRITE_FAILS):
        return DRIVER_TIMED_OUT
    if suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    if card.real_time:  # while the loop was silent, the Qube moved on under its last voltage
        late = int((now(card.clock) - card.started - card.time) / card.period)
        if late * card.period > _SILENCE:
            card.samples, card.missed = card.samples + late, card.missed + late
            run_until(card, card.time + late * card.period)
    if not card.watchdog_expired:
        card.written = record_at(volts, _AnalogBuffer).volts
    return 0


def write_digital(handle: int, _channels: int, _count: int, levels: int) -> int:
    card = record_at(handle, SimulatedQube)
    if suffers(card, FaultKind.UNPLUGGED):
        return DEVICE_NOT_CONNECTED
    is_high = record_at(levels, _DigitalBuffer).levels[0] != 0
    card.amplifier_on = is_high and not card.watchdog_expired
    return 0


def get_buffer_overflows(task: int) -> int:
    return int(record_at(task, SimulatedQube).missed)


def watchdog_reload(handle: int) -> int:
    card = record_at(handle, SimulatedQube)
    card.watchdog_reloaded = card.time
    return 0 if card.watchdog_expired else 1
