import ctypes

import numpy as np
import pytest

from qube_homog.mock.device import MockDevice
from qube_homog.plants.pendulum.parameters import ARM_STOP


def drive(device, volts, samples):
    return np.array([device.exchange(volts) for _ in range(samples)])


@pytest.fixture
def started(parameters):
    def start(seed=0, watchdog=False, **changes):
        device = MockDevice(parameters.model_copy(update=changes), seed)
        device.open()
        device.start()
        if not watchdog:
            device.card.watchdog_stop()
        return device

    return start


def test_a_positive_voltage_first_raises_both_raw_counts(started):
    assert (drive(started(), 2.0, 50)[-1] > 15).all()


def test_a_disabled_amplifier_moves_nothing(started):
    device = started()
    device.card.write_digital(None, 1, [0])
    assert not drive(device, 5.0, 200).any()


def test_the_amplifier_saturates_and_the_arm_meets_its_stop(started):
    device = started()
    np.testing.assert_array_equal(drive(device, 15.0, 600), drive(started(), 40.0, 600))
    assert device.state.x[0] == -ARM_STOP
    assert device.state.hardest_hit > 10


def test_the_arm_rebounds_from_its_stop(started):
    device = started()
    while not device.state.hardest_hit:
        drive(device, 3.0, 1)
    assert device.state.x[2] == pytest.approx(device.state.hardest_hit / 3, rel=0.1)


def test_a_dead_band_is_taken_off_the_voltage_and_static_friction_holds_the_arm(started):
    plain = drive(started(), 1.5, 200)
    np.testing.assert_array_equal(drive(started(dead_band=0.5), 2.0, 200), plain)
    assert drive(started(cable_stiffness=0), 0.15, 500).any()
    assert not drive(started(cable_stiffness=0, static_friction=5e-4), 0.15, 500).any()


def test_a_delay_shifts_the_response(started):
    prompt, late = (drive(started(delay=delay), 4.0, 60) for delay in (0.0, 3e-3))
    np.testing.assert_array_equal(late[3:], prompt[:-3])


def test_the_watchdog_cuts_the_motor_and_locks_it(started):
    device = started(watchdog=True)
    drive(device, 1.0, 99)
    assert device.state.amplifier_on
    drive(device, 1.0, 5)
    assert (device.state.amplifier_on, device.state.written) == (False, 0)
    assert (
        ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64)(int(device.port.reload_watchdog))(
            int(device.port.card)
        )
        == 0
    )


def test_the_seed_decides_the_run(started):
    first, again, other = (drive(started(seed), 1.0, 300) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
