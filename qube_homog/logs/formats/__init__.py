"""One reader for each file format. They parse, and infer nothing about the Qube."""
