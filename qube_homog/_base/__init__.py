"""Errors, files and compilation: what every other package builds on."""
