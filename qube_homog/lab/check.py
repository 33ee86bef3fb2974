"""The first thing to run on a new PC: each part of the rig passes, or gets a cure."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qube_homog._base.errors import DeviceError, MissingDependencyError
from qube_homog.control.state import Task
from qube_homog.lab.rig import Rig, contender
from qube_homog.lab.run import Experiment, run_and_plot
from qube_homog.plant.parameters import PERIOD
from qube_homog.runtime.folder import choose_folder
from qube_homog.runtime.plan import Settings
from qube_homog.runtime.session import Session, Watcher
from qube_homog.runtime.signals import SignalTrap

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


def _rate(session: Session, delay_margin: float) -> Finding:
    loop, timing = session.loop, session.record["timing"]
    rate = (loop.ticks - 1) / (loop.last_arrival - loop.first_arrival)
    late = timing["period_us"]["p99"] * 1e-6 - PERIOD
    detail = (
        f"{rate:.1f} Hz, {loop.missed} samples missed, 99th-percentile period "
        f"{timing['period_us']['p99']:.0f} us, priority {timing['priority']}."
    )
    cure = "Close other programs, use a USB port without a hub, and turn off power saving."
    if abs(rate * PERIOD - 1) > 0.1:
        return Finding("fail", f"{detail} {cure}", 3)
    if loop.missed > 0.01 * loop.ticks or late > delay_margin / 2:
        return Finding("warn", f"{detail} {cure}")
    return Finding("pass", detail)


def _findings(rig: Rig, out: Path | None, watchers: Sequence[Watcher]) -> Iterator[Finding]:
    """Yield one finding for each of `STEPS`, until one fails."""
    experiment = Experiment.load(rig, None, None)
    entrant = contender("homogeneous", experiment.design, experiment.setup)
    folder = choose_folder(out, "check")
    try:
        device = rig.device(experiment.setup.calibration, 0, entrant.delay_margin)
    except MissingDependencyError as error:
        yield Finding("fail", str(error), 2)
        return
    yield Finding("pass", _SOFTWARE[rig.backend])

    try:
        with SignalTrap() as trap:
            device.open()
            try:
                watchdog_works = device.watchdog_works()
            finally:
                device.stop()
                device.close()
    except DeviceError as error:
        yield Finding("fail", str(error), 3)
        return
    if trap.number:
        yield Finding("fail", "Interrupted.", 128 + trap.number)
        return
    yield Finding("pass", f"{device.board} opens")
    if watchdog_works:
        yield Finding("pass", "it expires when the PC falls silent")
    else:
        cure = "Update the SDK, or keep the power switch within reach."
        yield Finding("warn", f"It is absent: a killed run would leave the motor driven. {cure}")

    session = experiment.prepare(entrant, Settings(duration=2.0, task=Task.REST), 0)
    ended = run_and_plot(session, folder, watchers)["ended"]
    failure = Finding("fail", ended["message"], ended["exit_code"])
    if not (session.memory.task_start or ended["cause"] in _SIGN_CAUSES):
        yield failure
        return
    arm, pendulum = abs(session.memory.startup.response)
    yield Finding(
        "pass", f"a 2 V pulse moved the arm {arm:.0f} counts and the pendulum {pendulum:.0f}"
    )
    if ended["cause"] in _SIGN_CAUSES:
        yield failure
        return
    yield Finding("pass", "the motor and both encoders agree with the model")
    yield failure if ended["exit_code"] else _rate(session, entrant.delay_margin)


def check_rig(rig: Rig, out: Path | None, watchers: Sequence[Watcher]) -> dict[str, Any]:
    found = list(_findings(rig, out, watchers))
    found += [Finding("skipped", "")] * (len(STEPS) - len(found))
    return {
        "backend": rig.backend,
        "checks": [
            {"name": name, "status": each.status, "detail": each.detail}
            for name, each in zip(STEPS, found, strict=True)
        ],
        "exit_code": max(each.exit_code for each in found),
    }
