"""From the guard that stopped a run to its likeliest cause, which may be the user's controller."""

import signal
from typing import Any, NamedTuple

import numpy as np

from qube_homog._base.errors import ControllerError
from qube_homog.core.modes import Cause, Mode
from qube_homog.core.part import Report
from qube_homog.core.qube import VOLTAGE_LIMIT
from qube_homog.parts.excitation import Disturbance
from qube_homog.parts.functions import Calls, Function, Role
from qube_homog.parts.guards.chatter import CHATTER_VOLTAGE, ChatterGuard
from qube_homog.runtime.alarm import alarm
from qube_homog.runtime.loop import LONGEST_PAUSE
from qube_homog.runtime.session import Session
from qube_homog.runtime.user_function import UserFunction

# A simulation shares its core, so a rare long call may be another program's doing.
_SHARE_OF_CALLS, _SHARE_OF_TIME, _LONGEST_HICCUP = 0.005, 0.01, 0.05


def own_timing(session: Session, calls: Calls | None = None) -> dict[str, Any] | None:
    """Return the figures of a function, or by default of any law with a rate of its own, in s."""
    held = session.step.setting.law_period if calls is None else calls.sampler.period
    calls = session.step.find(Function) if calls is None else calls
    calls = Calls.blank() if calls is None else calls
    if not ((count := int(calls.answered[0])) or held):
        return None
    taken = max(int(calls.asked) - bool(calls.is_waiting), 1)
    latency = float(calls.total_delay) / taken if count else session.period
    return {
        "period": held or session.period,
        "calls": count,
        "mean_time": float(calls.total_time) / (count - 1) if count > 1 else None,
        "worst_time": float(calls.worst_time) if count > 1 else None,
        "overruns": int(calls.overruns),
        "worst_latency": round(max(float(calls.worst_delay), latency), 9),
        # Holding a voltage delays it by half a period, of which the loop's own half is not new.
        "added_delay": round(latency + (held and (held - session.period) / 2), 9),
    }


def _slowness(session: Session, user: UserFunction) -> str:
    own, is_law = own_timing(session, user.calls), user.role == Role.CONTROLLER
    if not (own and own["mean_time"]):
        return ""
    name = f"controller {session.controller.name}" if is_law else user.role.word
    period, is_paced, has_rate = own["period"], session.loop.paced, user.calls.sampler.period
    is_systematic = (
        own["overruns"] > max(_SHARE_OF_CALLS * own["calls"], 2)
        or user.calls.excess > _SHARE_OF_TIME * own["calls"] * period
        or own["worst_time"] > period + _LONGEST_HICCUP
    )
    if own["overruns"] and (is_paced or is_systematic):
        effect = "" if is_paced else " The simulation waited for it, and a real Qube will not."
        cure = (
            f"{'lower' if has_rate else 'set'} --controller-rate" if is_law else "lower --loop-rate"
        )
        return (
            f"The {name} is too slow: {own['overruns']} of {own['calls']} calls took longer than "
            f"its period of {1e3 * period:.3g} ms, up to {1e3 * own['worst_time']:.3g} ms.{effect} "
            f"Make it faster, or {cure}."
        )
    if has_rate and not is_paced and own["mean_time"] > session.period:
        return (
            f"The {name} needs {1e3 * own['mean_time']:.3g} ms a call. In real time its voltage "
            "comes that late, which this simulation leaves out. Try it with --realtime."
        )
    return ""


def slowness_notices(session: Session) -> list[str]:
    return [notice for user in session.users if (notice := _slowness(session, user))]


# What a bad controller brings about on a healthy Qube.
OF_POOR_CONTROL = (
    Cause.ARM_LIMIT,
    Cause.SWING_UP_TIMEOUT,
    Cause.SATURATION,
    Cause.RUNAWAY,
    Cause.IMPACT,
    Cause.FROZEN_COUNTS,
    Cause.ARM_BLOCKED,
    Cause.OVERHEATING,
)
_OF_A_DEAD_MOTOR = (*OF_POOR_CONTROL, Cause.NO_MOTION)
_INTERRUPTED = -35  # the SDK's code for a call that a signal has ended
_IN_OPEN_LOOP = {
    Cause.ARM_LIMIT: "Without feedback only the cable holds the arm back. Lower the voltage, or "
    "let it change its sign sooner.",
    Cause.OVERHEATING: "Let it cool, and lower the voltage or its frequency.",
}
_CHATTERS = "makes the voltage chatter"
_GIL = "Move that work to another process, or out of the run."


