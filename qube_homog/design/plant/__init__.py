"""A linear plant, and the structure that makes it homogeneous."""
