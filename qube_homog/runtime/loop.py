"""The one loop: read, tick, write, log. It holds no GIL and serves every device."""

import math

from qube_homog._base.arrays import Array
from qube_homog._base.causes import Cause
from qube_homog._base.clock import CLOCK, now, system_clock
from qube_homog._base.jit import Record, inlined, kernel, new_record, record_type
from qube_homog._base.native import SHARED, call, load_shared, record_at, store_shared
from qube_homog.control.balance import logged_reference
from qube_homog.control.modes import Mode
from qube_homog.control.tick import tick
from qube_homog.devices.interface import cut_motor, last_sample, read_sample, write_voltage
from qube_homog.qube.dynamics import wrap
from qube_homog.qube.feedback import Feedback
from qube_homog.runtime.columns import COLUMNS
from qube_homog.runtime.timing import HISTOGRAM, tally

LONGEST_PAUSE = 0.1
_RELOAD_INTERVAL = 0.0099  # s; on USB each reload of the watchdog may be a transaction of its own
_CLOCK_DRIFT = 2e-4  # how much slower than the PC's the card's clock may run

_FIRST_SIGNAL = len(COLUMNS)
_TRUE_STATE = record_type(x=("f8", 4))

LOOP = record_type(
    clock=CLOCK,
    paced="?",  # the device keeps real time, and cannot be made to wait
    is_untimed="?",  # reading the clock would take a fifth of a search's time
    stop_request=SHARED,  # a Cause, from another thread
    abandoned=SHARED,  # the cut-off has given up on a call that blocks
    heartbeat=SHARED,
    rows_written=SHARED,
    rows_taken=SHARED,
    rows_dropped="i8",
    error_code="i8",
    ticks="i8",
    missed="i8",
    last_missed="f8",  # on the card's clock
    card_missed="i8",
    first_arrival="f8",
    last_arrival="f8",
    last_compute=("f8", (2,)),  # s, of the last two ticks
    true_zero="f8",  # a disc has no centre, so its true angle counts from the encoder's zero
    due="f8",
    next_reload="f8",
    pause_at="f8",  # a simulation returns at this time, and can be taken up again
    period=HISTOGRAM,
    compute=HISTOGRAM,
)


def new_loop(real_time: bool, period: float) -> Record:
    loop = new_record(LOOP, clock=system_clock(), paced=real_time, pause_at=math.inf)
    loop.period["resolution"], loop.compute["resolution"] = period / 1000, 1e-8
    return loop


@inlined
def _now(loop: Record) -> float:
    return 0.0 if loop.is_untimed else now(loop.clock)


@inlined
def _is_stale(loop: Record, period: float, arrival: float, waited: float, draining: bool) -> bool:
    """Tell whether a card that queues its samples has a newer one waiting."""
    loop.due = min(loop.due + period * (1 + _CLOCK_DRIFT), arrival) if loop.ticks else arrival
    # A read that had to wait found the queue empty, unless this thread was held up inside it.
    if waited > 0.3 * period and (draining or waited < 1.5 * period):
        loop.due = arrival
    return bool(arrival - loop.due > period)


@inlined
def _next_sample(loop: Record, port: Record, period: float) -> tuple[Cause, int, float]:
    """Wait for the newest sample. Return any fault, the periods since the last, and its arrival."""
    steps = 0
    while True:
        asked = _now(loop) if port.queues_samples else 0.0
        result = read_sample(port)
        arrival = _now(loop)
        steps += 1
        if result <= 0:
            loop.error_code = result
            return (Cause.READ_FAILED if result else Cause.NO_SAMPLE), steps, arrival
        if load_shared(loop.abandoned):
            return Cause.READ_BLOCKED, steps, arrival
        gap = arrival - loop.last_arrival if loop.paced and loop.ticks else 0.0
        if gap > LONGEST_PAUSE:
            return Cause.PAUSE, steps, arrival
        queued = port.queues_samples and loop.paced
        if not (queued and _is_stale(loop, period, arrival, arrival - asked, steps > 1)):
            break
    if port.count_missed:
        total = call(port.count_missed, (port.task,))
        if total < 0:
            loop.error_code = total
            return Cause.READ_FAILED, steps, arrival
        steps += max(total - loop.card_missed, 0) if loop.ticks else 0
        loop.card_missed = total
    elif not port.queues_samples:
        steps = max(int(gap / period + 0.25), 1)
    return (Cause.PAUSE if steps * period > LONGEST_PAUSE else Cause.RUNNING), steps, arrival


