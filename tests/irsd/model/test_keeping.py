"""The SNR that waiting devices keep, judged by a plain sum over the elements."""

import numpy as np
import pytest

import irsd
from irsd import Cell, Channel, Codebook, Device
from irsd.model.keeping import SnrFloor, kindest
from sim_hardware.studies.bench.phones import turns_in_a_room
from sim_hardware.studies.bench.stand import draw_room

CELL = Cell(noise_dbm=-85, access="scheduled")
ONE_BIT = Codebook.uniform(1)
SERVED = Device()
WAITING = Device(task_bits=0)


def snr_db(channel, states, codebook=ONE_BIT):
    fields = channel.h_d + (channel.cascade * codebook.reflection(states)).sum(axis=-1)
    powers = (np.abs(fields) ** 2).sum(axis=-2).reshape(-1, channel.devices).mean(axis=0)
    return 10 * np.log10(powers) - CELL.noise_dbm


def beam_for_first(channel, codebook=ONE_BIT, **options):
    devices = [SERVED] + [WAITING] * (channel.devices - 1)
    return irsd.solve(channel, devices, CELL, codebook, **options).states, devices


@pytest.mark.parametrize(("count", "bits"), [(3, 1), (3, 2), (6, 1)])
def test_waiting_devices_are_lifted_and_the_served_one_never_loses_a_decibel(count, bits):
    codebook = Codebook.uniform(bits)
    before = []
    after = []
    for seed in range(20):
        channel = draw_room((7, seed), devices=count).at(0)
        states, devices = beam_for_first(channel, codebook)
        kept = SnrFloor(3, codebook).kept(states, channel, devices, CELL)
        before.append(snr_db(channel, states, codebook))
        after.append(snr_db(channel, kept, codebook))
    costs_db = np.subtract(before, after)[:, 0]
    assert costs_db.max() < 0.61
    assert costs_db.mean() < (0.2 if count == 3 else 0.4)
    assert np.mean(np.min(before, axis=1) < 0) > 0.3
    assert np.min(after) > (2.5 if count == 3 else 1.5)


def test_a_pattern_that_has_paid_for_a_floor_does_not_pay_again():
    channel = draw_room((7, 0), devices=3).at(0)
    beam, devices = beam_for_first(channel)
    states = beam
    for _ in range(3):
        states = SnrFloor(12, ONE_BIT).kept(states, channel, devices, CELL)
    assert 0.4 < snr_db(channel, beam)[0] - snr_db(channel, states)[0] < 0.7


def test_a_device_is_left_alone_if_it_is_suppressed_or_out_of_reach_or_has_enough():
    channel = draw_room((7, 0), devices=2).at(0)
    states, devices = beam_for_first(channel)
    level_db = snr_db(channel, states)[1]
    assert SnrFloor(level_db + 3, ONE_BIT).kept(states, channel, devices, CELL) is not states

    assert SnrFloor(level_db - 1, ONE_BIT).kept(states, channel, devices, CELL) is states
    assert SnrFloor(level_db + 50, ONE_BIT).kept(states, channel, devices, CELL) is states
    suppressed = [SERVED, Device(task_bits=0, suppress=True)]
    assert SnrFloor(level_db + 3, ONE_BIT).kept(states, channel, suppressed, CELL) is states


def test_groups_stay_whole_and_fixed_elements_stay_on_a_wideband_channel():
    generator = np.random.default_rng(0)
    cascade = 2e-6 * generator.standard_normal((4, 2, 2, 256, 2)) @ [1, 1j]
    channel = Channel.wideband(h_d=np.zeros((4, 2, 2), complex), cascade=cascade + cascade[0, 0])
    groups = np.arange(256) // 2
    groups[:20] = -1
    groups[20:] -= 10
    fixed = dict.fromkeys(range(100, 140), 1)
    states, devices = beam_for_first(channel, groups=np.arange(256) // 2, fixed=fixed)
    floor_db = snr_db(channel, states)[1] + 2
    kept = SnrFloor(floor_db, ONE_BIT, groups=groups, fixed=fixed).kept(
        states, channel, devices, CELL
    )
    assert snr_db(channel, kept)[1] > floor_db - 0.5
    assert (kept[::2] == kept[1::2]).all()
    assert (kept[:20] == states[:20]).all() and (kept[100:140] == 1).all()


def test_among_whole_patterns_the_kindest_of_those_that_serve_as_well_is_taken():
    snrs_db = np.array([[18, -9], [17.6, 0], [17.5, 4], [17.7, 3.5], [16, 12]])
    assert kindest(snrs_db, 0, [SERVED, WAITING], 3) == 3
    assert kindest(snrs_db[[0, 1, 4]], 0, [SERVED, WAITING], 3) == 1
    assert kindest(snrs_db, 0, [SERVED, SERVED], 3) == 0


def test_from_powers_alone_no_waiting_device_is_cut_off_by_a_demand_or_by_the_tracker():
    rooms = [turns_in_a_room((7, seed)) for seed in range(6)]
    for case in ("demands", "a walker's turn"):
        plain, kept = (np.concatenate([room[case, keeps] for room in rooms]) for keeps in (0, 1))
        assert plain[:, 1].min() < -4
        assert np.quantile(kept[:, 1], 0.02) > -2
        assert kept[:, 0].mean() < plain[:, 0].mean() + 0.4
