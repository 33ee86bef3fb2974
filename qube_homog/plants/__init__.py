"""The pendulum and the disc, with their files, designs and built-in controllers."""