class Diagnosis(NamedTuple):
    """A cause, with a cure if its usual one would mislead."""

    cause: Cause
    detail: str = ""
    cure: str = ""
    failure: BaseException | None = None  # to raise
    role: str = Role.CONTROLLER.word  # of the function that is to blame


def _fault_of_the_law(session: Session) -> str:
    """Say what the end of the log shows to be wrong with the user's controller, if anything."""
    tail, bus = session.recorder.digest.tail, session.bus
    own_swing_up, is_gain = session.controller.own_swing_up, session.controller.function is None
    # A short stretch, so that the swing-ups between falls do not hide what it did.
    rows = np.flatnonzero(tail["mode"] == Mode.BALANCE)[-round(0.3 / session.period) :]
    state = np.column_stack([tail[name][rows] for name in session.plant.estimate_columns])
    state[:, 0] -= tail["reference"][rows]
    usual, volts = state @ session.plant.usual_gain, tail["voltage"][rows]
    is_at_limit = np.abs(volts) >= VOLTAGE_LIMIT
    # The feedforward alone is small, and may have either sign.
    is_opposed = (usual * volts < 0) & (np.abs(volts) > 0.2 * np.abs(usual).clip(max=VOLTAGE_LIMIT))
    if len(rows) and np.mean(is_opposed) > 0.8 and not own_swing_up:
        return "pushes the wrong way. The feedback is u = +Kx, opposite to lqr's"
    if len(rows) and np.mean(is_at_limit & (np.abs(usual) < VOLTAGE_LIMIT / 2)) > 0.3:
        what = "Check its units" if is_gain else "It gets rad and rad/s, and returns volts"
        return f"asks for far too much voltage. {what}"
    own = own_timing(session) if session.loop.paced else None
    if own and (own["mean_time"] or 0.0) > own["period"]:
        return f"needs {1e3 * own['mean_time']:.0f} ms a call, which is more than a period"
    flips = np.count_nonzero(np.diff(np.sign(volts)))
    if (
        bus.mode == Mode.BALANCE
        and session.step[ChatterGuard].power > CHATTER_VOLTAGE**2
        and flips > 10
    ):
        return _CHATTERS
    if own_swing_up and not bus.first_catch:
        return "did not bring the pendulum up"
    if bus.falls > 1 or (bus.falls and bus.mode != Mode.BALANCE):
        return f"lost the pendulum {'once' if bus.falls == 1 else f'{bus.falls} times'}"
    return ""


def _cure_for_other_parts(session: Session, cause: Cause) -> str:
    """Name a user's swing-up or estimator, or what was added to the run, if it may be the cause."""
    own, task, bus = session.in_force, session.task, session.bus
    if cause in (Cause.FROZEN_COUNTS, Cause.ARM_BLOCKED):
        return ""
    has_balanced = bus.first_catch or not session.plant.swings_up
    suspects = {
        "your swing-up": own.swing_up
        and own.swing_up.is_users
        and bus.falls < 2
        and bus.mode != Mode.BALANCE,
        "your estimator": has_balanced and own.estimator.is_users,
        "the disturbance": any(each.has_acted for _, each in session.step.parts(Disturbance)),
        "the noise": has_balanced and task.noise,
        "the voltage limit": task.voltage_limit < VOLTAGE_LIMIT,
    }
    named = [name for name, is_suspect in suspects.items() if is_suspect]
    named += ["your controller"] * bool(named and own.is_users and has_balanced)
    slowly = " The pendulum must reach the top slowly." * (named[:1] == ["your swing-up"])
    cure = f"The likeliest cause is {' or '.join(named)}.{slowly} Try it on the mock, or without."
    return cure * bool(named)


