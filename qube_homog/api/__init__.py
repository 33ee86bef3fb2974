"""The public functions. Each joins an experiment to its files, text and figures."""
