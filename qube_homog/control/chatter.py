"""Noticing that the loop chatters, as it does when the Kalman filter's model is far off."""

from qube_homog._base.jit import Record, inlined
from qube_homog.control.modes import BackOff

# Chatter is a voltage whose part above 150 rad/s stays large. Real Qubes under this loop hold
# 0.1 V there, and the recordings that are driven by random signals 0.22 V.
CHATTER_VOLTAGE = 0.6  # RMS
CHATTER_TIME = 0.9  # s; a catch or a knock rings for less
_RINGING_TIME = 0.15  # s after a jump of the reference
_SMOOTHING = 25.0  # rad/s


@inlined
def watch_for_chatter(constants: Record, memory: Record, dt: float, may_back_off: bool) -> None:
    """Take in the last voltage, and back off one step each time that chatter has lasted."""
    state = memory.chatter
    feedback = memory.voltage - state.feedforward
    fast = constants.sampling.quick_keep * (feedback - state.slow_voltage)
    state.slow_voltage = feedback - fast
    state.power += min(_SMOOTHING * dt, 1.0) * (fast * fast - state.power)
    if state.power < CHATTER_VOLTAGE**2:
        state.quiet_at = memory.time
    elif memory.time - state.jumped_at < _RINGING_TIME:  # the reference asked for it
        state.quiet_at += dt
    elif memory.time - max(state.quiet_at, memory.mode_start) > CHATTER_TIME:
        if not may_back_off:
            state.was_endured = True
            return
        can_raise = constants.has_floor_to_raise and state.step == BackOff.NONE
        state.step = BackOff.RAISED_FLOOR.value if can_raise else BackOff.SPEED_FILTER.value
        state.times[state.step] = state.quiet_at = memory.time
