"""The folder that the mock puts on the path of every child process."""