def _cure_for_poor_control(session: Session, cause: Cause) -> str:
    controller, bus = session.controller, session.bus
    is_in_charge = bus.lineup == 0
    if session.task.voltage:
        return _IN_OPEN_LOOP.get(cause, "")
    if bus.task_start and (cure := _cure_for_other_parts(session, cause)):
        return cure
    if not (controller.is_users and is_in_charge):
        if cause == Cause.SWING_UP_TIMEOUT and bus.falls > 2:
            return (
                f"It was caught and lost {bus.falls} times, so the design does not suit this "
                "Qube. Run qube-homog calibrate, and design for the result."
            )
        return ""
    if not (bus.first_catch or (controller.own_swing_up and bus.task_start)):
        return ""
    fault = _fault_of_the_law(session)
    # These compare the motion with the voltage, whoever chose it. Only a fast switching fools them.
    if cause in (Cause.FROZEN_COUNTS, Cause.ARM_BLOCKED) and not fault.startswith(
        ("asks", _CHATTERS)
    ):
        return ""
    verdict = f", which {fault}" if fault else ", unless something touched the Qube"
    works = "balances this Qube" if session.plant.swings_up else f"holds this {session.plant.part}"
    return (
        f"The likeliest cause is your controller{verdict}. Try it on the mock; if --controller "
        f"vendor {works}, the hardware works."
    )


def _of_the_controller(session: Session, cause: Cause) -> Diagnosis:
    user = session.suspect
    cure, error = "", user.error
    if cause == Cause.CONTROLLER_FAILED:
        error = user.failure()
    elif session.cutoff.record.gil_was_held and user.calls_python:
        notes = getattr(error, "__notes__", [])
        error = ControllerError("one long call held the GIL, in it or on another thread")
        error.__notes__, cure = notes, f"It must answer within a period. {_GIL}"
    error = error or ControllerError("one call took too long")
    kind = "" if isinstance(error, ControllerError) else f"{type(error).__name__}: "
    return Diagnosis(cause, f"{kind}{error}", cure, error, user.role.word)


def diagnose(session: Session, report: Report, lost_rows: int) -> Diagnosis:
    loop, bus, recorder = session.loop, session.bus, session.recorder
    cutoff = session.cutoff.record
    cause = Cause(cutoff.cause[0] or bus.cause or loop.stop_request[0] or Cause.EXCEPTION)
    if cause in (Cause.COMPLETED, Cause.STOP_BUTTON) and lost_rows:
        cause = Cause.DISK_FULL if recorder.error else Cause.RECORDER_BEHIND
    if cause == Cause.READ_BLOCKED and recorder.was_waited_for:
        cause = Cause.RECORDER_BEHIND

    if cause in _OF_A_DEAD_MOTOR and session.device.port.motor_is_cut:
        return Diagnosis(Cause.WRITE_FAILED, "the voltages do not reach the Qube")
    if cause == Cause.READ_BLOCKED and cutoff.gil_was_held:
        return Diagnosis(Cause.PAUSE, "another thread held the GIL", _GIL)
    is_late = cause in (Cause.PAUSE, Cause.WATCHDOG, Cause.NO_SAMPLE)
    if is_late and session.users and loop.last_compute.max() > LONGEST_PAUSE / 2:
        error = ControllerError(f"one call took {1e3 * loop.last_compute.max():.0f} ms")
        slowest = max(session.users, key=lambda user: user.calls.worst_time)
        return Diagnosis(Cause.CONTROLLER_HUNG, str(error), "", error, slowest.role.word)
    if cause in (Cause.CONTROLLER_FAILED, Cause.CONTROLLER_HUNG):
        return _of_the_controller(session, cause)
    if cause == Cause.CRASH:
        is_theirs = bus.is_calling or cutoff.in_users_code[0]
        where = f" in your {session.suspect.role.word}" if is_theirs else ""
        return Diagnosis(cause, signal.Signals(alarm.crash[0]).name + where)
    if cause == Cause.DISK_FULL:
        return Diagnosis(cause, recorder.error)
    if cause in (Cause.READ_FAILED, Cause.WRITE_FAILED):
        if loop.error_code == _INTERRUPTED and alarm.signal[0]:
            return Diagnosis(Cause.SIGNAL)
        return Diagnosis(cause, session.device.explain(int(loop.error_code)))
    if cause == bus.cause and report.detail:
        return Diagnosis(cause, report.detail, report.cure)
    if cause in OF_POOR_CONTROL or (
        cause == Cause.NOT_A_NUMBER and session.in_force.estimator.is_users
    ):
        return Diagnosis(cause, cure=_cure_for_poor_control(session, cause))
    return Diagnosis(cause, session.detail)
