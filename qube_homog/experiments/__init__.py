"""Runs, comparisons, tuning, checks and benchmarks. They compute, and neither print nor draw."""
