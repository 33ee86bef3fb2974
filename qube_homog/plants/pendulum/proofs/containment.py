"""Whether a run stayed within the bounds that are proved for its loop."""

import math
from typing import Any

import numpy as np

from qube_homog.control.controller import QubeController
from qube_homog.core.modes import Waveform
from qube_homog.core.part import FinishedRun
from qube_homog.core.qube import COUNT, VOLTAGE_LIMIT
from qube_homog.parts.estimators.kalman import Kalman
from qube_homog.plants.pendulum.proofs.filter_error import ASSUMED_ZERO_ERROR
from qube_homog.plants.pendulum.proofs.loop_bounds import SIGNALS, loop_bounds
from qube_homog.plants.pendulum.proofs.wider_bounds import on_real_qubes

_SHORTEST_WINDOW = 0.5  # s
_KEYS = (*SIGNALS, "reason", "outline", "inside", "since", "peaks", "zero")
_known: dict[Any, dict[str, Any]] = {}


def _bounds(own: QubeController, period: float) -> dict[str, Any]:
    """Return the loop's bounds, which a sweep over seeds or plants needs again and again."""
    model = own.calibration.model_dump_json()
    key = own.law, own.norm, own.rate, own.estimator, model, period
    if (bounds := _known.get(key)) is None:
        if len(_known) > 32:
            _known.clear()
        bounds = _known[key] = loop_bounds(own, period)
    return bounds


def _quiet_from(run: FinishedRun) -> float:
    """Return from when any Kalman filter has been free of knocks, after the last catch."""
    is_kalman = isinstance(run.controller.estimator, Kalman)
    return run.step[Kalman].first_quiet if is_kalman else run.step.bus.mode_start


def _settled_from(run: FinishedRun, waits: dict[str, float]) -> tuple[float, str]:
    """Return from when the proof applies, and the event that it has to wait for."""
    bus, reference, upsets = run.step.bus, run.task.reference, dict(run.report.upsets)
    times = {"the catch": _quiet_from(run) + waits["later catch" if bus.falls else "first catch"]}
    step_at = bus.task_start + reference.start
    if reference.waveform == Waveform.STEP and step_at < bus.time + bus.period:
        upsets["the step"] = step_at
    times |= {event: time + waits["upset"] for event, time in upsets.items() if time}
    return max((float(time), event) for event, time in times.items())


def _not_judged(run: FinishedRun, largest_reference: float) -> str | None:
    task, record = run.task, run.record
    if record["settings"]["disturbance"]:
        return "a disturbance was added, which they do not cover"
    if any(task.noise):
        return "noise was added, which they do not cover"
    if task.voltage_limit < VOLTAGE_LIMIT:
        return f"they are proved for a limit of {VOLTAGE_LIMIT:g} V"
    if not record["steady"]:
        return "the run did not end in steady balancing"
    if record["events"]["switches"]:
        return "the controller was switched"
    is_moving = task.reference.waveform in (Waveform.SQUARE, Waveform.SINE, Waveform.PATH)
    if is_moving or run.step.bus.shift:
        return "the reference moves"
    if abs(task.reference.amplitude) > largest_reference:
        return f"the proof covers references within {largest_reference:.2f} rad"
    if math.isinf(_quiet_from(run)):
        return "the Kalman filter's innovation never stayed below its knock threshold"
    return None


def containment(run: FinishedRun, notices: list[str]) -> dict[str, Any]:
    """Return the bounds, and `inside` for the run's steady window, or why it is `not_judged`."""
    controller, record = run.controller, run.record
    if record["events"]["backed_off"]:
        nothing = dict.fromkeys(_KEYS)
        nothing["reason"] = "the loop chattered, and the controller backed off"
        return nothing | {"real_qubes": {name: nothing[name] for name in (*SIGNALS, "reason")}}
    bounds = _bounds(controller, run.step.setting.period)
    result = {name: bounds.get(name) for name in _KEYS}
    result["real_qubes"] = on_real_qubes(controller, run.step.setting.period, quick=True)
    if result["reason"]:
        return result
    if reason := _not_judged(run, bounds["largest_reference"]):
        return result | {"not_judged": reason}
    since, event = _settled_from(run, bounds["waiting_times"])
    if since > run.step.bus.time - _SHORTEST_WINDOW:
        long = f"until {since:.1f} s" if since < math.inf else "very long"
        return result | {"not_judged": f"after {event} the loop may need {long} to settle"}
    since, tail = max(since, record["steady"]["window"][0]), run.tail
    theta, alpha, voltage, reference = (
        tail[name][tail["time"] >= since] for name in (*SIGNALS, "reference")
    )
    # The pendulum's true zero is not known, so it is put where it favours the run most. The bounds
    # are on the true angles, and a measured one may be half a count further out.
    zero = float(np.clip((alpha.min() + alpha.max()) / 2, -ASSUMED_ZERO_ERROR, ASSUMED_ZERO_ERROR))
    errors = theta - reference, alpha - zero, voltage
    peaks = {name: float(np.abs(each).max()) for name, each in zip(SIGNALS, errors, strict=True)}
    slack = {"theta": COUNT / 2, "alpha": COUNT / 2, "voltage": 0.0}
    inside = all(peaks[name] <= bounds[name] + slack[name] for name in SIGNALS)
    if not inside:
        cure = "Run qube-homog calibrate on it."
        if record["simulated"]:
            cure = "The simulated plant or a fault is not what the controller assumes."
        notices.append(
            "The run left its proven bounds, so an assumption is wrong: the model, the friction, "
            f"the pendulum's zero, that nothing touched the Qube, or that it settles. {cure}"
        )
    return result | {"inside": inside, "since": since, "peaks": peaks, "zero": zero}
