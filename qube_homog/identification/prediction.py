"""The fitted model's prediction of the blocks that the fit did not see."""

from typing import NamedTuple

import numpy as np

from qube_homog._base.arrays import Array
from qube_homog._base.jit import kernel
from qube_homog.identification.regression import BLOCK, FittedLog
from qube_homog.plants.pendulum.dynamics import advance, model_record
from qube_homog.plants.pendulum.parameters import Parameters

_MOST_BLOCKS = 60
_UPRIGHT_HORIZON = 0.125  # s; errors near the top grow tenfold in a quarter of a second


class Prediction(NamedTuple):
    """One held-out block. The angle arrays have the columns θ and α."""

    name: str
    time: Array
    measured: Array
    predicted: Array
    horizon: int  # samples between restarts from the measured state


@kernel
def _simulate(model: Parameters, x: Array, torques: Array, step: float, angles: Array) -> None:
    for k in range(len(torques)):
        angles[k, 0], angles[k, 1] = x[0], x[1]
        advance(model, x, torques[k], step)


def _predict_block(record: FittedLog, parameters: Parameters, rows: Array) -> Prediction:
    data = record.equations
    time = data.time[rows]
    zero_error = -record.offsets["pendulum"] / parameters.pendulum_frequency**2
    states = np.column_stack(
        [
            data.theta[rows],
            data.alpha[rows] - zero_error,
            data.arm_speed[rows],
            data.pendulum_speed[rows],
        ]
    )
    is_known = record.log.is_in_volts
    useful = data.useful_voltage(parameters.dead_band if is_known else record.dead_band)
    volts = np.interp(time - record.delay, data.time, useful) * data.is_driven
    torques = (parameters.torque_per_volt if is_known else record.gain) * volts - record.offsets[
        "arm"
    ]
    near_top = np.cos(states[:, 1]).max() > 0.5
    horizon = round(_UPRIGHT_HORIZON / data.step) if near_top else len(rows)
    predicted = np.empty((len(rows), 2))
    model = model_record(parameters)
    if record.arm_is_still:
        model.arm_friction = 1.0  # N m, which holds it
    for start in range(0, len(rows), horizon):
        piece = slice(start, start + horizon)
        _simulate(model, states[start].copy(), torques[piece], data.step, predicted[piece])
    return Prediction(record.log.name, time, states[:, :2], predicted, horizon)


def predict_held_out(records: list[FittedLog], parameters: Parameters) -> list[Prediction]:
    predictions = []
    for record in (each for each in records if each.has_arm or each.arm_is_still):
        data = record.equations
        starts = np.arange(2 * BLOCK, record.age[-1] - BLOCK / 2, 5 * BLOCK)
        for start in starts[:: len(starts) // _MOST_BLOCKS + 1]:
            inside = (record.age >= start) & (record.age < start + BLOCK)
            if record.untouched[inside].all() and data.pendulum_rows[inside].any():
                first, last = np.searchsorted(data.time, data.row_time[inside][[0, -1]])
                predictions.append(_predict_block(record, parameters, np.arange(first, last)))
    return predictions
