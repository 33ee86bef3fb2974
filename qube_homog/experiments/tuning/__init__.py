"""Searching for the controller on an ensemble of perturbed mocks."""
