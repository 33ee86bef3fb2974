"""The parts of a control step that serve any plant."""
