"""What a design for the Qube carries beyond the paper's matrices."""

from typing import Annotated

from pydantic import Field

from qube_homog._base.documents import Number, Positive, Schema
from qube_homog.core.qube import FASTEST_LOOP
from qube_homog.parts.estimators.kalman import EstimatorSettings
from qube_homog.plants.pendulum.parameters import Calibration

KNOTS = 21  # of a swing-up's voltage
GENERAL = EstimatorSettings(
    input_noise=0.0022,
    pendulum_noise=0.102,
    disturbance_drift=0.16,
    zero_drift=0.00057,
    friction_share=1.0,
)
"""For a law that brings no estimator. It is fixed, so that a saved design keeps its behaviour."""


class LinearRival(Schema):
    """The best linear controller that tuning found, kept for comparisons."""

    gain: Annotated[list[Number], Field(min_length=4, max_length=4)]
    estimator: EstimatorSettings


class QubeSetup(Schema):
    """The model and the estimator that a design assumes, and the volts of its planned swing-up."""

    calibration: Calibration
    estimator: EstimatorSettings
    tuned_linear: LinearRival | None = None
    swing_up: Annotated[tuple[Number, ...], Field(min_length=KNOTS, max_length=KNOTS)] | None = None
    loop_rate: Positive = FASTEST_LOOP  # Hz, for which it was designed