@inlined
def _actuate(loop: Record, port: Record, volts: float, time: float) -> Cause:
    result = write_voltage(port, volts)
    is_due = port.reload_watchdog and time >= loop.next_reload
    if result >= 0 and is_due and not load_shared(loop.abandoned):
        loop.next_reload = time + _RELOAD_INTERVAL
        result = call(port.reload_watchdog, (port.card,))
        if result == 0:
            return Cause.WATCHDOG
    if result < 0:
        loop.error_code = result
        return Cause.WRITE_FAILED
    return Cause.RUNNING


@inlined
def _is_full(loop: Record, ring: Array) -> bool:
    return bool(len(ring) and loop.rows_written[0] - load_shared(loop.rows_taken) == len(ring))


@inlined
def _log(
    loop: Record,
    port: Record,
    ring: Array,
    settings: Record,
    memory: Record,
    volts: float,
    compute_time: float,
) -> None:
    if _is_full(loop, ring):
        loop.rows_dropped += 1
    elif len(ring):
        row = ring[loop.rows_written[0] % len(ring)]
        balancing = memory.mode == Mode.BALANCE
        row[0], row[1], row[2], row[3] = memory.time, memory.theta, memory.alpha, volts
        row[4] = logged_reference(memory) if balancing else 0.0
        row[5] = math.exp(memory.log_norm) if balancing and not math.isnan(memory.log_norm) else 0.0
        row[6], row[7] = memory.mode, settings.feedback
        row[8], row[9] = loop.last_arrival - loop.first_arrival, compute_time
        for i in range(4):
            row[10 + i] = memory.state[i]
            row[14 + i] = record_at(port.truth, _TRUE_STATE).x[i] if port.truth else 0.0
        if memory.time == memory.task_start and math.isinf(settings.arm_limit):
            loop.true_zero = row[14]
        row[14], row[15] = row[14] - loop.true_zero, wrap(row[15])
        was_asked = memory.calls.last_in_charge == memory.time
        for i in range(len(row) - _FIRST_SIGNAL):
            is_known = was_asked and settings.feedback == Feedback.FUNCTION
            row[_FIRST_SIGNAL + i] = memory.calls.signals[i] if is_known else 0.0
        store_shared(loop.rows_written, loop.rows_written[0] + 1)


@kernel
def run_loop(
    loop: Record, port: Record, constants: Record, settings: Record, memory: Record, ring: Array
) -> None:
    """Run until `memory.cause` is set, and end with the motor off. An empty `ring` logs nothing.

    In real time a full ring loses rows. A simulation returns instead, to be called again.
    """
    while not memory.cause:
        if not loop.paced and (_is_full(loop, ring) or memory.time >= loop.pause_at):
            return
        memory.cause = load_shared(loop.stop_request)
        if memory.cause:
            break
        fault, steps, arrival = _next_sample(loop, port, constants.sampling.period)
        store_shared(loop.heartbeat, loop.heartbeat[0] + 1)
        memory.cause = load_shared(loop.stop_request) or fault.value
        if memory.cause:
            break
        arm_count, pendulum_count, status = last_sample(port)
        memory.calls.runs_apart = loop.paced and constants.own_period > 0
        volts = tick(constants, settings, memory, arm_count, pendulum_count, status, steps)
        if load_shared(loop.abandoned):  # a user's function hung, and the card is closed by now
            return
        compute_time = _now(loop) - arrival
        fault = _actuate(loop, port, volts, memory.time)
        memory.cause = memory.cause or fault.value

        if loop.ticks:
            tally(loop.period, arrival - loop.last_arrival)
        else:
            loop.first_arrival = arrival
        tally(loop.compute, compute_time)
        loop.last_arrival, loop.last_compute[loop.ticks & 1] = arrival, compute_time
        loop.ticks += 1
        if steps > 1:
            loop.missed, loop.last_missed = loop.missed + steps - 1, memory.time
        if memory.time > 1 + 2 * (arrival - loop.first_arrival):
            loop.paced = False  # a simulated card that outruns the clock
        _log(loop, port, ring, settings, memory, 0.0 if port.motor_is_cut else volts, compute_time)
    # A call that blocked may return after the supervisor has closed the card.
    if load_shared(loop.abandoned):
        return
    if port.write_digital:
        cut_motor(port)
    else:
        write_voltage(port, 0.0)
