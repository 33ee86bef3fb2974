"""The Qube's state estimators as linear systems, and the delay margin of the loop through them."""

import functools
import math
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag, solve_discrete_are

from qube_homog._base.arrays import Array
from qube_homog._base.documents import Number, Schema
from qube_homog.design.sampling import delay_margin, zero_order_hold
from qube_homog.qube.parameters import COUNT, FILTER_BANDWIDTH, INPUT_HISTORY, PERIOD, Parameters

# Noise explains a surprise of a count or two. The rest of a larger one is taken for a knock.
USUAL_SURPRISE = 2 * COUNT
ZERO_LEARNS_WITHIN = 0.1  # rad from upright
LARGEST_ZERO_ERROR = 0.1
LARGEST_DISTURBANCE = 3.0  # V

_Noise = Annotated[Number, Field(ge=1e-6, le=1e3)]


class EstimatorSettings(Schema):
    """Which estimator runs, and the Kalman filter's noise densities, each per √s."""

    kind: Literal["kalman", "filter"] = "kalman"
    input_noise: _Noise = 0.01  # V s
    pendulum_noise: _Noise = 0.05  # rad/s
    disturbance_drift: _Noise = 0.3  # V
    zero_drift: _Noise = 1e-3  # rad
    friction_share: Annotated[Number, Field(ge=0, le=1.5)] = 0.0  # of the arm's, fed forward


class Kalman(NamedTuple):
    """A steady Kalman filter on z = (θ, α, θ′, α′, input disturbance, pendulum zero error).

    With v the past inputs, newest first: z⁺ = transition z + driving v, the angles correct z
    through `correction`, and the state when the next input arrives is ahead z + in_flight v.
    """

    transition: Array
    driving: Array
    correction: Array
    ahead: Array
    in_flight: Array


MEASURED = np.array([[1.0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 1]])


def input_response(A: Array, B: Array, delay: float, period: float, horizon: float) -> Array:
    """Return what each past input adds to the state over `horizon`, with the first one due now."""
    response = np.zeros((len(A), INPUT_HISTORY))
    for age in range(INPUT_HISTORY):
        arrives = delay - age * period
        start, end = max(arrives, 0.0), min(arrives + period, horizon)
        if end > start:
            held = zero_order_hold(A, B, end - start)[1]
            response[:, age] = (zero_order_hold(A, B, horizon - end)[0] @ held)[:, 0]
    return response


@functools.lru_cache(64)
def kalman_filter(parameters: Parameters, period: float, settings: EstimatorSettings) -> Kalman:
    (A, B), delay = parameters.linear_model(), parameters.delay
    model = block_diag(A, np.zeros((2, 2)))
    model[:4, 4:5] = B
    entry = np.vstack([B, np.zeros((2, 1))])
    sources = np.column_stack(
        [
            settings.input_noise * entry,
            np.eye(6)[:, 3:]
            * [settings.pendulum_noise, settings.disturbance_drift, settings.zero_drift],
        ]
    )
    transition = zero_order_hold(model, entry, period)[0]
    # Noise is measured in units of the encoders' own, which keeps the Riccati equation scaled.
    noise = sources @ sources.T * period / (COUNT**2 / 12)
    covariance = solve_discrete_are(transition.T, MEASURED.T, noise, np.eye(2))
    innovation = MEASURED @ covariance @ MEASURED.T + np.eye(2)
    return Kalman(
        transition=transition,
        driving=input_response(model, entry, delay, period, period),
        correction=covariance @ MEASURED.T @ np.linalg.inv(innovation),
        ahead=zero_order_hold(model, entry, delay)[0][:4],
        in_flight=np.roll(input_response(model, entry, delay, period, delay)[:4], -1, axis=1),
    )


def _regulator(
    kalman: Kalman | None, gain: Array, period: float
) -> tuple[Array, Array, Array, Array]:
    """Return estimator and gain as one sampled system (A, B, C, D) from the angles to u."""
    if kalman is None:
        # The state is the part of each filtered speed that the past fixes.
        keep = math.exp(-FILTER_BANDWIDTH * period)
        fresh = (1 - keep) / period
        direct = gain[:, :2] + fresh * gain[:, 2:]
        return keep * np.eye(2), (keep - 1) * fresh * np.eye(2), gain[:, 2:], direct
    # The state is the predicted z, then the past inputs.
    corrected = np.eye(6) - kalman.correction @ MEASURED
    from_z = gain @ kalman.ahead - np.eye(1, 6, 4)
    output = np.hstack([from_z @ corrected, gain @ kalman.in_flight])
    direct = from_z @ kalman.correction
    older = np.eye(INPUT_HISTORY, k=-1)
    free = np.block(
        [
            [kalman.transition @ corrected, kalman.driving @ older],
            [np.zeros((INPUT_HISTORY, 6)), older],
        ]
    )
    from_u = np.vstack([kalman.driving[:, :1], np.eye(INPUT_HISTORY, 1)])
    from_angles = np.vstack([kalman.transition @ kalman.correction, np.zeros((INPUT_HISTORY, 2))])
    return free + from_u @ output, from_angles + from_u @ direct, output, direct


@functools.lru_cache(256)
def _delay_margin(
    gain: tuple[float, ...], parameters: Parameters, settings: EstimatorSettings, period: float
) -> float:
    (A, B), delay = parameters.linear_model(), parameters.delay
    kalman = kalman_filter(parameters, period, settings) if settings.kind == "kalman" else None
    response = input_response(A, B, delay, period, period)
    queue = math.ceil(delay / period)
    plant = block_diag(zero_order_hold(A, B, period)[0], np.eye(queue, k=-1))
    plant[:4, 4:] = response[:, 1 : queue + 1]
    entry = np.vstack([response[:, :1], np.eye(queue, 1)])
    angles = np.eye(2, len(plant))

    inner, from_angles, output, direct = _regulator(kalman, np.array([gain]), period)
    F = block_diag(plant, inner)
    F[len(plant) :, : len(plant)] = from_angles @ angles
    G = np.vstack([entry, np.zeros((len(inner), 1))])
    return delay_margin(F, G, np.hstack([direct @ angles, output]), period)


def loop_delay_margin(
    gains: list[Array], parameters: Parameters, estimator: EstimatorSettings, period: float = PERIOD
) -> float:
    """Return the least delay, beyond the calibrated one, that destabilises one of the gains."""
    margins = (_delay_margin(tuple(gain.flat), parameters, estimator, period) for gain in gains)
    return min(margins, default=0.0)
