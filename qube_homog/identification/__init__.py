"""Parameters and measures from logs."""
