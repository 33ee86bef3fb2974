"""The numbers as printed by Wang, Polyakov, Zheng, Ping and Boutat."""

import numpy as np

MU = -0.7
Y0 = np.array([[0, 10.65, -0.73, 0.47]])
G0 = np.array([[-3, 2.02, 0, 0], [0, -1, 0, 0], [0, 0.38, -2, 2.02], [0, 0, 0, 0]])

SIMULATION_Q = np.diag([2.0, 2.0, 1.0, 2.0])
DISTURBANCE_AMPLITUDE = np.array([0.2, 0.3, 0.3, 0.4])
DISTURBANCE_FREQUENCY = 0.5
SIMULATION_K = np.array([[27.12, -177.13, 10.91, -17.93]])
SIMULATION_X = np.array(
    [
        [1.33, 0.11, -0.87, 0.42],
        [0.11, 0.05, -0.51, -0.58],
        [-0.87, -0.51, 48.52, 35.47],
        [0.42, -0.58, 35.47, 30.13],
    ]
)
LINEAR_PEAK = 0.1296
HOMOGENEOUS_PEAK = 0.0494

EXPERIMENT_D = np.array([[0], [0], [2.53], [2.50]])
EXPERIMENT_GAIN = np.array([[2, -35, 1.5, -3]])
EXPERIMENT_X = np.array(
    [
        [0.00159, 0.00002, -0.00275, -0.00018],
        [0.00002, 0.00002, 0.00011, -0.00004],
        [-0.00275, 0.00011, 0.02492, 0.01377],
        [-0.00018, -0.00004, 0.01377, 0.01210],
    ]
)
