"""Fitting the Qube's parameters to logs."""
