"""The inertia disc."""
