"""Recomputing the paper's numerical section and the design of its experiment."""
