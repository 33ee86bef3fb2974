"""The live scope. It runs in its own process and reads the run's log as it grows."""
