"""Dilations, the canonical homogeneous norm and the feedback law, for any plant."""
