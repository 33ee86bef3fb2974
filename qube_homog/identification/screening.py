"""Leaving out what a hand or a stop did to a log, and refusing a log that stays unexplained."""

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.errors import InputError
from qube_homog.identification.regression import CLEARANCE, Estimate, FittedLog, converge
from qube_homog.plants.pendulum.parameters import Parameters

_LARGEST_RESIDUAL = 0.3
_LARGEST_BURST = 4.0  # times the expected error
_HANDLING_TIME = 1.5  # s at either end of a log in which a hand may touch
_MOST_PASSES, _LEAST_LEFT = 12, 0.6


def _residual(records: list[FittedLog], estimate: Estimate, joint: str) -> float:
    squares = np.zeros(2)
    for each, (misfit, regression), gain in zip(
        records, estimate.misfits[joint], estimate.gains, strict=True
    ):
        rows = each.untouched & getattr(each.equations, f"{joint}_rows")
        # Under a steady drive the pendulum's torque alone can be small, so the motor's counts too.
        drive = gain * regression.terms.get("torque_per_volt", regression.terms.get("own_gain", 0))
        squares += (misfit[rows] ** 2).sum(), (regression.target**2 + drive**2)[rows].sum()
    return float(np.sqrt(squares[0] / squares[1])) if squares[1] else 0.0


def _bursts(each: FittedLog, index: int, estimate: Estimate) -> Array:
    """Return each row's local residual, as a multiple of the expected error."""
    sizes = [
        each.equations.level(misfit * each.valid, 0.1) / regression.error
        for misfit, regression in (estimate.misfits[joint][index] for joint in ("pendulum", "arm"))
    ]
    sizes = sizes[: 1 + each.has_arm]
    # A limit cycle across one count is not noise that averages out, so it is allowed more.
    return np.asarray(np.max(sizes, axis=0) / (1 + each.quiet))


def require_explained(records: list[FittedLog], estimate: Estimate) -> dict[str, float]:
    residuals = {joint: _residual(records, estimate, joint) for joint in ("pendulum", "arm")}
    bursts = [_bursts(each, k, estimate) * each.untouched for k, each in enumerate(records)]
    worst = int(np.argmax([burst.max() for burst in bursts]))
    if max(residuals.values()) > _LARGEST_RESIDUAL or bursts[worst].max() > _LARGEST_BURST:
        record = records[worst]
        when = record.equations.row_time[bursts[worst].argmax()]
        why = (
            f"It is worst at {when:.2f} s, where a hand or a stop may have acted. Choose a part "
            "without them with --start and --end, and check the columns."
            if bursts[worst].max() > _LARGEST_BURST
            else "Check that the log holds the voltage that reached the motor. If so, friction "
            "and the encoders' steps hide the inertias: log faster motion."
        )
        raise InputError(
            f"The model cannot explain {record.log.path}: the residual is "
            f"{min(100 * residuals['pendulum'], 100):.0f} % for the pendulum"
            + f" and {min(100 * residuals['arm'], 100):.0f} % for the arm" * record.has_arm
            + f". {why}"
        )
    return residuals


def trim_handling(records: list[FittedLog], prior: Parameters, kept: set[str]) -> list[str]:
    """Leave out the ends of a log where the pendulum was lifted, let go or caught by hand."""
    notes = []
    for each in records:  # a first fit without the ends, which a hand would bias
        long_enough = each.age[-1] > 4 * _HANDLING_TIME
        inner = (each.age > _HANDLING_TIME) & (each.age < each.age[-1] - _HANDLING_TIME)
        moving = each.fitted & each.untouched & each.equations.pendulum_rows
        each.untouched &= inner | ~(long_enough & ((moving & inner).sum() > moving.sum() / 2))
    estimate = converge(records, prior, kept)
    for index, each in enumerate(records):
        touched = each.age[_bursts(each, index, estimate) > _LARGEST_BURST / 2]
        first = touched[touched < _HANDLING_TIME].max(initial=-np.inf) + CLEARANCE
        last = touched[touched > each.age[-1] - _HANDLING_TIME].min(initial=np.inf) - CLEARANCE
        each.untouched = each.valid & (each.age > first) & (each.age < last)
        for end, length in (("first", first), ("last", each.age[-1] - last)):
            if length > 0:
                notes.append(
                    f"{each.log.path.name}: the {end} {length:.1f} s seem to be disturbed by a "
                    "hand, and were left out."
                )
    return notes


def drop_interference(records: list[FittedLog], prior: Parameters, kept: set[str]) -> list[str]:
    """Leave out moments in which a hand or a stop acted, if most of each log remains."""
    whole = [each.untouched for each in records]
    for _ in range(_MOST_PASSES):
        estimate = converge(records, prior, kept)
        bursts = [_bursts(each, k, estimate) for k, each in enumerate(records)]
        worst = max((b * r.untouched).max() for b, r in zip(bursts, records, strict=True))
        if worst <= _LARGEST_BURST:
            break
        # The worst go first, since they bias the fit and make sound rows look disturbed too.
        for each, burst in zip(records, bursts, strict=True):
            core = each.untouched & (burst > max(_LARGEST_BURST, worst / 2))
            near = each.equations.widen(core.astype(float), CLEARANCE / 2) > 1e-3
            each.untouched = each.untouched & ~near
    notes = []
    for each, before in zip(records, whole, strict=True):
        moving = before & each.equations.pendulum_rows
        if (moving & each.untouched).sum() < _LEAST_LEFT * moving.sum():
            each.untouched = before  # it is disturbed throughout, and will be refused
        edges = np.flatnonzero(np.diff(before & ~each.untouched, prepend=False, append=False))
        spans = each.equations.row_time[edges.reshape(-1, 2) - [0, 1]]
        if len(spans):
            listed = ", ".join(f"{first:.1f} to {last:.1f} s" for first, last in spans[:12])
            notes.append(
                f"{each.log.name}: a hand or a stop seems to have acted, so the fit leaves out "
                f"{listed}{', and more' * (len(spans) > 12)} ({np.diff(spans).sum():.1f} s in all)."
            )
    return notes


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
