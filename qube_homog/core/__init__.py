"""The control step, and what its parts and plants have in common."""
