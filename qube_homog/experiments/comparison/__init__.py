"""The paper's experiment: interleaved trials of several controllers."""
