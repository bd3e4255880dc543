"""Each fault's outcome. How long recovery takes is measured by `irsd-sim bench`."""

import random
import sys
import time

import numpy as np
import pytest
import zmq

from irsd import Refused
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.encoding import encode_estimate
from sim_hardware.boards.faults import FAULTS
from sim_hardware.mischief import BadPeers, injecting
from tests.support.machine import wait_until
from tests.support.rig import DRIVERS, WRITE_ONLY, panel

OUTAGES = [name for name, fault in FAULTS.items() if fault.end]
GLITCHES = ["lose", "change", "add", "late-ack", "wrong-latch"]
# A daemon whose solver fails for one number of devices.
BREAKING = (
    "import irsd.daemon.steering as s, irsd.cli; solve = s.solve\n"
    "s.solve = lambda c, *a, **k: 1 / 0 if c.devices == 4 else solve(c, *a, **k)\n"
    "irsd.cli.main()"
)


def hasty(driver, more="", **options):
    return panel(driver, more, timeout_s=0.15, **options)


def confirmed_step(bench):
    return wait_until(lambda: (decision := bench.step())["confirmed"] and decision)


def is_up(bench, name="panel1"):
    return bench.daemon.metric("irsd_panel_up", panel=name) == 1


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_lost_board_is_an_ordinary_state(rig, driver):
    bench = rig(hasty(driver) + panel("irsp", port="other.tty"))
    lost = bench.config.spans[0]
    for name in OUTAGES:
        acknowledged = confirmed_step(bench)["states"]
        FAULTS[name].begin(bench.board, random.Random(0))
        others = set()
        for _ in range(3):
            decision = bench.step()
            assert not decision["confirmed"]
            assert decision["states"][lost] == acknowledged[lost]
            assert decision["states"][lost.stop :] == bench.latched()[lost.stop :]
            others.add(tuple(decision["states"]))
        assert len(others) == 3
        assert (is_up(bench), is_up(bench, "panel2")) == (False, True)
        FAULTS[name].end(bench.board)
        wait_until(lambda: is_up(bench))
        bench.await_latched(decision["states"])
    log = wait_until(
        lambda: (log := bench.daemon.log()).count("is up after") >= len(OUTAGES) and log
    )
    assert log.count("is down") == bench.client.status()["panels"][0]["outages"]


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_board_that_is_absent_at_the_start(rig, driver):
    bench = rig(panel(driver), plugged=False)
    decision = bench.step()
    assert (decision["confirmed"], set(decision["states"])) == (False, {0})
    assert "does not exist" in bench.client.status()["panels"][0]["error"]
    bench.board.plug()
    assert confirmed_step(bench)["states"] == bench.latched()


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_reset_is_mended_while_no_estimates_come(rig, driver):
    bench = rig(hasty(driver))
    states = confirmed_step(bench)["states"]
    bench.board.reset()
    bench.await_latched(states)


@pytest.mark.parametrize("keys", ['banner = "READY"', "refresh_s = 0.2"])
def test_a_board_with_no_read_back_is_mended_by_its_banner_or_a_refresh(rig, keys):
    bench = rig(hasty("text", keys, keys=WRITE_ONLY))
    states = confirmed_step(bench)["states"]
    bench.board.reset()
    bench.await_latched(states)
    bench.board.unplug()
    assert not bench.step()["confirmed"]
    bench.board.plug()
    assert confirmed_step(bench)["states"] == bench.latched()


@pytest.mark.parametrize("driver", DRIVERS)
def test_with_every_push_read_back_no_glitch_gets_through(rig, driver):
    bench, draw = rig(hasty(driver, "read_back_every_push = true")), random.Random(1)
    for name in GLITCHES * 3:
        FAULTS[name].begin(bench.board, draw)
        assert confirmed_step(bench)["states"] == bench.latched()
    assert bench.daemon.metric("irsd_panel_retries_total", panel="panel1") >= 6
    assert bench.daemon.metric("irsd_panel_repairs_total", panel="panel1") >= 1


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_wrong_latch_is_mended_under_a_steady_stream(rig, driver):
    bench = rig(panel(driver))
    channel, devices = bench.draw()
    bench.board.latch_wrongly()
    wait_until(lambda: bench.client.send(channel, devices)["states"] == bench.latched())
    wait_until(lambda: bench.daemon.metric("irsd_panel_repairs_total", panel="panel1") == 1)


@pytest.mark.parametrize("safe", [None, "0x" + "F" * 64])
def test_when_estimates_stop(rig, safe):
    keys = "" if safe is None else f'safe_pattern = "{safe}"'
    bench = rig(panel() + f"[estimates]\nidle_after_s = 0.3\n{keys}")
    states = bench.step()["states"]
    wait_until(lambda: bench.client.status()["mode"] == "idle")
    assert bench.latched() == ([1] * 256 if safe else states)
    assert bench.daemon.metric("irsd_mode", mode="idle") == 1
    assert bench.daemon.metric("irsd_last_estimate_age_seconds") > 0.3


