"""One pure compiled tick: encoder counts in, volts out."""
