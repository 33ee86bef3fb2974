"""Proving what a design claims, exactly, from its stored numbers alone."""
