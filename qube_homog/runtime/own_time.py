"""How long a user's function took, and what delay its own rate added."""

from typing import Any

from qube_homog.parts.laws.function import Calls, Function
from qube_homog.runtime.session import Session

# A simulation shares its core, so a rare long call may be another program's doing.
_SHARE_OF_CALLS, _SHARE_OF_TIME, _LONGEST_HICCUP = 0.005, 0.01, 0.05


def own_timing(session: Session) -> dict[str, Any] | None:
    """Return the figures of a function, or of any controller with a rate of its own, in seconds."""
    held, calls = session.step.setting.law_period, session.step.find(Function)
    calls = Calls.new() if calls is None else calls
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


def slowness_notices(session: Session) -> list[str]:
    own, name = own_timing(session), session.controller.name
    if not (own and own["mean_time"]):
        return []
    period, is_paced, has_rate = own["period"], session.loop.paced, session.controller.rate
    is_systematic = (
        own["overruns"] > max(_SHARE_OF_CALLS * own["calls"], 2)
        or session.step[Function].excess > _SHARE_OF_TIME * own["calls"] * period
        or own["worst_time"] > period + _LONGEST_HICCUP
    )
    if own["overruns"] and (is_paced or is_systematic):
        effect = "" if is_paced else " The simulation waited for it, and a real Qube will not."
        return [
            f"The controller {name} is too slow: {own['overruns']} of {own['calls']} calls took "
            f"longer than its period of {1e3 * period:.3g} ms, up to {1e3 * own['worst_time']:.3g} "
            f"ms.{effect} Make it faster, or {'lower' if has_rate else 'set'} --controller-rate."
        ]
    if has_rate and not is_paced and own["mean_time"] > session.period:
        return [
            f"The controller {name} needs {1e3 * own['mean_time']:.3g} ms a call. In real time its "
            "voltage comes that late, which this simulation leaves out. Try it with --realtime."
        ]
    return []
