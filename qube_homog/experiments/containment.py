"""Whether a run stayed within the bounds that are proved for its loop."""

import functools
from typing import Any

import numpy as np

from qube_homog.control.state import Task, Waveform
from qube_homog.qube.controllers import QubeController
from qube_homog.qube.loop_bounds import loop_bounds
from qube_homog.qube.parameters import COUNT
from qube_homog.runtime.session import Session

_SETTLED_AFTER = 3.0  # s from a catch or a step
_SIGNALS = ("theta", "alpha", "voltage")


class _Keyed:
    """A controller that equals any other with the same law, estimator and model."""

    def __init__(self, controller: QubeController) -> None:
        self.controller = own = controller
        self._key = (own.law, own.feedback, own.gain, own.estimator, own.model.model_dump_json())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self._key == other._key


@functools.lru_cache(32)
def _bounds(keyed: _Keyed, period: float, is_stepped: bool) -> dict[str, Any]:
    found = loop_bounds(keyed.controller, period)
    return {name: found.get(name) for name in (*_SIGNALS, "reason", "outline")}


def _not_judged(session: Session) -> str | None:
    settings, record = session.settings, session.record
    if not record["steady"]:
        return "the run did not end in steady balancing"
    if record["events"]["switches"]:
        return "the controller was switched"
    is_moving = settings.reference.waveform in (Waveform.SQUARE, Waveform.SINE)
    if is_moving or session.live_settings.reference_offset:
        return "the reference moves"
    if settings.disturbance_amplitude or settings.upset_voltage:
        return "a disturbance was added"
    return None


def containment(session: Session) -> dict[str, Any]:
    """Return the bounds, and `inside` for the run's steady window, or why it is `not_judged`."""
    controller, record = session.controller, session.record
    if record["events"]["backed_off"]:
        nothing = dict.fromkeys((*_SIGNALS, "outline", "inside"))
        return {**nothing, "reason": "the loop chattered, and the controller backed off"}
    result: dict[str, Any] = {
        **_bounds(_Keyed(controller), session.period, controller.is_stepped),
        "inside": None,
    }
    if result["reason"]:
        return result
    if reason := _not_judged(session):
        return result | {"not_judged": reason}
    tail, reference = session.recorder.digest.tail, session.settings.reference
    since = max(record["steady"]["window"][0], session.memory.mode_start + _SETTLED_AFTER)
    if reference.waveform == Waveform.STEP:
        since = max(since, record["events"]["swing_up_start"] + reference.start + _SETTLED_AFTER)
    rows = tail["time"] >= since
    if not rows.any():
        return result | {"not_judged": "the loop had no time to settle"}
    # The bounds are on the true angles, and a measured one may be half a count further out.
    zero = record["events"]["estimated_zero_error"]
    errors = tail["theta"] - tail["reference"], tail["alpha"] - zero, tail["voltage"]
    peaks = {
        name: float(np.abs(each[rows]).max()) for name, each in zip(_SIGNALS, errors, strict=True)
    }
    slack = {"theta": COUNT / 2, "alpha": COUNT / 2, "voltage": 0.0}
    inside = all(peaks[name] <= result[name] + slack[name] for name in _SIGNALS)
    if not inside:
        cure = (
            "Run qube-homog calibrate on it."
            if not record["simulated"]
            else ("The simulated plant or a fault is not what the controller assumes.")
        )
        session.notices.append(
            "The run left its proven bounds, so an assumption is wrong: the model, the friction, "
            f"or that nothing touched the Qube. {cure}"
        )
    return result | {"inside": inside, "since": float(since), "peaks": peaks}


def judge(session: Session) -> None:
    if session.settings.task == Task.BALANCE:
        session.record["loop_bounds"] = containment(session)
