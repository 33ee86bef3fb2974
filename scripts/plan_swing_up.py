"""Plan the default's swing-up again, and store it in the shipped design."""

import numpy as np

from qube_homog._base.files import shipped
from qube_homog.design.result import with_setup
from qube_homog.plants.design_file import save_design
from qube_homog.plants.pendulum.defaults import shipped_design
from qube_homog.plants.pendulum.planning import knots_for

# Three swings. The first push goes the way of the test pulse, so that the arm stays nearer.
START = (2.5, 1.5, -3, -4, -3, 0, 2.5, 4, 4, 2, 0, 0, -2, -4, -4, 1, 2.5, 2, 0.5, -1.5, 0)

if __name__ == "__main__":
    design, setup = shipped_design()
    knots = knots_for(setup.calibration.parameters, START)
    print(np.round(knots or (), 2))
    planned = with_setup(design, setup.model_copy(update={"swing_up": knots}))
    save_design(planned, shipped("calibration") / "qube_servo2_design.json")
