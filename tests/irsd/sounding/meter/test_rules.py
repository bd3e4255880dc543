import numpy as np
import pytest

from irsd.sounding.meter.contrast import is_beam
from irsd.sounding.meter.outliers import leaps, misfits
from sim_hardware.studies.bench.empty_room import finds_a_beam


def verdict(generator, difference):
    on, off = [], []
    while (found := is_beam(on, off)) is None:
        on += list(generator.normal(difference, 1, 2))
        off.append(generator.normal(0, 1))
    return found, len(on) + len(off)


def test_noise_is_rarely_taken_for_a_beam_and_a_beam_is_found_at_once():
    generator = np.random.default_rng(0)
    assert sum(verdict(generator, 0)[0] for _ in range(2000)) <= 2
    found, readings = np.transpose([verdict(generator, 10) for _ in range(100)])
    assert found.all()
    assert readings.max() <= 12


@pytest.mark.parametrize("is_stored", [False, True])
def test_no_beam_is_found_in_an_empty_room_through_a_meter_that_averages(is_stored):
    assert not np.any([finds_a_beam((0, 35, n), is_stored) for n in (7, 113, 228)])


@pytest.mark.parametrize("room", [39, 152, 296, 101, 399])
def test_neither_a_lucky_forecast_nor_a_drift_of_3_db_is_a_beam(room):
    assert not any(finds_a_beam((500, 35, room), False))


def test_whole_decibels_that_agree_are_no_proof():
    assert is_beam([0.01] * 4, [0.0] * 2) is False


@pytest.mark.parametrize(("high", "marked"), [(1, 1), (2, 2), (3, 0)])
def test_a_few_high_levels_are_leaps_and_many_are_a_level(high, marked):
    levels_db = np.array([*np.linspace(-5, 0, 16 - high), *[9.0] * high])
    assert leaps(levels_db).tolist() == [False] * (16 - marked) + [True] * marked


def test_a_misfit_is_large_beside_both_the_expected_and_the_others():
    errors = np.array([1, -1, 1, -1, 4, -5.0])
    assert misfits(errors, 0.1).tolist() == [False] * 5 + [True]
    assert not misfits(errors, 2.0).any()
