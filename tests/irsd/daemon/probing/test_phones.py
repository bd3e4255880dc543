"""Phones that wait, drop and come back, through a real daemon."""

import subprocess

import numpy as np
import pytest

import irsd
from irsd.config import load_config
from irsd.errors import BadInput
from irsd.sounding.rounds import attachment
from irsd.sounding.rounds.attachment import StaysSilent
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import TETHERED, stop_process
from sim_hardware.instruments.serving import instruments
from sim_hardware.studies.bench import phones
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.world.choice import Choice
from sim_hardware.world.phone import Phone
from sim_hardware.world.radio import Radio
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

NOISE_DBM = -85
CELL = f'[cell]\ncarrier_hz = 5.5e9\naccess = "scheduled"\nnoise_dbm = {NOISE_DBM}\n'
GREEDY = '[solver]\nname = "greedy"\n'


def room_and_levels(bench, devices, seed):
    """Return a room's channel, and what gives the SNRs under what the board has latched."""
    channel = Choice(bench.config, devices, 1, None, seed).room().at(0)

    def snr_db():
        fields = channel.combined(bench.surface.reflection())[0]
        return 20 * np.log10(np.abs(fields)) - NOISE_DBM

    return channel, snr_db


@pytest.mark.parametrize(
    ("cell", "key", "least_db"),
    [
        (CELL, "", 2.5),
        (CELL, "keep_snr_db = 0\n", -0.5),
        (CELL, "keep_snr_db = false\n", None),
        (CELL.replace("scheduled", "simultaneous"), "", None),
    ],
)
def test_on_a_scheduled_link_a_demand_leaves_the_others_their_floor(rig, cell, key, least_db):
    bench = rig(cell + panel() + GREEDY + key)
    channel, snr_db = room_and_levels(bench, 3, 1)
    bench.client.send(channel)
    weakest_db = []
    for device in range(3):
        decision = bench.client.demand([{"id": f"ue{device + 1}"}])
        powers_dbm = [each["power_dbm"] for each in decision["devices"]]
        assert powers_dbm == pytest.approx(snr_db() + NOISE_DBM)
        weakest_db.append(snr_db().min())
    assert min(weakest_db) < -3 if least_db is None else least_db < min(weakest_db) < least_db + 2


@pytest.mark.parametrize("value", ["true", '"3"', "nan", "1e9"])
def test_a_floor_that_is_no_snr_is_refused(tmp_path, value):
    (path := tmp_path / "c.toml").write_text(f"{panel()}[solver]\nkeep_snr_db = {value}\n")
    with pytest.raises(BadInput, match="keep_snr_db"):
        load_config(path)


@pytest.mark.parametrize("track", ["false", "true"])
def test_the_floor_holds_in_each_turn_and_after_a_round_in_one(track):
    sounding = f'[sounding]\nmode = "power"\nreadings = 384\ntrack = {track}\n'
    with EmulatedBench(CELL + panel() + "[[devices]]\n" * 3 + sounding, seed=1) as bench:

        def is_kept(device):
            snr_db = bench.true_power_dbm() - NOISE_DBM
            loss_db = bench.best_power_dbm()[device] - bench.true_power_dbm()[device]
            return snr_db.min() > -2 and loss_db < 1.5

        bench.client.sound(wait=True)
        bench.client.resume()
        for device in (0, 1, 2):
            bench.client.demand([{"id": f"ue{device + 1}"}])
            wait_until(lambda device=device: is_kept(device), patience_s=10)
        bench.client.sound(wait=True, fresh=True)
        wait_until(lambda: bench.client.status()["mode"] != "sounding" and is_kept(2))


def stand_with_phones(seed, count):
    return Stand(
        draw_room((7, seed), devices=count).at,
        seed,
        cell=phones.CELL,
        devices=[irsd.Device()] * count,
        reading_s=phones.ENB_READING_S,
        bench=phones.ENB,
        phones=[Phone(seed + number) for number in range(count)],
    )


