"""What a design for the Qube carries beyond the paper's matrices."""

from typing import Annotated

from pydantic import Field

from qube_homog._base.documents import Number, Positive, Schema
from qube_homog.qube.estimator import EstimatorSettings
from qube_homog.qube.parameters import FASTEST_LOOP, INPUT_HISTORY, Calibration


class LinearRival(Schema):
    """The best linear controller that tuning found, kept for comparisons."""

    gain: Annotated[list[Number], Field(min_length=4, max_length=4)]
    estimator: EstimatorSettings


class QubeSetup(Schema):
    """The model and the estimator that a design assumes."""

    calibration: Calibration
    estimator: EstimatorSettings
    tuned_linear: LinearRival | None = None
    loop_rate: Positive = FASTEST_LOOP  # Hz, for which it was designed

    @property
    def remembers_its_delay(self) -> bool:
        """Whether the estimator's past inputs span the delay, which they may not above 1 kHz."""
        return self.calibration.parameters.delay * self.loop_rate <= INPUT_HISTORY - 1
