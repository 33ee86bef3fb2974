"""The compiled loop, its start-up and shutdown, and the recorder."""
