"""The mock, Quanser and serial devices. Raw signs and channel numbers end here."""
