"""What stops a run from inside the control step."""
