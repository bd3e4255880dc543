"""The main job, with the daemon in a process of its own."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import zmq

from irsd import Cell, Channel, Device, Refused, solve
from irsd.config import load_config
from irsd.files.channels import read_channels
from irsd.wire.encoding import encode_estimate
from sim_hardware.daemon_process import DaemonProcess, free_addresses, own_loopback, write_config
from tests.support import reference
from tests.support.bad_messages import BAD, estimate
from tests.support.machine import background, irsd_cli, outside_data, wait_until
from tests.support.rig import DRIVERS, panel


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_decision_is_what_the_latched_pattern_achieves(tmp_path, driver):
    """The emulator is a process too, and the pattern is read from its board afterwards."""
    path = write_config(tmp_path, panel(driver) + '[solver]\nname = "bcd"', host=own_loopback())
    config = load_config(path)
    emulator = (sys.executable, "-m", "sim_hardware", "run", path, "--no-radio")
    with background(*emulator, stdout=subprocess.PIPE) as boards:
        assert "emulated" in boards.stdout.readline()
        with DaemonProcess(path) as daemon, daemon.client() as client:
            wait_until(lambda: client.status()["confirmed"])
            generator = np.random.default_rng(0)
            h_d, cascade = (
                gain * np.exp(2j * np.pi * generator.random(shape))
                for gain, shape in ((1e-6, (3, 2)), (1e-7, (3, 2, config.elements)))
            )
            channel, devices = Channel(h_d, cascade), [Device(weight=3), Device(task_bits=1e5)]
            decision = client.send(channel, devices)
        board = config.panels[0].board()
        board.line.open()
        board.hello()
        latched = np.array(list(board.read()))
        board.line.close()
    reflection = np.exp(2j * np.pi * latched / config.panels[0].states)
    achieved = reference.message_latency_s(
        channel, reflection, decision, devices, config.defaults.cell
    )
    assert decision["confirmed"]
    assert decision["latency_s"] == pytest.approx(achieved, rel=1e-4)
    assert decision["latency_s"] < 0.9 * decision["no_irs_latency_s"]


def test_messages_and_metrics_keep_the_contract(rig):
    bench = rig(panel("irsp"))
    receive, sender = bench.listen("decision"), bench.socket(zmq.PUSH, "estimates")
    odd_id = 'a"}\n\x1b[31m'
    sender.send_multipart(estimate(devices=[{"id": odd_id}, {"id": "leaves"}]))
    decision = receive()
    assert (decision["v"], decision["seq"], decision["confirmed"]) == (1, 17, True)
    assert decision["states"] == bench.latched()
    assert np.shape(decision["detector"]["im"]) == (3, 2)
    assert {"id", "offload_bits", "edge_hz", "rate_bps", "latency_s"} < set(decision["devices"][0])
    assert {"solve", "push", "total"} < set(decision["timing_s"])
    assert (decision["solver"]["name"], decision["solver"]["converged"]) == ("fast", True)

    metric = bench.daemon.metric
    wait_until(lambda: metric("irsd_stage_seconds_count", stage="total") == 1)
    assert metric("irsd_latency_seconds", scheme="applied") == decision["latency_s"]
    assert metric("irsd_latency_seconds", scheme="no_irs") == decision["no_irs_latency_s"]
    assert metric("irsd_device_latency_seconds", device=odd_id) > 0
    assert metric("irsd_solver_iterations_sum") == decision["solver"]["iterations"]
    assert metric("irsd_solver_runs_total", outcome="converged") == bench.count("solved") == 1
    assert metric("irsd_panel_up", panel="panel1") == 1
    assert metric("irsd_quantization_loss_ratio") >= 0
    bench.step()
    wait_until(lambda: metric("irsd_device_latency_seconds", device="leaves") is None)


@pytest.mark.parametrize("solver", ["fast", "bcd", "random-phase"])
def test_a_better_pattern_stays_and_is_not_sent_again(rig, solver):
    bench = rig(panel() + f'[solver]\nname = "{solver}"')
    channel, devices = bench.draw()
    best = solve(channel, devices, Cell(), bench.config.codebook, effort=30)
    bench.client.set(best.states)
    bench.client.resume()
    latches = bench.board.firmware.latches
    for _ in range(3):
        assert bench.client.send(channel, devices)["states"] == best.states.tolist()
    assert bench.board.firmware.latches == latches


def test_each_bad_message_is_refused_counted_and_changes_nothing(rig):
    bench = rig(panel("irsp"))
    states = bench.step()["states"]
    receive, sender = bench.listen("reject"), bench.socket(zmq.PUSH, "estimates")
    for frames, cause in [*BAD.values()] * 20:
        sender.send_multipart(frames)
        reject = receive()
        assert cause in reject["reason"]
        assert reject["seq"] == (17 if b'"seq": 17' in frames[0] else None)
    assert bench.count("rejected") == 20 * len(BAD)
    assert bench.latched() == states
    assert len(bench.daemon.log().splitlines()) < 15
    with pytest.raises(Refused, match="surface has 40"):
        bench.client.send(Channel([[1]], [[[1]]]))
    assert bench.step()["confirmed"]


def test_the_newest_valid_estimate_wins_and_each_is_counted_once(rig):
    bench = rig()
    receive, sender = bench.listen("decision"), bench.socket(zmq.PUSH, "estimates")
    for frames in [encode_estimate(seq, bench.draw()[0]) for seq in range(300)]:
        sender.send_multipart(frames)
    sender.send_multipart([b"bad"])
    seqs = [receive()["seq"]]
    while seqs[-1] != 299:
        seqs.append(receive()["seq"])
    assert seqs == sorted(seqs)
    expected = {"solved": len(seqs), "superseded": 300 - len(seqs), "stale": 0, "rejected": 1}
    wait_until(lambda: bench.client.status()["estimates"] == expected)
    assert len(seqs) < 150


def test_late_estimates_are_stale(rig):
    bench = rig(panel() + "[estimates]\nmax_age_s = 100")
    with pytest.raises(Refused, match="stale"):
        bench.client.send(*bench.draw(), measured_at=time.time() - 200)
    assert bench.client.send(*bench.draw(), measured_at=time.time())["confirmed"]
    assert bench.count("stale") == 1


def test_a_new_client_never_loses_its_first_decision(rig):
    bench = rig()
    for seq in range(20):
        with bench.daemon.client() as client:
            assert client.send(*bench.draw(1 + seq % 3, 1 + seq % 4), seq=seq)["seq"] == seq


def test_panels_of_every_kind_form_one_surface(rig):
    tcp = "socket://" + free_addresses(1, own_loopback())[0]
    bench = rig(
        panel(more="phases_deg = [0, 92]\ngains_db = [-5.2, 0]\ndead = [1, 2, 3]\ndead_state = 1")
        + panel("irsp", 'words = "gray"\nmirror = "horizontal"', port="2.tty")
        + panel("text", "serpentine = true", port=tcp)
    )
    for _ in range(3):
        decision = bench.step()
        assert decision["confirmed"]
        assert decision["states"] == bench.latched()
        assert decision["states"][:3] == [1, 1, 1]
    grid = np.reshape(decision["states"][256:296], (5, 8))[:, ::-1].ravel()
    assert list(bench.surface.boards[1].words) == (grid ^ grid >> 1).tolist()


def test_panels_are_pushed_at_the_same_time(rig):
    bench = rig(panel(port="1.tty") + panel(port="2.tty"))
    for board in bench.surface.boards:
        board.delay_ack(1.0)
    bench.step()
    first, second = (board.history[-1][0] for board in bench.surface.boards)
    assert abs(first - second) < 1.0  # neither waited for the other's acknowledgement


def test_the_factory_file_drives_the_daemon(rig):
    bench, path = rig(), outside_data("factory.mat")
    done = irsd_cli("send", path, "-c", bench.path, "--json")
    decisions = [json.loads(line) for line in done.stdout.splitlines()]
    assert np.mean([d["no_irs_latency_s"] for d in decisions]) == pytest.approx(0.34483, abs=1e-5)
    assert np.mean([d["latency_s"] for d in decisions]) < 0.2323
    bench.check(decisions[-1], list(read_channels(path))[-1], [Device()] * 3, bench.latched())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly_and_leaves_the_pattern(rig, number):
    bench = rig()
    states = bench.step()["states"]
    bench.daemon.process.send_signal(number)
    assert bench.daemon.process.wait() == 0
    assert bench.daemon.log().endswith("stopped\n")
    assert bench.latched() == states


def test_a_busy_address_gets_one_message(rig):
    bench = rig()
    (line,) = irsd_cli("run", bench.path, status=1).stderr.splitlines()
    assert bench.config.sockets.estimates in line
    assert bench.step()["confirmed"]


def test_an_absurd_snr_gets_one_warning(rig):
    bench = rig()
    channel, _ = bench.draw()
    for _ in range(3):
        bench.client.send(Channel(1e6 * channel.h_d, 1e6 * channel.cascade))
    assert bench.daemon.log().count("noise_dbm") == 1
