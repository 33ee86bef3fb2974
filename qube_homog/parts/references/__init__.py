"""The target that the law follows, and the voltage that moves the plant with it."""
