"""`irsd-sim run --iq`, between peers that speak srsRAN's ZeroMQ radio."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import zmq

from irsd.config import load_config
from irsd.model.latency import received_dbm
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import DaemonProcess, own_loopback, write_config
from sim_hardware.iq import relay
from sim_hardware.iq.air import NOISE_POWER, PHONE_POWER, STATION_POWER, Air
from sim_hardware.iq.ends import phone_ports, station_ports
from sim_hardware.iq.peers import Peer, exchange
from sim_hardware.world.choice import Choice
from tests.support.machine import ROOT, background, irsd_cli, sim_cli, wait_until
from tests.support.rig import panel

pytestmark = pytest.mark.xdist_group("the relay's ports")

SUBFRAME = 5760
NOISE_DBM = -85
CELL = f'[cell]\ncarrier_hz = 5.5e9\nnoise_dbm = {NOISE_DBM}\naccess = "scheduled"\n'


@pytest.fixture
def port():
    """Return a first port with free ones after it. They are below those that the system deals."""
    for first in range(10_000 + 2 * (os.getpid() % 48), 30_000, 500):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            for offset in (0, 1, 100, 101, 200, 201):
                stack.enter_context(socket.create_server(("127.0.0.1", first + offset)))
            return first
    pytest.fail("no ports are free")


def signal(seed, power):
    """Return what makes a sender's samples. They tell its place in them, and repeat after 2²⁰."""
    turns = np.random.default_rng(seed).random(2**20)
    samples = (power**0.5 * np.exp(2j * np.pi * turns)).astype(np.complex64)
    return lambda first, count: samples.take(np.arange(first, first + count), mode="wrap")


def snr_db(received, *sent):
    """Fit a gain to each sender by least squares, and return its power over that of the rest."""
    columns = np.column_stack(sent).astype(complex)
    gains = np.linalg.lstsq(columns, received, rcond=None)[0]
    noise = np.mean(np.abs(received - columns @ gains) ** 2)
    return 10 * np.log10(np.abs(gains) ** 2 * np.mean(np.abs(columns) ** 2, axis=0) / noise)


def gathered(phones, station, subframes):
    rounds = [exchange(phones, station, SUBFRAME) for _ in range(subframes)]
    return [np.concatenate(pieces) for pieces in zip(*rounds, strict=True)]


def joined(stack, port, number, make, said):
    """Start a phone, and wait until the relay has its first samples."""
    count = len(said)
    phone = stack.enter_context(Peer(phone_ports(port, number), make))
    phone.send(SUBFRAME)
    wait_until(lambda: any(f"{number + 1} (" in line and "air" in line for line in said[count:]))
    return phone


def test_each_phone_has_the_snr_that_the_latched_pattern_truly_gives_it(tmp_path, port):
    path = write_config(tmp_path, CELL + panel() + "[[devices]]\n" * 2, "", own_loopback())
    config = load_config(path)
    channel = Choice(config, 2, 1, None, 24).room().at(0)
    surface = EmulatedSurface(config, coupling=True)
    down = signal(0, STATION_POWER)
    ups = [signal(1, PHONE_POWER), signal(2, PHONE_POWER)]
    flags = ("--iq", "--iq-port", port, "--seed", 24, "--no-radio")
    with contextlib.ExitStack() as stack:
        command = (sys.executable, "-m", "sim_hardware", "run", path, *flags)
        emulator = stack.enter_context(background(*command, stdout=subprocess.PIPE))
        phones = [stack.enter_context(Peer(phone_ports(port, k), ups[k])) for k in (0, 1)]
        for phone in phones:
            phone.send(SUBFRAME)
        for _ in phones:
            next(line for line in emulator.stdout if "is on the air" in line)
        station = stack.enter_context(Peer(station_ports(port), down, 4 * SUBFRAME))
        client = stack.enter_context(stack.enter_context(DaemonProcess(path)).client())
        wait_until(lambda: client.status()["panels"][0]["up"])

        first = 0
        for device in (0, 1):
            states = 1 * (channel.cascade[0, device].real < 0)
            client.set(states)
            gathered(phones, station, 40)  # what was under way
            *at_phones, at_station = gathered(phones, station, 40)
            span = (first + 40 * SUBFRAME, 40 * SUBFRAME)
            first += 80 * SUBFRAME

            combined = channel.combined(surface.reflection_of(states))
            true_db = received_dbm(combined, config.defaults.cell) - NOISE_DBM
            assert true_db[device] > true_db[1 - device] + 8
            assert snr_db(at_station, *(up(*span) for up in ups)) == pytest.approx(true_db, abs=0.2)
            downlinks_db = [snr_db(samples, down(*span))[0] for samples in at_phones]
            assert downlinks_db == pytest.approx(true_db + 10, abs=0.2)


