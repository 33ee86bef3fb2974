"""The simulated Qube, its faults, and its faces: our backend, the SDK's drop-in, and Gymnasium."""
