"""The one loop: read, compute, write, log. It holds no GIL and serves every device."""

import math
from typing import Annotated

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.clock import Clock, now, system_clock
from qube_homog._base.jit import inlined, kernel
from qube_homog._base.native import call, load_shared, record_at, store_shared
from qube_homog._base.records import ZEROS, Pair, Record, Shared
from qube_homog.core.bus import Bus, State, wrap
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.step import MOST_LINEUPS, complete_the_log, ran_in_this_step, step
from qube_homog.devices.interface import Port, cut_motor, last_sample, read_sample, write_voltage

# Even bins come first. Each of the rest is 1 % wider than the last, which reaches past any wait.
_EVEN_BINS, _BINS, _GROWTH = 4096, 6144, 0.01
_NO_SOURCES, _NO_LOG = np.empty((0, 2), np.int64), np.empty((0, 2))


class Histogram(Record):
    """Counts of durations, in bins of one resolution."""

    counts: Annotated[Array, _BINS, "i8"]
    worst: float
    resolution: float


@inlined
def tally(histogram: Histogram, seconds: float) -> None:
    place = seconds / histogram.resolution
    if place > _EVEN_BINS:
        place = _EVEN_BINS + math.log(place / _EVEN_BINS) / _GROWTH
    histogram.counts[max(0, min(int(place), _BINS - 1))] += 1
    histogram.worst = max(histogram.worst, seconds)


