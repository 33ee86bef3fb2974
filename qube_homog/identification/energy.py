"""Telling from its energy whether something drove a Qube that the log does not show."""

import numpy as np

from qube_homog.identification.regression import FittedLog
from qube_homog.plants.pendulum.parameters import Parameters

_SPAN, _SMOOTHING = 1.0, 0.15  # s
_LEAST_LOSS = 0.2  # of the prior's; a Qube whose amplifier is off has little damping
_STRONGEST_MOTOR = 2.2  # times the prior's
_SLOWEST_ARM = 0.1  # rad/s
_DRIVEN_SHARE = 0.3  # of the motion; pushes by hand take less


def has_hidden_drive(record: FittedLog, prior: Parameters) -> bool:
    """Tell whether the energy often grows or holds, beyond what the logged input can supply."""
    data = record.equations
    theta, alpha, arm, pendulum, volts = (
        np.interp(data.row_time, data.time, each)
        for each in (data.theta, data.alpha, data.arm_speed, data.pendulum_speed, data.voltage)
    )
    energy = (
        (prior.arm_inertia + prior.pendulum_inertia * np.sin(alpha) ** 2) * arm**2 / 2
        - prior.coupling * np.cos(alpha) * arm * pendulum
        + prior.pendulum_inertia * pendulum**2 / 2
        + prior.gravity_torque * np.cos(alpha)
        + prior.cable_stiffness * (theta - np.median(theta)) ** 2 / 2
    )
    step = float(data.row_time[1] - data.row_time[0])
    travel = np.abs(arm) * step
    torque = _LEAST_LOSS * (prior.arm_damping * np.abs(arm) + prior.arm_friction)
    torque -= _STRONGEST_MOTOR * prior.torque_per_volt * np.abs(volts)
    unexplained = data.widen(energy + np.cumsum(torque * travel), _SMOOTHING)
    lag = min(round(_SPAN / step), len(energy) // 2)
    way = np.cumsum(travel)[lag:] - np.cumsum(travel)[:-lag]
    moves = way > _SLOWEST_ARM * lag * step
    grows = unexplained[lag:] > unexplained[:-lag]
    return bool((moves & grows).sum() > _DRIVEN_SHARE * moves.sum())
