"""A design at work: sampled, simulated, or frozen into linear loops."""
