"""A stand-in for the vendor's package, written from its documented interface."""
