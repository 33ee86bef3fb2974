"""Side-by-side measurements of speed, lateness and memory."""
