import numpy as np
import pytest

from irsd.model.layout import Bearing, positions_m, wave
from sim_hardware.studies.bench.stand import BOARD
from sim_hardware.studies.chamber import compare
from sim_hardware.world import room
from tests.support.machine import outside_data


def test_with_no_walls_and_no_flaws_it_is_free_space():
    ends, places = (Bearing(-20, 5, 2), Bearing(30, 0, 3)), positions_m([BOARD])
    bare = room.Furnishing(reflectivity=0, direct=2, gain_spread=0, phase_spread_rad=0)
    channel = room.Room(
        places, [room.standing(room.place(ends[1]))], 0, bare, room.place(ends[0])
    ).at(0)
    ratio = channel.cascade[0, 0] / (wave(places, ends[0], 5.5e9) * wave(places, ends[1], 5.5e9))
    assert ratio / ratio[0] == pytest.approx(1)
    assert abs(channel.h_d.item()) == pytest.approx(2 * np.linalg.norm(channel.cascade), rel=1e-9)


def test_a_walk_keeps_its_speed_and_stays_between_the_walls():
    path = np.array(list(map(room.walking(np.array([1.0, 0, 3]), 1.5), np.arange(0, 9, 0.01))))
    assert np.median(np.abs(np.diff(path[:, 0]))) == pytest.approx(0.015)
    assert np.abs(path[:, 0]).max() == pytest.approx(room.WALK_M, abs=0.02)


def test_the_board_agrees_with_a_real_chamber():
    rows = compare(outside_data("chamber.csv"), outside_data("chamber-patterns.txt"))
    coupled, ideal = (rows[0][key] for key in ("coupled", "ideal"))
    assert coupled < 2.5 < ideal
