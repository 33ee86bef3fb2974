"""What is proved about the sampled loop of the pendulum."""
