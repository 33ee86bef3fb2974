"""The simulated Qube in place of the vendor's Python package."""
