"""The tick's three records: a design's constants, the user's settings, and per-tick memory."""

from qube_homog._base.clock import CLOCK
from qube_homog._base.jit import Record, inlined, record_type
from qube_homog._base.native import SHARED
from qube_homog.control.modes import BackOff, Mode
from qube_homog.homogeneity.law import law_type
from qube_homog.qube.attributes import MOST_SIGNALS
from qube_homog.qube.dynamics import MODEL
from qube_homog.qube.feedback import Feedback
from qube_homog.qube.moves import DURATIONS, TERMS
from qube_homog.qube.parameters import INPUT_HISTORY
from qube_homog.qube.stepped import MOST_ESTIMATES, STEPPED

TRAIL = 9
# What the tick hands to a user's function, and gets back. It lies apart from the three records.
CALL = record_type(
    x=("f8", 4),
    time="f8",
    dt="f8",
    reference="f8",
    angles=("f8", 2),
    volts="f8",
    signals=("f8", MOST_SIGNALS),
)

KALMAN = record_type(
    transition=("f8", (6, 6)),
    driving=("f8", (6, INPUT_HISTORY)),
    correction=("f8", (6, 2)),
    ahead=("f8", (4, 6)),
    in_flight=("f8", (4, INPUT_HISTORY)),
)

SAMPLING = record_type(
    period="f8",
    quick_keep="f8",  # the share of each filtered speed that outlasts a period
    plain_keep="f8",
    shock_gains=("f8", 2),
    impact_span="i8",  # samples
)

_MOVES = record_type(
    durations=("f8", len(DURATIONS)),
    largest=("f8", len(DURATIONS)),
    paths=("f8", (len(DURATIONS), 5, TERMS)),
    rising_rate="f8",
    rising_volts="f8",
)

_MODULE = record_type(
    is_disc="?",
    states=("i8", 4),  # the entries of the tick's state that a user's function gets, in its order
    fade_in="f8",
    cancelled_share="f8",  # of the Kalman filter's disturbance
)

CONSTANTS = record_type(
    module=_MODULE,
    sampling=SAMPLING,
    model=MODEL,
    law=law_type(4, 1),
    # For each Feedback: its gain, and whether it acts on the Kalman filter's estimate.
    gains=("f8", (len(Feedback), 4)),
    uses_kalman=("i8", len(Feedback)),
    function="i8",  # the address of a C function that takes a CALL, and returns 0 if it failed
    call="i8",  # the address of that CALL
    own_swing_up="?",
    has_floor_to_raise="?",
    fallback_gain=("f8", 4),  # for the speed filter, after chatter
    kalman=KALMAN,
    has_kalman="?",
    knock_threshold="f8",
    friction_voltage="f8",
    moves=_MOVES,
    path=record_type(address="i8", rows="i8", step="f8"),  # of a planned path's table
    stepped=STEPPED,
    own_period="f8",  # of the law, or 0 if it gets every sample
)

_OPEN_LOOP = record_type(
    waveform="i8",
    amplitude="f8",
    start="f8",
    frequency="f8",  # Hz, at the start
    growth="f8",  # 1/s, of a chirp's frequency
    address="i8",  # of a table with a voltage for each period
    rows="i8",
)

SETTINGS = record_type(
    open_loop=_OPEN_LOOP,
    activity="i8",
    duration="f8",
    home="?",
    voltage_limit="f8",
    arm_limit="f8",
    continuous_voltage="f8",  # what drives the most continuous current through the motor at rest
    backs_off="?",
    waveform="i8",
    reference_amplitude="f8",
    reference_period="f8",
    reference_start="f8",
    largest_reference="f8",
    largest_jump="f8",  # rad; the target covers the rest of a larger one at an even speed
    catch_up_speed="f8",
    disturbance_amplitude="f8",
    disturbance_period="f8",
    upset_voltage="f8",
    upset_start="f8",
    upset_length="f8",
    # The scope changes these two while the loop runs.
    feedback="i8",
    reference_offset="f8",
)

_STARTUP = record_type(
    lowest=("f8", 2),
    highest=("f8", 2),
    weighted=("f8", 2),
    weight="f8",
    window_start="f8",
    swing="f8",  # counts, peak to peak
    swinging="?",
    origin=("f8", 2),  # the counts at rest before the pulse
    has_arm_zero="?",
    returns_arm="?",  # to a zero that was taken earlier
    pulses="i8",
    verdict="i8",  # a Cause, from the last pulse
    widest_answer=("f8", 2),  # counts
    marks_taken="i8",
    response=("f8", 2),
    misfit=("f8", 2),
    stops_found="i8",
    stops=("f8", 2),
    homing_target="f8",
    calms_since="f8",
    last_motion="f8",
)

