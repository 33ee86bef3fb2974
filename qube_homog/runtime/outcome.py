"""What run.json says about a session, before it has run and after."""

from typing import Any

import numpy as np

from qube_homog._base.causes import Cause
from qube_homog.control.modes import Activity, BackOff, Mode
from qube_homog.control.response import SETTLING_BAND
from qube_homog.qube.design_file import design_document
from qube_homog.qube.feedback import VENDOR_GAIN, Feedback
from qube_homog.qube.modules import DISC
from qube_homog.qube.parameters import COUNT
from qube_homog.runtime.diagnosis import diagnose
from qube_homog.runtime.endings import Ending, ending
from qube_homog.runtime.measures import SETTLING_TIME, steady_state
from qube_homog.runtime.own_time import own_timing, slowness_notices
from qube_homog.runtime.session import Session
from qube_homog.runtime.timing import percentiles


def introduce(session: Session) -> dict[str, Any]:
    controller = session.controller
    settings = {
        **session.task.summary(),
        "loop_rate": round(1 / session.period, 9),
        "controller": controller.name,
        "gain": controller.gain,
        "estimator": controller.estimator,
        "estimator_name": controller.estimator_name,
        "controller_rate": controller.rate,
        "has_ellipsoid": controller.has_ellipsoid,
        "signals": session.recorder.signals,
        **session.context.get("settings", {}),
    }
    if session.task.voltage:  # no law runs, so none is named
        settings |= {"controller": "open loop", "gain": None, "has_ellipsoid": False}
        settings |= {"estimator_name": "none"}
    design = None if session.task.voltage else controller.design
    return {
        "board": session.device.board,
        **session.context,
        "settings": settings,
        "design": design and design_document(design),
        "calibration": controller.calibration,
    }


def back_offs(session: Session) -> list[dict[str, Any]]:
    times = session.memory.chatter.times
    return [
        {"time": round(float(times[step]), 6), "step": step.name.lower()}
        for step in BackOff
        if times[step]
    ]


def chatter_notices(session: Session) -> list[str]:
    gain = "the vendor's" if tuple(session.constants.fallback_gain) == VENDOR_GAIN else "its linear"
    steps = {
        "raised_floor": "raised the norm's floor to 1",
        "speed_filter": f"changed to the speed filter and {gain} gain",
    }
    return [
        f"The voltage chattered, so at {each['time']:.1f} s {session.controller.name} "
        f"{steps[each['step']]}. Either the Qube is far from its model, so run qube-homog "
        "calibrate, or the design's gain is too high."
        for each in back_offs(session)
    ]


def _idle_path(session: Session) -> list[str]:
    """Tell of a path that moves only while the arm cannot follow it."""
    memory = session.memory
    if not (session.path and memory.first_catch):
        return []
    angles, step = session.path.rows[:, 0], session.path.step
    begins = memory.first_catch - memory.task_start + session.task.module.fade_in
    followed = angles[int(begins / step) :]
    if len(followed) and np.ptp(followed) < COUNT < np.ptp(angles):
        return [
            "The reference stopped moving before the pendulum was balanced, so the arm did not "
            "follow it. Its time counts from the start of the swing-up: let it begin at 5 s."
        ]
    return []


def _counted_events(session: Session, lost: int) -> list[str]:
    memory = session.memory
    passed_tests = memory.guards.probes * (memory.cause != Cause.FROZEN_COUNTS)
    counted = {
        "Samples missed: {count}. The estimator predicted over them.": session.loop.missed,
        "Samples lost from the log: {count}.": lost,
        "A counter jumped or rolled over {times}. This had no effect.": memory.false_jumps,
        "Nothing moved for a while, so the encoders were tested {times} with a small voltage. "
        "This is normal.": passed_tests,
        "The pendulum fell {times}.": memory.falls,
    }
    return [
        text.format(count=count, times="once" if count == 1 else f"{count} times")
        for text, count in counted.items()
        if count
    ]