def percentiles(histogram: Histogram) -> dict[str, float]:
    """Return the median, two high percentiles and the worst case, in microseconds."""
    cumulative = np.cumsum(histogram.counts)
    worst = float(histogram.worst)
    result = {}
    for name, share in (("median", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("worst", 1.0)):
        place = int(np.searchsorted(cumulative, share * cumulative[-1])) + 0.5
        if place > _EVEN_BINS:
            place = _EVEN_BINS * math.exp((place - _EVEN_BINS) * _GROWTH)
        seconds = worst if share == 1 else min(place * histogram.resolution, worst)
        result[name] = round(1e6 * float(seconds), 3) if cumulative[-1] else math.nan
    return result


LONGEST_PAUSE = 0.1
_RELOAD_INTERVAL = 0.0099  # s; on USB each reload of the watchdog may be a transaction of its own
_CLOCK_DRIFT = 2e-4  # how much slower than the PC's the card's clock may run


class _TrueState(Record):
    x: Annotated[Array, 4]


class _Logged(Record):
    """The columns that are not on the bus."""

    voltage: float
    reference: float
    mode: float
    controller: float
    host_time: float
    compute_time: float
    truth: State


class Loop(Record):
    """The loop's pacing and statistics, and what it shares with other threads."""

    clock: Clock = ZEROS
    paced: bool = False  # the device keeps real time, and cannot be made to wait
    is_untimed: bool = False  # reading the clock would take a fifth of a search's time
    stop_request: Shared = ZEROS  # a Cause, from another thread
    abandoned: Shared = ZEROS  # the cut-off has given up on a call that blocks
    heartbeat: Shared = ZEROS
    rows_written: Shared = ZEROS
    rows_taken: Shared = ZEROS
    rows_dropped: int = 0
    error_code: int = 0
    steps: int = 0
    missed: int = 0
    last_missed: float = 0.0  # on the card's clock
    card_missed: int = 0
    first_arrival: float = 0.0
    last_arrival: float = 0.0
    last_compute: Pair = ZEROS  # s, of the last two steps
    has_centre: bool = False
    true_zero: float = 0.0  # without one, the true angle counts from the encoder's zero
    kinds: Annotated[Array, MOST_LINEUPS] = ZEROS  # of each lineup's law
    logged: _Logged = ZEROS
    due: float = 0.0
    next_reload: float = 0.0
    pause_at: float = 0.0  # a simulation returns at this time, and can be taken up again
    period: Histogram = ZEROS
    compute: Histogram = ZEROS


def new_loop(real_time: bool, period: float) -> Loop:
    loop = Loop(clock=system_clock(), paced=real_time, pause_at=math.inf)
    loop.period.resolution, loop.compute.resolution = period / 1000, 1e-8
    return loop


@inlined
def _stop_request(loop: Loop, bus: Bus) -> int:
    asked = load_shared(loop.stop_request)
    bus.is_interrupted = asked == Cause.SIGNAL and bus.needs_a_brake
    return 0 if bus.is_interrupted else asked


@inlined
def _now(loop: Loop) -> float:
    return 0.0 if loop.is_untimed else now(loop.clock)


@inlined
def _is_stale(loop: Loop, period: float, arrival: float, waited: float, draining: bool) -> bool:
    """Tell whether a card that queues its samples has a newer one waiting."""
    loop.due = min(loop.due + period * (1 + _CLOCK_DRIFT), arrival) if loop.steps else arrival
    # A read that had to wait found the queue empty, unless this thread was held up inside it.
    if waited > 0.3 * period and (draining or waited < 1.5 * period):
        loop.due = arrival
    return bool(arrival - loop.due > period)


@inlined
def _next_sample(loop: Loop, port: Port, period: float) -> tuple[Cause, int, float]:
    """Wait for the newest sample. Return any fault, the periods since the last, and its arrival."""
    periods = 0
    while True:
        asked = _now(loop) if port.queues_samples else 0.0
        result = read_sample(port)
        arrival = _now(loop)
        periods += 1
        if result <= 0:
            loop.error_code = result
            return (Cause.READ_FAILED if result else Cause.NO_SAMPLE), periods, arrival
        if load_shared(loop.abandoned):
            return Cause.READ_BLOCKED, periods, arrival
        gap = arrival - loop.last_arrival if loop.paced and loop.steps else 0.0
        if gap > LONGEST_PAUSE:
            return Cause.PAUSE, periods, arrival
        queued = port.queues_samples and loop.paced
        if not (queued and _is_stale(loop, period, arrival, arrival - asked, periods > 1)):
            break
    if port.count_missed:
        total = call(port.count_missed, (port.task,))
        if total < 0:
            loop.error_code = total
            return Cause.READ_FAILED, periods, arrival
        periods += max(total - loop.card_missed, 0) if loop.steps else 0
        loop.card_missed = total
    elif not port.queues_samples:
        periods = max(int(gap / period + 0.25), 1)
    return (Cause.PAUSE if periods * period > LONGEST_PAUSE else Cause.RUNNING), periods, arrival


@inlined
def _actuate(loop: Loop, port: Port, volts: float, time: float) -> Cause:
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
def _is_full(loop: Loop, ring: Array) -> bool:
    return bool(len(ring) and loop.rows_written[0] - load_shared(loop.rows_taken) == len(ring))


@inlined
def _log(loop: Loop, port: Port, bus: Bus, sources: Array, ring: Array) -> None:
    """Copy each column from its source: an address, and any part that must have run."""
    if _is_full(loop, ring):
        loop.rows_dropped += 1
    elif len(ring):
        own, is_balancing = loop.logged, bus.mode == Mode.BALANCE
        own.reference, own.mode = bus.reference * is_balancing, bus.mode
        complete_the_log(bus)
        own.controller = loop.kinds[bus.lineup]
        own.host_time = loop.last_arrival - loop.first_arrival
        for i in range(4 * (port.truth != 0)):
            own.truth[i] = record_at(port.truth, _TrueState).x[i]
        if bus.time == bus.task_start and not loop.has_centre:
            loop.true_zero = own.truth[0]
        own.truth[0] -= loop.true_zero
        own.truth[1] = wrap(own.truth[1]) if bus.stands_up[1] else own.truth[1]
        row = ring[loop.rows_written[0] % len(ring)]
        for i in range(len(row)):
            is_known = not sources[i, 1] or ran_in_this_step(bus, sources[i, 1])
            row[i] = record_at(sources[i, 0], _TrueState).x[0] if is_known else 0.0
        store_shared(loop.rows_written, loop.rows_written[0] + 1)


@kernel
def run_loop(loop: Loop, port: Port, bus: Bus, sources: Array, ring: Array) -> None:
    """Run until `bus.cause` is set, and end with the motor off. An empty `ring` logs nothing.

    In real time a full ring loses rows. A simulation returns instead, to be called again.
    """
    while not bus.cause:
        if not loop.paced and (_is_full(loop, ring) or bus.time >= loop.pause_at):
            return
        bus.cause = _stop_request(loop, bus)
        if bus.cause:
            break
        fault, periods, arrival = _next_sample(loop, port, bus.period)
        store_shared(loop.heartbeat, loop.heartbeat[0] + 1)
        bus.cause = _stop_request(loop, bus) or fault.value
        if bus.cause:
            break
        (first_count, second_count, status), bus.is_paced = last_sample(port), loop.paced
        volts = step(bus, first_count, second_count, status, periods)
        if load_shared(loop.abandoned):  # a user's function hung, and the card is closed by now
            return
        compute_time = _now(loop) - arrival
        fault = _actuate(loop, port, volts, bus.time)
        bus.cause = bus.cause or fault.value

        if loop.steps:
            tally(loop.period, arrival - loop.last_arrival)
        else:
            loop.first_arrival = arrival
        tally(loop.compute, compute_time)
        loop.last_arrival, loop.last_compute[loop.steps & 1] = arrival, compute_time
        loop.steps += 1
        if periods > 1:
            loop.missed, loop.last_missed = loop.missed + periods - 1, bus.time
        if bus.time > 1 + 2 * (arrival - loop.first_arrival):
            loop.paced = False  # a simulated card that outruns the clock
        loop.logged.voltage = 0.0 if port.motor_is_cut else volts
        loop.logged.compute_time = compute_time
        _log(loop, port, bus, sources, ring)
    # A call that blocked may return after the supervisor has closed the card.
    if load_shared(loop.abandoned):
        return
    if port.write_digital:
        cut_motor(port)
    else:
        write_voltage(port, 0.0)


def run_unlogged(loop: Loop, port: Port, bus: Bus, until: float = math.inf) -> None:
    """Run a mock on this thread, with no log and no timing."""
    loop.pause_at, loop.is_untimed = until, True
    run_loop(loop, port, bus, _NO_SOURCES, _NO_LOG)
