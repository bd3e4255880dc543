"""UEs that control their power, and that come and go."""

import contextlib
import itertools
import json
import re
import subprocess

import numpy as np
import pytest

import irsd
from irsd.config import load_config
from irsd.radios.rack import read_all, receivers
from sim_hardware import EmulatedBench
from sim_hardware.bench_config import BOARD
from sim_hardware.daemon_process import TETHERED, free_addresses, own_loopback, stop_process
from sim_hardware.instruments import stacks
from sim_hardware.instruments.serving import instruments
from sim_hardware.world.choice import Choice
from sim_hardware.world.radio import Radio
from tests.support.machine import ROOT, irsd_cli, wait_until
from tests.support.rig import panel

ENTRY = (ROOT / "configs/radios/srsran.toml").read_text().replace("= 1.0", "= 0.02")
ENTRY = ENTRY.replace("# offset_db = -96", "timeout_s = 0.5\noffset_db = -114")
SOUNDING = '[sounding]\nmode = "power"\nreadings = {}\n'


def entries(count, follows=""):
    address = free_addresses(1, own_loopback())[0]
    entry = ENTRY.replace("127.0.0.1:55555", address)
    text = ""
    for device in range(count):
        text += entry.replace("0x4601", hex(0x4601 + device))
        if str(device) in follows:
            text += "follow_new_rnti = true\n"
    return text


def level_of(rnti):
    """Return a UE's level at any time, which tells its RNTI."""
    return lambda _: rnti % 64


@pytest.mark.parametrize("factor", [0, 0.4, 1])
def test_the_headroom_gives_back_what_power_control_takes(factor):
    uplink = stacks.Uplink(noise_dbm=-100, compensation=factor)
    for snr_db in np.arange(-5, 32, 0.7):
        report = uplink.report(snr_db - 100)
        assert report["pusch_snr_db"] == pytest.approx(snr_db - factor * max(snr_db - 10, 0))
        assert snr_db - 1 < report["pusch_snr_db"] + max(report["last_phr"], 0) < snr_db + 1e-9


def test_without_the_headroom_a_round_names_power_control_and_never_says_applied():
    text = BOARD + SOUNDING.format(64) + entries(1).replace("headroom", "# headroom")
    with EmulatedBench(text, instruments=True, power_control=1) as bench:
        for _ in range(2):
            with pytest.raises(irsd.Refused, match=r"explains nothing.*power control.*headroom"):
                bench.client.sound(wait=True, fresh=True)
            assert bench.client.status()["sounding"]["last"]["outcome"] == "failed"


def test_only_the_one_new_rnti_is_taken_over_and_only_on_request(tmp_path):
    (tmp_path / "c.toml").write_text(panel() + entries(3, follows="01"))
    config = load_config(tmp_path / "c.toml")
    host, port = config.radios[0].source.removeprefix("udp://").split(":")
    levels = {rnti: level_of(rnti) for rnti in (0x4601, 0x4602, 0x4603, 0x4609)}
    with contextlib.ExitStack() as stack:
        stack.enter_context(stacks.srsran_udp((host, int(port)), levels, 0.02, stacks.Uplink(0)))
        rack = [stack.enter_context(contextlib.closing(radio)) for radio in receivers(config)]

        numbers = itertools.count()

        def after(gone, *new):
            for rnti in gone:
                del levels[rnti]
            levels.update({rnti: level_of(rnti) for rnti in new})
            # Each reading is under a new pattern, so no phone is known by its level.
            patterns = [np.array([next(numbers)]) for _ in range(4)]
            return [(read_all(rack, "power", states) + 114).tolist() for states in patterns][-1]

        assert after([]) == [1, 2, 3]
        assert after([0x4601]) == [None, 2, 3]  # the stranger was there before
        assert after([], 0x4611, 0x4612) == [None, 2, 3]
        assert after([0x4612]) == [17, 2, 3]
        assert after([0x4603], 0x4613) == [17, 2, None]
        assert after([0x4611, 0x4602], 0x4614, 0x4603) == [None, None, 3]
        assert after([0x4603]) == [None, None, None]
        assert re.search("rnti = 0x4611 } is none of: .*rnti = 0x4609", str(rack[0].missing))


@pytest.mark.parametrize("track", ["false", "true"])
def test_those_that_are_heard_are_served_and_the_missing_one_is_taken_back(rig, track):
    cell = '[cell]\ncarrier_hz = 5.5e9\naccess = "scheduled"\n'
    bench = rig(cell + panel() + SOUNDING.format(120) + f"track = {track}\n" + entries(3, "1"))
    config, client = bench.config, bench.client
    room = Choice(config, 3, 1, None, 0).room()
    radio = Radio(room, bench.surface, [irsd.Device()] * 3)
    station = bench.enter_context(instruments(config, radio, power_control=1))
    station.attach(1, None)
    bench.callback(
        stop_process, subprocess.Popen([*TETHERED, "radio", bench.path], stdin=subprocess.PIPE)
    )

    def await_served(ids):
        def status_if_served():
            status = client.status()
            if not status["decision_is_current"]:
                return None
            served = [device["id"] for device in status["decision"]["devices"]]
            return status if served == ids else None

        missing = sorted({"ue1", "ue2", "ue3"} - set(ids))
        assert wait_until(status_if_served, f"{ids} to be served")["missing"] == missing
        for name in ("ue1", "ue2", "ue3"):
            assert bench.daemon.metric("irsd_missing", device=name) == (name in missing)

    await_served(["ue1", "ue3"])
    assert "missing    ue2" in irsd_cli("status", "-c", bench.path).stdout
    measured = json.loads(irsd_cli("measure", "-c", bench.path, "--json").stdout)["power_dbm"]
    assert [value is None for value in measured] == [False, True, False]
    asked = client.demand([{"id": "ue2"}, {"id": "ue3"}])
    assert [device["task_bits"] for device in asked["devices"]] == [0, 300_000]
    client.demand(None)

    station.attach(1, 0x4777)
    await_served(["ue1", "ue2", "ue3"])
    number = client.status()["sounding"]["round"]
    station.attach(2, None)
    await_served(["ue1", "ue2"])
    if track == "false":  # its channel is still known
        station.attach(2, 0x4603)
        await_served(["ue1", "ue2", "ue3"])
        assert client.status()["sounding"]["round"] == number
        client.sound(fresh=True)
        station.attach(0, None)
        assert [device["id"] for device in client.sound(wait=True)["devices"]] == ["ue2", "ue3"]


def test_the_manuals_config_finds_both_phones_through_their_power_control():
    [text] = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/guides/5g.md").read_text("utf-8"), re.DOTALL
    )
    text = text.replace("period_s = 0.1", "period_s = 0.03")
    with EmulatedBench(text, instruments=True, power_control=1) as bench:
        assert not load_config(bench.config_path).warnings()
        bench.client.sound(wait=True)
        bench.client.resume()
        for device in range(2):
            bench.client.demand([{"id": f"phone{device + 1}"}])
            assert bench.true_power_dbm()[device] > bench.best_power_dbm()[device] - 3