# For each encoder, the motion that the other one has witnessed since its count last changed.
_UNSEEN = record_type(
    time=("f8", 2),
    speed=("f8", 2),
    angle=("f8", 2),
    lasted=("f8", 2),  # s, of that motion
    is_tested=("i8", 2),
    last_speed=("f8", 2),
    dither="i8",  # counts of the pendulum
    momentum="f8",  # as a speed of the arm, from the voltage
)

_GUARDS = record_type(
    trail=("f8", (2, TRAIL)),
    trail_length="i8",
    fault_time="f8",
    stall_time="f8",
    saturated_time="f8",
    frozen_time="f8",
    frozen_drive="f8",
    blocked_time="f8",
    blocked_drive="f8",
    reaction="f8",
    unseen=_UNSEEN,
    heat="f8",  # the mean square of the current, over that of the continuous one
    all_still_time="f8",
    unbalanced_time="f8",
    probes="i8",
    last_probe="f8",
    momentum="f8",  # about the motor's axis, as a speed of the arm; kept only while braking
    brakes_for="i8",  # the Cause with which the braking ends
)

_CHATTER = record_type(
    slow_voltage="f8",
    feedforward="f8",
    jumped_at="f8",
    was_endured="?",
    power="f8",
    quiet_at="f8",
    step="i8",
    times=("f8", len(BackOff)),
)

_MOVE = record_type(
    origin="f8",  # where the last move ended
    goal="f8",
    size="f8",  # 0 between moves
    path="i8",
    ends_at="f8",
    lean="f8",  # what is left of the pendulum's, from earlier moves
    is_active="?",
    planned=("f8", 5),  # the state, and volts
    filtered=("f8", 2),  # the planned speeds as the speed filter would see them
)

_CALLS = record_type(
    volts="f8",  # the law's last answer
    signals=("f8", MOST_SIGNALS),
    due_at="f8",
    last_in_charge="f8",
    runs_apart="?",  # on the worker's thread
    asked="i8",
    asked_at="f8",
    is_waiting="?",
    total_delay="f8",
    worst_delay="f8",
    handed_over=SHARED,
    is_closed=SHARED,
    # The thread that makes the call writes the rest.
    answered=SHARED,
    has_succeeded="?",
    clock=CLOCK,
    total_time="f8",
    worst_time="f8",
    overruns="i8",
    excess="f8",  # of those calls over the period
)

_RESPONSE = record_type(
    length="f8",  # s since the step
    last_outside="f8",
    overshoot="f8",  # rad
    final_error="f8",
    peak_voltage="f8",
    is_spoilt="?",  # by a fall, or by a shift of the reference
)

MEMORY = record_type(
    mode="i8",
    cause="i8",
    samples="i8",
    time="f8",
    mode_start="f8",
    task_start="f8",  # 0 during start-up
    first_catch="f8",
    falls="i8",
    longest_balance="f8",  # s, before a fall
    false_jumps="i8",
    energy_target="f8",
    aimed="?",
    raw_counts=("i8", 2),
    counts=("i8", 2),
    moved=("i8", 2),
    zero=("f8", 2),
    theta="f8",
    alpha="f8",
    quick_speed=("f8", 2),
    plain_speed=("f8", 2),
    voltage="f8",
    friction_offset="f8",  # the part of the voltage that only cancels friction
    inputs=("f8", INPUT_HISTORY),  # the rest of it, newest first
    estimate=("f8", 6),
    predicted=("f8", 6),
    innovation=("f8", 2),
    zero_learns_from="f8",
    first_quiet="f8",  # when the zero was first learnt after the last catch
    state=("f8", 4),  # as the law in force sees it
    error=("f8", 4),  # that state less its reference
    is_calling="?",
    reference="f8",
    target_lag="f8",
    log_norm="f8",
    modal=("f8", 4),
    scaled=("f8", 4),
    control=("f8", 1),
    startup=_STARTUP,
    guards=_GUARDS,
    chatter=_CHATTER,
    move=_MOVE,
    path=record_type(reference="f8", planned=("f8", 5)),
    calls=_CALLS,
    response=_RESPONSE,
    stepped=record_type(
        estimate=("f8", MOST_ESTIMATES),
        integral="f8",
        last_time="f8",
        dt="f8",
        volts="f8",  # the feedforward, and then the whole voltage
        limit="f8",
        angles=("f8", 2),  # of the last sample
        error=("f8", 2),
        rows=("f8", (MOST_ESTIMATES, MOST_ESTIMATES + 1)),
    ),
)


@inlined
def enter(memory: Record, mode: Mode) -> None:
    memory.mode = mode.value
    memory.mode_start = memory.time


@inlined
def time_in_mode(memory: Record) -> float:
    return float(memory.time - memory.mode_start)


@inlined
def task_time(memory: Record) -> float:
    return float(memory.time - memory.task_start)


@inlined
def time_is_up(constants: Record, settings: Record, memory: Record) -> bool:
    return bool(task_time(memory) > settings.duration + constants.sampling.period / 2)
