"""The firmware's protocol code, compiled as it is, and the serial backend through real pyserial."""

import itertools
import json
import struct
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

from qube_homog.devices import packets
from qube_homog.devices.bridge import SerialDevice
from qube_homog.devices.packets import Packet, Parser
from tests.standin.bridge import FRAME_US, Bridge
from tests.support import (
    COMMAND,
    ROOT,
    STRICT_C,
    compile_library,
    fine_timer,
    read_samples,
    wait_for_rows,
)

HELLO = Packet(packets.HELLO, 9, b"\x01").encode()


def command(number, duty):
    return Packet(packets.COMMAND, number, struct.pack(">h?", duty, True)).encode()


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    source = ROOT / "firmware_config/qube_bridge/protocol.c"
    return compile_library(source, tmp_path_factory.mktemp("bridge") / "bridge.so", STRICT_C)


@pytest.fixture
def bridge(library):
    parser, sent = Parser(), []
    made = Bridge(library, lambda data: sent.extend(parser.feed(data)))
    made.sent = sent
    return made


def test_damage_costs_only_that_packet():
    stream = b"".join(Packet(packets.SAMPLE, k, b"\xa5" * 10).encode() for k in range(4))
    damaged, parser = stream[:20] + stream[21:40] + b"\x00" + stream[41:], Parser()
    found = [packet.number for byte in damaged for packet in parser.feed(bytes([byte]))]
    assert found == [0, 3]


def test_the_motor_needs_a_greeting_of_the_right_version(bridge):
    bridge.receive(command(0, 100) + Packet(packets.HELLO, 1, b"\x02").encode() + command(0, 100))
    assert not bridge.state.amplifier_on
    bridge.receive(HELLO + command(0, -100))
    assert bridge.sent[-1][:2] == (packets.IDENTITY, 9)
    assert (bridge.state.amplifier_on, bridge.state.written) == (True, pytest.approx(-2.4))
    bridge.receive(command(0, 999))
    assert bridge.state.written == pytest.approx(10, abs=0.01)


def test_20_ms_of_silence_cut_the_motor_and_a_stale_command_does_not_restart_it(bridge):
    bridge.receive(HELLO + command(0, -100))
    for _ in range(19):
        bridge.tick()
    assert bridge.state.amplifier_on
    bridge.tick()
    bridge.receive(command(0, 100))
    assert (bridge.state.amplifier_on, bridge.state.written) == (False, 0)
    assert bridge.sent[-1].flags & packets.TIMED_OUT
    assert bridge.sent[-1].counts == tuple(bridge.counts)
    assert min(bridge.counts) < 0


def test_the_period_follows_the_greeting_and_the_silence_stays_20_ms(bridge):
    for asked, granted in ((999, 1000), (4001, 1000), (0, 1000), (4000, 4000)):
        bridge.receive(Packet(packets.HELLO, 1, struct.pack(">BH", 1, asked)).encode())
        assert int.from_bytes(bridge.sent[-1].payload[1:3]) == granted
    bridge.receive(command(0, 100))
    assert [bridge.tick() or bool(bridge.state.amplifier_on) for _ in range(5)] == [True] * 4 + [
        False
    ]


def test_deadlines_are_absolute_and_outlast_the_clocks_roll_over(library):
    parser, sent = Parser(), []
    bridge = Bridge(library, lambda data: sent.extend(parser.feed(data)), micros=2**32 - 2500)
    numbers = []
    for micros in (999, 301, 699, 1, 499, 500, 1, 3900, 100):
        bridge.poll(micros)
        numbers.append(sent.pop().number if sent else None)
    assert numbers == [None, 1, None, 2, None, None, 3, 6, 7]


def test_a_sample_reports_the_delay_of_the_last_command(bridge):
    def reported(data):
        bridge.receive(data)
        bridge.tick()
        return round(1e6 * bridge.sent[-1].delay)

    assert reported(HELLO) == 0
    assert reported(command(1, 0)) == 2 * FRAME_US
    assert reported(command(1, 0)) == 1000 + 2 * FRAME_US
    assert reported(command(-27, 0)) == 30000
    assert reported(command(-100, 0)) == 0xFFFF
    assert reported(HELLO) == 0


