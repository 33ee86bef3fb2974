"""From the angles to the state."""
