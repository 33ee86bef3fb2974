"""From a table to a log: each guess is tested against the Qube's equations, and is printed."""
