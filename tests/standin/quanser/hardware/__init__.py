from quanser.hardware.hil import HIL, HILError

__all__ = ["HIL", "HILError"]
