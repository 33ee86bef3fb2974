import numpy as np

BOTH, FIRST = np.array([0, 1], np.uint32), np.array([0], np.uint32)


def opened(board="qube_servo2_usb", volts=0.0):
    from quanser.hardware import HIL

    card = HIL(board, "0")
    card.write_digital(FIRST, 1, np.array([1], np.int8))
    card.write_analog(FIRST, 1, np.array([volts]))
    return card


def switch_off(card):
    card.write_analog(FIRST, 1, np.zeros(1))
    card.write_digital(FIRST, 1, np.zeros(1, np.int8))
    card.close()
