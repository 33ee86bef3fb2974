"""Interleaved trials of several controllers."""
