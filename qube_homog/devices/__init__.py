"""The device interface, and the Quanser and serial devices. Raw signs and channels end here."""
