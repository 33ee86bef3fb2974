"""Offline design: LMIs in, one immutable and self-checking design out."""