def test_rounds_in_which_a_phone_drops_end_as_well_as_others():
    rounds = np.array([phones.round_with_drops(1, (7, seed)) for seed in range(16)])
    losses_db, attempts, _ = rounds.T
    assert (attempts > 0).sum() >= 2
    assert losses_db.max() < 1


def test_an_old_pattern_that_cuts_the_phone_off_loses_the_comparison():
    stand = stand_with_phones(0, 1)
    generator = np.random.default_rng(0)
    patterns = generator.integers(0, 2, (300, 256))
    stand.served = min(patterns, key=lambda states: stand.gains_db(states)[0])
    stand.reading_s = 0.5  # so that one reading in the null drops it
    assert stand.loss_db(stand.sound(128)) < 1
    assert stand.outcome.old is None


def test_a_phone_that_never_returns_is_waited_for_under_its_best_pattern():
    stand = stand_with_phones(0, 1)
    [phone] = stand.phones
    live = phone.live
    phone.live = lambda seconds, snr_db: live(seconds, snr_db if stand.now_s < 12 else -30)
    stand.sound(128)
    assert isinstance(stand.failure, StaysSilent)
    assert stand.now_s == pytest.approx(12 + attachment.WAIT_S + 4, abs=2.5)
    probed_db = max(stand.gains_db(shown.states)[0] for shown in stand.shown)
    for states in (stand.failure.best, stand.shown[-1].states):
        assert stand.gains_db(states)[0] > probed_db - 1


@pytest.fixture
def cell(rig):
    """Return what starts the shipped set-up for srsRAN 4G, on an emulated eNB."""

    def start(count):
        text = irsd_cli("write", "srsenb").stdout.replace("0.05", "0.01")
        text = text.replace("# offset_db = -96", f"timeout_s = 0.5\noffset_db = {NOISE_DBM}")
        entries = "".join(text.replace("= 0x46", f"= {0x46 + n}") for n in range(count))
        sounding = f'[sounding]\nmode = "power"\nreadings = {96 * count}\n'
        bench = rig(CELL + panel() + sounding + entries)
        room = Choice(bench.config, count, 1, None, 24).room()
        bench.radio = Radio(room, bench.surface, [irsd.Device()] * count)
        bench.station = bench.enter_context(instruments(bench.config, bench.radio))
        radio = subprocess.Popen([*TETHERED, "radio", bench.path], stdin=subprocess.PIPE)
        bench.callback(stop_process, radio)
        return bench

    return start


def sounding(bench):
    return bench.client.status()["sounding"]


@pytest.mark.parametrize("count", [1, 2])
def test_a_round_waits_for_a_phone_and_follows_it_past_a_rejected_rnti(cell, count):
    bench = cell(count)
    wait_until(lambda: sounding(bench)["probes"] > 40 * count)
    for rnti in (0x71, 0x72):
        bench.station.attach(0, None)
        wait_until(lambda: "ue1" in bench.client.status()["missing"])
        probes = sounding(bench)["probes"]
        wait_until(lambda: bench.radio.true_snr_db()[0] > 5, "a pattern that it can attach under")
        bench.station.attach(0, rnti)
        wait_until(lambda: not bench.client.status()["missing"])
        assert sounding(bench)["probes"] >= probes > 40 * count

    last = wait_until(lambda: sounding(bench)["last"])
    assert (last["round"], last["outcome"]) == (1, "applied")
    assert len(last["measured_dbm"]["after"]) == count
    assert bench.radio.true_snr_db().min() > 10


def test_a_round_whose_only_phone_stays_away_names_it_and_leaves_it_a_way_back(cell):
    bench = cell(1)
    wait_until(lambda: sounding(bench)["probes"] > 50)
    bench.station.attach(0, None)
    last = wait_until(lambda: sounding(bench)["last"])
    assert last["outcome"] == "failed"
    assert "does not hear 'ue1'. A phone may be too weak" in last["reason"]
    assert bench.client.status()["missing"] == ["ue1"]
    wait_until(lambda: bench.radio.true_snr_db()[0] > 10)
