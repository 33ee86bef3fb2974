"""The tick: one sample in, one voltage out, and no other effect than on its memory."""

import math

from qube_homog._base.causes import Cause
from qube_homog._base.jit import Record, kernel
from qube_homog.control.balance import balance, uses_kalman
from qube_homog.control.calling import take_answer
from qube_homog.control.chatter import watch_for_chatter
from qube_homog.control.disc import lead_disc
from qube_homog.control.estimation import measure, remember_input, update_kalman
from qube_homog.control.excitation import disturbance
from qube_homog.control.guards import watch_motor
from qube_homog.control.modes import Activity, Mode
from qube_homog.control.open_loop import open_loop
from qube_homog.control.pendulum import lead_pendulum
from qube_homog.control.response import watch_response
from qube_homog.qube.dynamics import clip


@kernel
def tick(
    constants: Record,
    settings: Record,
    memory: Record,
    arm_count: int,
    pendulum_count: int,
    status: int,
    steps: int,
) -> float:
    """Return the voltage for a sample that is `steps` periods after the last.

    Counts and voltage are in the model's signs, and `status` holds the card's fault bits. Once
    `memory.cause` is set the run is over, and the voltage is 0.
    """
    if memory.cause:
        return 0.0
    measure(constants.sampling, memory, arm_count, pendulum_count, steps)
    dt = steps * constants.sampling.period
    memory.cause = watch_motor(settings, memory, status, dt).value
    if memory.mode == Mode.BALANCE:
        if constants.has_kalman:
            update_kalman(constants, memory, steps)
        may_back_off = settings.backs_off and uses_kalman(constants, settings, memory)
        watch_for_chatter(constants, memory, dt, may_back_off)
    if memory.calls.is_waiting and not memory.cause:
        take_answer(constants, memory)

    # The module leads: it guards, starts up, and says when the task is in charge.
    memory.state[0], memory.state[1] = memory.theta, memory.alpha
    memory.state[2], memory.state[3] = memory.quick_speed[0], memory.quick_speed[1]
    memory.friction_offset = 0.0
    if constants.module.is_disc:
        command, is_the_tasks = lead_disc(constants, settings, memory, steps)
    else:
        command, is_the_tasks = lead_pendulum(constants, settings, memory, steps)
    if is_the_tasks and settings.activity == Activity.OPEN_LOOP:
        command += open_loop(constants, settings, memory)
    elif is_the_tasks:
        command += balance(constants, settings, memory, dt)

    # A product, so that the mock's NaN gets through in every mode.
    hidden = (
        disturbance(settings, memory) * (memory.mode == Mode.BALANCE) if memory.task_start else 0.0
    )
    total = command + hidden + memory.quick_speed[0] + memory.quick_speed[1]
    if not (math.isfinite(total) or memory.cause == Cause.CONTROLLER_FAILED):
        memory.cause = Cause.NOT_A_NUMBER.value
    if memory.cause:
        return 0.0
    memory.voltage = command = clip(command, settings.voltage_limit)
    remember_input(memory, command - memory.friction_offset)
    volts = clip(command + hidden, settings.voltage_limit)
    watch_response(settings, memory, volts)
    return volts
