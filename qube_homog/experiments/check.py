"""The first thing to run on a new PC: each part of the rig passes, or gets a cure."""

import importlib.metadata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qube_homog._base.documents import to_json
from qube_homog._base.errors import DeviceError, MissingDependencyError, optional
from qube_homog._base.files import write_file
from qube_homog.control.task import Task
from qube_homog.core.modes import Activity
from qube_homog.devices.sdk import find_wheels
from qube_homog.parts.startup import pulses_of
from qube_homog.plants.factory import make_controller
from qube_homog.rig.backends import Rig
from qube_homog.rig.preparing import prepare
from qube_homog.runtime.folder import choose_folder, describe_platform
from qube_homog.runtime.measures import spread_in_us
from qube_homog.runtime.session import Session
from qube_homog.runtime.signals import SignalTrap

Runner = Callable[[Session, Path], dict[str, Any]]
REPORT = "check.json"
_RATES = (1000, 750, 500, 400, 250)
_BUSIEST_SHARE = 0.9  # of a period
STEPS = ("sdk", "board", "watchdog", "encoders", "signs", "rate")
_SIGN_CAUSES = ("motor_sign", "encoder_sign", "encoders_swapped")
_SOFTWARE = {
    "mock": "none is needed for the mock",
    "quanser": "quanser-api loads",
    "serial": "pyserial loads",
}


class Finding(NamedTuple):
    """The outcome of one step: pass, warn, fail or skipped."""

    status: str
    detail: str
    exit_code: int = 0


def _rate(session: Session, delay_margin: float, report: dict[str, Any]) -> Finding:
    loop, timing, period = session.loop, session.record["timing"], session.period
    rate = (loop.steps - 1) / (loop.last_arrival - loop.first_arrival)
    if session.device.lockstep:
        return Finding("pass", f"the twin runs in lockstep, at {rate * period:.2g} times real time")
    late = timing["period_us"]["p99"] * 1e-6 - period
    is_off, misses = abs(rate * period - 1) > 0.1, loop.missed > 0.01 * loop.steps
    if is_off or misses:
        slower = [each for each in _RATES if each < min(1.05 * rate, 0.99 / period)]
        report["recommended_rate"] = min(
            report["recommended_rate"], max(slower, default=_RATES[-1])
        )
    detail = (
        f"{rate:.1f} Hz, {loop.missed} samples missed, 99th-percentile period "
        f"{timing['period_us']['p99']:.0f} us, priority {timing['priority']}. "
        f"Recommended: --loop-rate {report['recommended_rate']}."
    )
    cure = "Close other programs, use a USB port without a hub, and turn off power saving."
    if session.device.measured_delay is not None:
        cure = f"The board's USB serial chip may be the limit; see docs/bridge.md. {cure}"
    if is_off:
        return Finding("fail", f"{detail} {cure}", 3)
    if misses or late > delay_margin / 2 or report["recommended_rate"] < 0.99 / period:
        return Finding("warn", f"{detail} {cure}")
    return Finding("pass", detail)


def _findings(rig: Rig, folder: Path, run: Runner, report: dict[str, Any]) -> Iterator[Finding]:
    """Yield one finding for each of `STEPS`, until one fails, and add the details to `report`."""
    controller = make_controller(module=rig.module)
    margin = controller.delay_margin(rig.period)
    try:
        device = rig.device(controller.calibration, [margin])
    except MissingDependencyError as error:
        yield Finding("fail", str(error), 2)
        return
    report["profile"] = device.profile
    yield Finding("pass", _SOFTWARE[rig.backend])

    try:
        with SignalTrap() as trap:
            device.open(rig.period)
            try:
                watchdog_works = device.watchdog_works()
                busy = 0.0 if device.lockstep else device.time_calls()
            finally:
                device.stop()
                device.close()
    except DeviceError as error:
        yield Finding("fail", str(error), 3)
        return
    report["calls_us"] = {name: spread_in_us(times) for name, times in device.call_times.items()}
    fitting = [each for each in _RATES if busy * each <= _BUSIEST_SHARE]
    report["recommended_rate"] = max(fitting, default=_RATES[-1])
    if trap.number:
        yield Finding("fail", "Interrupted.", 128 + trap.number)
        return
    yield Finding("pass", f"{device.board} opens")
    if device.lockstep:
        yield Finding("skipped", "a virtual twin needs none")
    elif watchdog_works:
        yield Finding("pass", "it expires if the PC stops sending")
    else:
        cure = "Update the SDK, or keep the power switch within reach."
        yield Finding("warn", f"It is absent: a killed run would leave the motor driven. {cure}")

    session = prepare(rig, controller, Task(2.0, Activity.REST, allowed_delay=margin))
    try:
        result = run(session, folder)
    except DeviceError as error:
        yield Finding("fail", str(error), 3)
        return
    report.update(timing=result["timing"], notices=result["notices"])
    ended = result["ended"]
    failure = Finding("fail", ended["message"], ended["exit_code"])
    if not (session.bus.task_start or ended["cause"] in _SIGN_CAUSES):
        yield failure
        return
    arm, pendulum = abs(pulses_of(session.step).response)
    has_pendulum = len(rig.module.channels) > 1
    more = f" and the pendulum {pendulum:.0f}" * has_pendulum
    yield Finding("pass", f"a 2 V pulse moved the {rig.module.part} {arm:.0f} counts{more}")
    if ended["cause"] in _SIGN_CAUSES:
        yield failure
        return
    encoders = "both encoders" if has_pendulum else "the encoder"
    yield Finding("pass", f"the motor and {encoders} agree with the model")
    yield failure if ended["exit_code"] else _rate(session, margin, report)


def _describe_sdk() -> dict[str, Any]:
    packages = {each.name or "": each.version for each in importlib.metadata.distributions()}
    return {
        "wheels": find_wheels(),
        "installed": {
            n: v for n, v in packages.items() if n.lower().startswith(("quanser", "cffi"))
        },
    }


def check_rig(rig: Rig, out: Path | None, run: Runner) -> dict[str, Any]:
    """Test the rig, and write all that a bug report needs into one file."""
    folder = choose_folder(out, "check", REPORT)
    details: dict[str, Any] = dict.fromkeys(("recommended_rate", "timing"))
    details |= {"calls_us": {}, "notices": []}
    found = list(_findings(rig, folder, run, details))
    found += [Finding("skipped", "")] * (len(STEPS) - len(found))
    report = {
        "format": "qube-homog check",
        "version": 1,
        "backend": rig.backend,
        "module": rig.module.name,
        "loop_rate": rig.loop_rate,
        "checks": [
            {"name": name, "status": each.status, "detail": each.detail}
            for name, each in zip(STEPS, found, strict=True)
        ],
        "exit_code": max(each.exit_code for each in found),
        **details,
        "versions": describe_platform(),
        "sdk": _describe_sdk(),
    }
    with optional("Writing the report", report["notices"]):
        write_file(folder / REPORT, to_json(report))
        report["file"] = folder / REPORT
    return report
