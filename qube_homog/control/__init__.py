"""Controllers and tasks, and how they become a control step."""
