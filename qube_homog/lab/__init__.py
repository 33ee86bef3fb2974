"""Work at the bench: logs, calibration, tuning, comparison, export, plots and the scope."""
