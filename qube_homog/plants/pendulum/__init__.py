"""The rotary pendulum."""
