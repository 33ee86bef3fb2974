"""One reader for our runs and for other people's logs."""
