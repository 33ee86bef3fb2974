"""What run.json says about a session, before it has run and after."""

from typing import Any

from qube_homog._base.errors import optional, spelled
from qube_homog.core.modes import Activity, Cause, Mode
from qube_homog.core.part import FinishedRun, Report
from qube_homog.core.qube import COUNT
from qube_homog.parts.estimators.speed_filter import SpeedFilter
from qube_homog.parts.guards.chatter import ChatterGuard
from qube_homog.plants.design_file import design_document
from qube_homog.runtime.diagnosis import diagnose, own_timing, slowness_notices
from qube_homog.runtime.endings import Ending, ending
from qube_homog.runtime.loop import percentiles
from qube_homog.runtime.measures import SETTLING_TIME, steady_state
from qube_homog.runtime.session import Session


def introduce(session: Session) -> dict[str, Any]:
    controller = session.controller
    settings = {
        **session.task.summary(session.plant),
        "loop_rate": round(1 / session.period, 9),
        "controller": controller.name,
        "gain": controller.gain,
        "estimator": controller.estimator_settings,
        "estimator_name": controller.estimator.name,
        "swing_up": controller.swing_up_name,
        "controller_rate": controller.rate,
        "has_ellipsoid": controller.has_ellipsoid,
        "signals": session.layout.signals,
        **session.context.get("settings", {}),
    }
    if session.task.voltage:  # no law runs, so none is named
        settings |= {"controller": "open loop", "gain": None, "has_ellipsoid": False}
        settings |= {"estimator_name": "none", "swing_up": None}
    design = None if session.task.voltage else controller.design
    return {
        "board": session.device.board,
        **session.context,
        "settings": settings,
        "design": design and design_document(design),
        "calibration": controller.calibration,
    }


def _notices(session: Session, report: Report, lost: int) -> list[str]:
    bus, own = session.bus, Report()
    own.count("Samples missed: {count}. The estimator predicted over them.", session.loop.missed)
    own.count("Samples lost from the log: {count}.", lost)
    notices = own.notices + report.notices
    zero_error = report.events["estimated_zero_error"] / COUNT
    if abs(zero_error) > 2 and not report.events["backed_off"]:
        effect = "the estimator corrected for it"
        if isinstance(session.in_force.estimator, SpeedFilter):  # the other only stood by
            effect = "the speed filter does not correct that, so the arm rests off its target"
        notices.append(f"The pendulum's zero was off by {zero_error:+.0f} counts; {effect}.")
    notices += [
        f"The fault {name} had no effect: it was timed for {time:g} s, and the run ended at "
        f"{bus.time:.1f} s. Raise --duration."
        for name, time in session.timed_faults
        if time > bus.time and bus.cause == Cause.COMPLETED
    ]
    return notices + slowness_notices(session)


def _steady(session: Session, report: Report) -> dict[str, Any] | None:
    if session.bus.mode != Mode.BALANCE:
        return None
    switches = [each["time"] for each in session.switches]
    since = max(float(session.bus.mode_start), report.steady_from, *switches)
    measures = steady_state(session.recorder.digest.tail, since, session.plant.signals)
    name = session.in_force.name + ", backed off" * bool(report.events["backed_off"])
    return measures and {"controller": name, **measures}


def _never_balanced(session: Session, report: Report, is_steady: bool) -> bool:
    """Tell whether the run was never steady. A short time between two falls does not count."""
    bus = session.bus
    if report.longest_balance >= SETTLING_TIME or not session.plant.swings_up:
        return False
    is_brief = bus.falls and bus.time - bus.mode_start < SETTLING_TIME
    return session.task.activity == Activity.BALANCE and bool(is_brief or not is_steady)


def conclude(session: Session, signal_number: int, is_judged: bool) -> Ending:
    """Complete `session.record`, and return its ending."""
    loop, report = session.loop, session.step.report()
    report.upsets["a missed sample"] = loop.last_missed
    report.events = {
        "homed": False,
        "swing_up_start": float(session.bus.task_start) or None,
        "upright_after": None,
        "upright_at": None,
        "switches": session.switches,
        "backed_off": [],
        "falls": int(session.bus.falls),
        "probes": 0,
        "estimated_zero_error": 0.0,
    } | report.events
    lost, steady = int(loop.steps) - session.recorder.rows_saved, _steady(session, report)
    report.events["did_not_balance"] = _never_balanced(session, report, bool(steady))
    cause, detail, cure, session.failure, role = diagnose(session, report, lost)
    problems = session.device.shutdown_problems
    result = ending(cause, detail, signal_number, problems, cure, session.plant.endings)
    result = result._replace(message=result.message.replace("Your controller", f"Your {role}", 1))
    if cause == Cause.COMPLETED and not result.exit_code and report.events["did_not_balance"]:
        result = result._replace(message="The run completed, but it did not balance.")
    session.notices[:] = map(spelled, session.notices + _notices(session, report, lost))
    session.record.update(
        ended=result._asdict(),
        notices=session.notices,
        steady=steady,
        response=report.response,
        events=report.events,
        timing={
            "real_time": session.device.real_time,
            "priority": session.priority,
            "watchdog": session.device.has_watchdog,
            "ticks": int(loop.steps),
            "missed_samples": int(loop.missed),
            "lost_rows": lost,
            "compute_us": percentiles(loop.compute),
            "period_us": percentiles(loop.period),
            "controller": own_timing(session),
        },
    )
    if is_judged and session.task.activity == Activity.BALANCE:
        tail = session.recorder.digest.tail
        run = FinishedRun(
            session.controller, session.task, session.step, report, session.record, tail
        )
        with optional("Checking the run against its bounds", session.notices):
            if bounds := session.plant.judge(run, session.notices):
                session.record["loop_bounds"] = bounds
    return result


def backing_off(session: Session) -> list[str]:
    """Return the notices on each retreat from chatter so far."""
    report = session.step.report(ChatterGuard)
    return report.notices[: len(report.events.get("backed_off", ()))]
