"""Tracking through the daemon, with everything that can interrupt it."""

import signal
import threading

import numpy as np
import pytest

from irsd import Device
from irsd.background import in_background
from irsd.cli.output.status import last_round
from sim_hardware import EmulatedBench
from sim_hardware.bench_config import BOARD
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.world.benches import BENCHES
from sim_hardware.world.choice import Choice
from sim_hardware.world.radio import Radio
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

BODY = panel("irsp", "baud = 921600", keys="rows = 12\ncols = 12\nbits = 1\n") + (
    '[sounding]\nmode = "power"\nreadings = 64\ntrack = true\n'
    f'[estimates]\nidle_after_s = 2\nsafe_pattern = "0x{"F" * 36}"\n'
)


def test_hold_set_outage_and_silence_interrupt_it_and_it_goes_on(rig):
    bench, over, awake, ends = rig(BODY), threading.Event(), threading.Event(), []
    radio = Radio(Choice(bench.config, 1, 1, None, 0).room(), bench.surface, [Device()])

    def measure(states):
        awake.wait()
        return radio.read(states)

    def answer():
        with bench.daemon.client() as client:
            for end in client.follow_rounds(measure, until=over.is_set):
                ends.append(end)

    def await_tracking():
        count = len(ends)
        wait_until(lambda: len(ends) > count + 2 and "tracking" in ends[-1])
        assert ends[-1]["confirmed"]
        assert ends[-1]["tracking"]["measured_dbm"][0] > after_dbm - 6

    awake.set()
    answering = in_background(answer)
    try:
        measured = wait_until(lambda: ends)[0]["measured_dbm"]
        [after_dbm] = measured["after"]
        assert after_dbm > measured["before"][0]
        assert ends[0]["devices"][0]["power_dbm"] == pytest.approx(after_dbm, abs=2)
        await_tracking()
        assert bench.daemon.metric("irsd_mode", mode="tracking") == 1
        assert bench.daemon.metric("irsd_tracking_probes_total") > 0
        assert "tracker: " in irsd_cli("status", "-c", bench.path).stdout

        held = bench.client.hold()
        assert (held["mode"], held["sounding"]["tracking"]["state"]) == ("held", "paused")
        assert bench.client.set([0, 1] * 72)["states"] == bench.latched() == [0, 1] * 72
        bench.client.resume()
        await_tracking()

        bench.board.unplug()
        wait_until(lambda: bench.client.status()["mode"] != "tracking")
        bench.board.plug()
        await_tracking()

        awake.clear()
        wait_until(lambda: bench.client.status()["mode"] == "idle")
        bench.await_latched([1] * 144)
        awake.set()
        await_tracking()
    finally:
        over.set()
        awake.set()
        answering.result()


def test_a_reading_of_nan_is_not_waited_out(rig):
    bench = rig(panel("irsp") + '[sounding]\nmode = "power"\nreadings = 40\ntimeout_s = 600\n')
    radio, draw = (
        Radio(Choice(bench.config, 1, 1, None, 0).room(), bench.surface, [Device()]),
        iter(range(99)),
    )
    decision = bench.client.answer_probes(
        lambda s: [np.nan] if next(draw) % 9 == 4 else radio.read(s)
    )
    assert decision["confirmed"]
    assert bench.daemon.metric("irsd_readings_total", outcome="rejected") >= 3


@pytest.mark.parametrize(("name", "memory"), [("ideal", 0), ("averaging", 0.75)])
def test_a_walker_leaves_no_meter_and_the_true_one_is_learnt_once_it_stands(rig, name, memory):
    bench = rig(panel(more="baud = 921600") + '[sounding]\nmode = "power"\nreadings = 128\n')
    room = draw_room((31, 3), distance_m=3.0)
    place = room.routes[0]
    # Its clock moves with the readings, however busy the machine is.
    stand = Stand(room.at, 3, bench=BENCHES[name])
    if not memory:
        room.walk(0, 0, 1.0)
    with bench.daemon.answered_by(lambda states: [stand.read(states)]):
        first = wait_until(lambda: bench.client.status()["sounding"]["last"])
        if not memory:
            assert (first["outcome"], bench.client.status()["sounding"]["meter"]) == (
                "failed",
                None,
            )
            room.routes[0] = place
            bench.client.sound(wait=True)
    assert bench.client.status()["sounding"]["meter"]["memory"] == pytest.approx(memory, abs=0.1)


def test_a_reload_of_the_transmit_power_loses_no_still_device():
    board = BOARD.replace("[cell]", "[cell]\ntx_power_dbm = 0")
    with EmulatedBench(f'{board}[sounding]\nmode = "power"\ntrack = true\n') as bench:
        bench.client.sound(wait=True)
        bench.client.resume()
        text, status = bench.config_path.read_text(), bench.client.status
        for dbm in (20, -10, 15, 0):
            bench.config_path.write_text(text.replace('_dbm" = 0', f'_dbm" = {dbm}'))
            bench._daemon.process.send_signal(signal.SIGHUP)
            wait_until(lambda dbm=dbm: status()["link"]["tx_power_dbm"] == dbm)
            enough = status()["sounding"]["tracking"]["probes"] + 16
            wait_until(lambda enough=enough: status()["sounding"]["tracking"]["probes"] > enough)
        assert (status()["sounding"]["round"], status()["sounding"]["tracking"]["losses"]) == (1, 0)
        assert bench.true_power_dbm()[0] > bench.best_power_dbm()[0] - 1.5


def test_a_round_under_a_hold_finds_a_walker_and_says_that_the_tracker_did():
    walker = "[emulator]\nplaces = { ue1 = [0, 0, 3] }\nspeeds = { ue1 = 1.0 }\n"
    with EmulatedBench(f'{BOARD}[sounding]\nmode = "power"\ntrack = true\n{walker}') as bench:
        for _ in range(2):
            decision = bench.client.sound(wait=True, under_hold=True)
            assert decision["devices"][0]["no_irs_power_dbm"] is None
            assert decision["no_irs_latency_s"] is None
            status = bench.client.status()
            last, meter = status["sounding"]["last"], status["sounding"]["meter"]
            assert (status["mode"], last["by_tracker"]) == ("held", True)
            assert last["probes"] > 0
            assert meter is None or meter["noise_db"] < 1
        said = irsd_cli("status", "-c", bench.config_path).stdout
        assert "without" not in said
        assert "answered by the tracker" in last_round(last)


def test_the_meter_is_learnt_again_for_a_new_radio(rig):
    bench = rig(panel(more="baud = 921600") + '[sounding]\nmode = "power"\nreadings = 64\n')
    bench.client.hold()
    room, status = draw_room((31, 3), distance_m=3.0), bench.client.status
    for name, lag in (("ideal", 0), ("late", 1)):
        stand = Stand(room.at, 3, bench=BENCHES[name])
        wait_until(lambda: not status()["sounding"]["has_radio"])
        with bench.daemon.answered_by(lambda states, stand=stand: [stand.read(states)]):
            wait_until(lambda: status()["sounding"]["has_radio"])
            bench.client.sound(wait=True, under_hold=True)
        sounding = status()["sounding"]
        assert sounding["meter"]["delay_readings"] == lag
        assert ("beyond `readings`" in last_round(sounding["last"])) == bool(lag)
