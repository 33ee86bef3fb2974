"""From the state's error to a voltage."""