def test_a_phone_may_start_late_and_start_again_and_its_samples_stay_in_step(port):
    said = []
    down = signal(0, STATION_POWER)
    up = signal(1, PHONE_POWER)
    air = Air(lambda: np.array([30j, 30]), 0.0, 0)
    with (
        relay.relaying(air, ["a", "b"], port, 5.76e6, said.append),
        Peer(station_ports(port), down, 4 * SUBFRAME) as station,
    ):
        [noise] = gathered([], station, 10)
        assert np.mean(np.abs(noise) ** 2) == pytest.approx(NOISE_POWER, rel=0.03)
        for start in range(2):
            with contextlib.ExitStack() as stack:
                phone = joined(stack, port, 0, up, said)
                heard, answered = gathered([phone], station, 30)
            wait_until(lambda start=start: said.count("phone 1 (a) has stopped") > start)

            # Where in the station's time the phone's first sample lies, by each direction.
            base = station._received - len(answered)
            subframes = range(0, 12 * SUBFRAME, SUBFRAME)
            by_down = [snr_db(heard[:SUBFRAME], down(base + n, SUBFRAME))[0] for n in subframes]
            by_up = [snr_db(answered[n : n + SUBFRAME], up(0, SUBFRAME))[0] for n in subframes]
            assert np.argmax(by_down) == np.argmax(by_up)
            assert min(max(by_down), max(by_up)) > 29
            gathered([], station, 10)


def test_the_relay_keeps_the_pace_and_says_who_cannot(port, monkeypatch):
    monkeypatch.setattr(relay, "JUDGE_PACE_EVERY_S", 0.3)
    monkeypatch.setattr(relay, "COMPLAIN_EVERY_S", 0.0)
    said = []
    air = Air(lambda: np.ones(1, complex), 0.0, 0)
    with contextlib.ExitStack() as stack:
        stack.enter_context(relay.relaying(air, ["slow"], port, 1e5, said.append))
        phone = joined(stack, port, 0, signal(1, 1e8 * PHONE_POWER), said)
        station = stack.enter_context(Peer(station_ports(port), signal(0, STATION_POWER)))
        began = time.monotonic()
        gathered([phone], station, 10)
        assert time.monotonic() - began > 10 * SUBFRAME / 1e5 - 0.01

        def is_blamed():
            station.send(SUBFRAME)
            time.sleep(0.2)  # the phone is slow
            exchange([phone], station, SUBFRAME)
            return any("cannot keep real time" in s and "for phone 1 (slow)" in s for s in said)

        wait_until(is_blamed)
    assert sum("Set tx_gain = 1" in line for line in said) == 1


def test_bytes_that_are_no_samples_are_passed_over(port):
    said = []
    air = Air(lambda: np.ones(1, complex), 0.0, 0)
    with (
        relay.relaying(air, ["a"], port, 1e5, said.append),
        zmq.Context() as context,
        context.socket(zmq.REP) as stranger,
    ):
        stranger.bind(f"tcp://127.0.0.1:{port}")
        for data in (b"hello", bytes(80)):
            stranger.recv()
            stranger.send(data)
        wait_until(lambda: "the base station is on the air" in said)
    assert any("sent 5 bytes, which are no complex64 samples" in line for line in said)


def test_what_cannot_be_relayed_is_refused(tmp_path, port):
    (path := tmp_path / "c.toml").write_text(CELL + panel())
    run = ("run", path, "--iq", "--iq-port", port, "--seconds", 0)
    assert "up to 4 phones, not 5" in sim_cli(*run, "--devices", 5, status=2).stderr
    assert "the stack is the link" in sim_cli(*run, "--uplink", status=2).stderr
    with socket.create_server(("127.0.0.1", port + 100)):
        assert "another --iq-port" in sim_cli(*run, status=2).stderr


def test_the_shipped_configs_agree_with_the_relay_and_with_each_other(tmp_path):
    folder = ROOT / "configs/lte"
    (path := tmp_path / "irsd.toml").write_text(irsd_cli("write", "lte").stdout)
    config = load_config(path)
    station = (folder / "enb.conf").read_text()
    assert str(station_ports(2000)) in station
    assert f"metrics_period_secs = {config.radios[0].period_s}\n" in station
    subscribers = (folder / "user_db.csv").read_text().splitlines()[1:]
    for number, subscriber in enumerate(subscribers):
        phone = (folder / f"ue{number + 1}.conf").read_text()
        name, _, imsi, key, *_ = subscriber.split(",")
        assert str(phone_ports(2000, number)) in phone
        assert f"k = {key}\nimsi = {imsi}\n" in phone
        assert name == config.devices[number].id