def test_no_single_flipped_bit_reaches_the_motor(bridge):
    bridge.receive(HELLO)
    for bit in range(128):
        bridge.receive((int.from_bytes(command(0, 100)) ^ 1 << bit).to_bytes(16))
        assert not bridge.state.amplifier_on
    bridge.receive(command(0, 100)[:7] + command(0, 50))
    assert bridge.state.written == pytest.approx(1.2)


@contextmanager
def served(library, fault=""):
    """Yield the options that reach a bridge, and a dict that later holds what its Qube saw."""
    arguments = [sys.executable, "-m", "tests.standin.bridge", library, fault]
    with subprocess.Popen(
        arguments, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        seen = {}
        yield ("--backend", "serial", "--port", process.stdout.readline().strip()), seen
        time.sleep(0.2)
        seen.update(json.loads(process.communicate(timeout=30)[0]))
    assert (seen["volts"], seen["amplifier"]) == (0, False)


@fine_timer
@pytest.mark.parametrize(("fault", "rate"), [("", 500), ("noise", 1000)])
@pytest.mark.slow
def test_swing_up_and_balance_through_a_pseudo_terminal(cli, library, fault, rate):
    with served(library, fault) as (options, seen):
        result = cli("run", *options, "--duration", 5, "--loop-rate", rate, "--json")
    assert result.code == 0, result.err
    assert result.json["steady"]["alpha_rms"] < 0.02
    assert seen["upright_ms"] > 1000
    assert "from sample to motor" in result.err
    assert ("Damaged bytes" in result.err) == bool(fault)


@pytest.mark.parametrize(
    ("fault", "words", "is_driven"),
    [
        ("reset", "was reset", True),
        ("disconnect", "failed", True),
        ("no-more-qube", "stopped answering", True),
        ("deaf", "do not reach the Qube", True),
        ("slow", "this run allows", False),
        ("no-qube", "no Qube", False),
    ],
)
@pytest.mark.mostly_slow
def test_link_faults_stop_the_run(cli, library, fault, words, is_driven):
    with served(library, fault) as (options, seen):
        result = cli("run", *options)
    assert result.code == 3
    assert words in result.err
    assert (seen["driven_ms"] > 0) == is_driven


@pytest.mark.parametrize("volts", [1.5, 8])
@pytest.mark.slow
def test_a_dead_link_is_not_blamed_on_what_holds_the_arm(cli, library, volts):
    with served(library, "deaf") as (options, _):
        result = cli("run", *options, "--voltage", f"sine:{volts}:0.2", "--json")
    assert result.json["ended"]["cause"] == "write_failed"


@pytest.mark.parametrize("silent", ["the link", "the PC"])
@pytest.mark.slow
def test_the_log_has_0_v_while_the_bridge_has_cut_the_motor(cli, library, monkeypatch, silent):
    gather, calls = SerialDevice._sample_for_the_loop, itertools.count()

    def after_a_pause(device):
        time.sleep(0.06 * (next(calls) == 375 and silent == "the PC"))
        return gather(device)

    monkeypatch.setattr(SerialDevice, "_sample_for_the_loop", after_a_pause)
    with served(library, "deaf-briefly" * (silent == "the link")) as (options, _):
        result = cli("run", *options, "--loop-rate", 250, "--duration", 0.7, "--out", "run")
    assert "The log has 0 V there" in result.err
    log = read_samples("run")
    is_off = (log["voltage"] == 0) & (log["mode"] == 3)
    assert 0.02 < np.diff(log["time"])[is_off[:-1]].sum() < 0.2


@pytest.mark.slow
def test_a_killed_host_leaves_the_motor_off(library):
    with (
        served(library) as (options, seen),
        subprocess.Popen([*COMMAND, "run", *options, "--out", "run"]) as host,
    ):
        wait_for_rows("run", 1500, host)
        host.kill()
    assert seen["driven_ms"] > 1400


@pytest.mark.slow
def test_check_tries_the_bridges_own_timeout(cli, library):
    with served(library) as (options, _):
        result = cli("check", *options, "--json")
    assert [each["status"] for each in result.json["checks"]][:5] == ["pass"] * 5


def test_another_protocol_version_is_refused(cli, library, monkeypatch):
    monkeypatch.setattr(packets, "VERSION", 2)
    with served(library) as (options, _):
        assert "protocol version 1" in cli("run", *options).err


def test_a_missing_port(cli):
    cli("run", "--backend", "serial").assert_refused("--port")
    assert cli("run", "--backend", "serial", "--port", "no-such-port").code == 3