def _notices(session: Session, lost: int) -> list[str]:
    memory = session.memory
    notices = _counted_events(session, lost)
    if memory.startup.verdict == Cause.NOT_HANGING and memory.task_start:
        notices.append("The pendulum did not hang at the start, so start-up was repeated.")
    elif memory.startup.swinging and memory.startup.has_arm_zero and session.task.module != DISC:
        notices.append(
            "The pendulum swung at the start; its zero was set once the swing was small."
        )
    if abs(zero_error := memory.estimate[5] / COUNT) > 2 and not memory.chatter.step:
        effect = "the estimator corrected for it"
        feedback = session.settings.feedback
        is_observed = session.constants.stepped["zero_place"] and feedback == Feedback.FUNCTION
        if not (is_observed or session.constants.uses_kalman[feedback]):  # it only stood by
            effect = "the speed filter does not correct that, so the arm rests off its target"
        notices.append(f"The pendulum's zero was off by {zero_error:+.0f} counts; {effect}.")
    if memory.chatter.was_endured:
        is_kalman = session.controller.estimator.kind == "kalman" and not memory.chatter.step
        is_kalman &= session.task.module != DISC
        notices.append(
            f"The voltage of {session.controller.name} chattered, which heats the motor. Lower "
            f"the gain{', try --estimator filter,' * is_kalman} or run qube-homog calibrate."
        )
    if memory.cause == Cause.COMPLETED:
        notices += [
            f"The fault {name} had no effect: it was timed for {time:g} s, and the run ended at "
            f"{memory.time:.1f} s. Raise --duration."
            for name, time in session.timed_faults
            if time > memory.time
        ]
    if memory.cause == Cause.COMPLETED and memory.move["size"]:
        notices.append(
            f"The move is not over: it needs {memory.move.ends_at - memory.time:.1f} s more. "
            "Raise --duration."
        )
    if memory.response.is_spoilt and not session.settings.reference_offset:
        notices.append(
            f"The {session.task.reference.waveform.name.lower()} has no settling time, since the "
            "pendulum was not balanced all the time after it."
        )
    return notices + _idle_path(session) + chatter_notices(session) + slowness_notices(session)


def _steady(session: Session) -> dict[str, Any] | None:
    if session.memory.mode != Mode.BALANCE:
        return None
    changes = [each["time"] for each in (*session.switches, *back_offs(session))]
    if session.task.module == DISC and session.memory.response.length:
        changes.append(session.memory.task_start + session.task.reference.start)
    since = max([float(session.memory.mode_start), *changes])
    measures = steady_state(session.recorder.tail, since)
    name = session.law_in_force + ", backed off" * bool(session.memory.chatter.step)
    return measures and {"controller": name, **measures}


def _response(session: Session) -> dict[str, Any] | None:
    """Return the figures of a step or a move. It has settled if it ends with 1 s in its band."""
    response, size = session.memory.response, session.task.reference.amplitude
    if response.is_spoilt or not (response.length and size):
        return None
    has_settled = response.length - response.last_outside >= 1.0
    return {
        "size": size,
        "band": SETTLING_BAND,
        "settling_time": round(float(response.last_outside), 6) if has_settled else None,
        "overshoot": float(response.overshoot) / abs(size),
        "peak_voltage": float(response.peak_voltage),
        "final_error": float(response.final_error),
    }


def _never_balanced(session: Session) -> bool:
    """Tell whether the run was never steady. A short time between two falls does not count."""
    memory = session.memory
    if memory.longest_balance >= SETTLING_TIME or session.task.module == DISC:
        return False
    is_brief = memory.falls and memory.time - memory.mode_start < SETTLING_TIME
    return session.task.activity == Activity.BALANCE and bool(is_brief or not _steady(session))


def conclude(session: Session, signal_number: int) -> Ending:
    """Complete `session.record`, and return its ending."""
    loop, memory = session.loop, session.memory
    lost = int(loop.ticks) - session.recorder.rows_saved
    found = diagnose(session, lost)
    session.failure = found.failure
    result = ending(
        found.cause,
        found.detail,
        signal_number,
        session.device.shutdown_problems,
        found.cure,
        session.task.module,
    )
    if found.cause == Cause.COMPLETED and not result.exit_code and _never_balanced(session):
        result = result._replace(message="The run completed, but it did not balance.")
    session.notices += _notices(session, lost)
    caught, start = float(memory.first_catch) or None, float(memory.task_start)
    caught = None if session.task.module == DISC else caught
    session.record.update(
        ended=result._asdict(),
        notices=session.notices,
        steady=_steady(session),
        response=_response(session),
        events={
            "homed": bool(session.task.home and memory.task_start),
            "swing_up_start": start or None,
            "upright_after": caught and round(caught - start, 3),
            "upright_at": caught and round(caught, 6),
            "switches": session.switches,
            "backed_off": back_offs(session),
            "falls": int(memory.falls),
            "did_not_balance": _never_balanced(session),
            "probes": int(memory.guards.probes),
            "estimated_zero_error": float(memory.estimate[5]),
        },
        timing={
            "real_time": session.device.real_time,
            "priority": session.priority,
            "watchdog": session.device.has_watchdog,
            "ticks": int(loop.ticks),
            "missed_samples": int(loop.missed),
            "lost_rows": lost,
            "compute_us": percentiles(loop.compute),
            "period_us": percentiles(loop.period),
            "controller": own_timing(session),
        },
    )
    return result