def test_the_safe_pattern_waits_for_the_end_of_a_hold(rig):
    bench = rig(panel() + f'[estimates]\nidle_after_s = 0.3\nsafe_pattern = "0x{"F" * 64}"')
    bench.client.set([0] * 256)
    bench.step()
    wait_until(lambda: bench.client.status()["idle"])
    assert bench.latched() == [0] * 256
    bench.client.resume()
    bench.await_latched([1] * 256)


def test_bad_peers_do_not_keep_the_newest_estimate_from_being_served(rig):
    bench = rig()
    peers, draw = BadPeers(bench.config), random.Random(0)
    bench.callback(peers.close)
    peers.deaf_subscriber(draw)
    for act in (peers.flood, peers.garbage, peers.oversize, peers.flood):
        act(draw)
    wait_until(lambda: sum(bench.client.status()["estimates"].values()) == 500 + 498 + 1 + 500)
    assert bench.step()["states"] == bench.latched()


def test_a_daemon_that_connects_dials_again_after_an_oversize_frame(rig):
    bench = rig(sockets="estimates_connect = true")
    radio = bench.enter_context(bench.context.socket(zmq.PUSH))
    radio.linger, radio.sndtimeo = 0, 60_000
    radio.bind(bench.config.sockets.estimates)
    radio.send(bytes(2 * MAX_FRAME_BYTES + 2**16), copy=False)
    frames = encode_estimate(1, bench.draw()[0])
    wait_until(lambda: radio.send_multipart(frames) or bench.count("solved"))


def test_a_solver_that_raises_costs_one_estimate(rig):
    bench = rig(program=(sys.executable, "-c", BREAKING))
    states = bench.step()["states"]
    with pytest.raises(Refused, match="solver failed"):
        bench.client.send(*bench.draw(devices=4))
    assert bench.latched() == states
    assert bench.daemon.metric("irsd_solver_runs_total", outcome="error") == 1
    assert bench.step()["confirmed"]


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_next_daemon_adopts_the_pattern_of_a_killed_one(rig, driver):
    bench = rig(panel(driver))
    states, latches = bench.step()["states"], bench.board.firmware.latches
    bench.daemon.process.kill()
    bench.daemon.process.wait()
    bench.daemon.start()
    bench.await_up()
    assert bench.client.status()["states"] == states
    assert bench.board.firmware.latches == latches
    assert bench.step()["confirmed"]


def latched_between(bench, index, began, ended):
    history = [entry for entry in bench.surface.boards[index].history.copy() if entry[0] <= ended]
    first = max(number for number, (at, _) in enumerate(history) if at <= began)
    return [
        bench.surface.wiring.panels[index].from_wire(words).tolist() for _, words in history[first:]
    ]


@pytest.mark.parametrize("seed", [1, 2])
def test_chaos(rig, seed):
    """Every fault of this file in one run, with every decision checked."""
    every_push = "read_back_every_push = true"
    bench = rig(
        "".join(hasty(driver, every_push, port=f"{driver}.tty") for driver in DRIVERS)
        + "[estimates]\nidle_after_s = 0.3\nmax_age_s = 100",
        program=(sys.executable, "-c", BREAKING),
        plugged=False,
    )
    assert not bench.step()["confirmed"]
    for board in bench.surface.boards:
        board.plug()
    bench.client.timeout_s = 3
    started, outcomes, killed = time.monotonic(), [], False
    asked_at = started
    with injecting(bench.surface, ["all"], seed, every_s=0.15) as injector:
        while injector.injected < 30:
            if injector.injected > 14 and not killed:
                killed = True
                bench.daemon.process.kill()
                bench.daemon.process.wait()
                bench.daemon.start()
                wait_until(lambda: bench.daemon.metric("irsd_mode", mode="idle"))
                late = encode_estimate(0, bench.draw()[0], time=time.time() - 200)
                bench.socket(zmq.PUSH, "estimates").send_multipart(late)
                wait_until(lambda: bench.count("stale") == 1)
            channel, devices = bench.draw(devices=random.Random(len(outcomes)).randint(1, 4))
            try:
                decision = bench.client.send(channel, devices)
            except (Refused, TimeoutError):  # the solver failed, or a flood took its place
                outcomes.append(None)
                continue
            bench.check(decision, channel, devices, decision["states"])
            for index, span in enumerate(bench.config.spans):
                # An unchanged pattern costs no exchange, so a reset may not have shown yet.
                since = asked_at if decision["confirmed"] else started
                assert decision["states"][span] in latched_between(bench, index, since, np.inf)
            asked_at = time.monotonic() if decision["confirmed"] else asked_at
            outcomes.append(decision["confirmed"])
    assert set(outcomes) == {True, False, None}
    wait_until(lambda: bench.client.status()["confirmed"])
    wait_until(lambda: bench.client.status()["states"] == bench.latched())
    assert len(bench.daemon.log().splitlines()) < 100
