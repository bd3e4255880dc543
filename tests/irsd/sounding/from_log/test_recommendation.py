"""What `irsd fit` recommends, against the emulator's truth."""

import numpy as np
import pytest
from scipy.linalg import hadamard

from irsd import Cell, Codebook
from irsd.cli.output.fitted_log import fitted_log
from irsd.experiments.fitting import fit_rows
from irsd.files.power_logs.log import PowerLog
from irsd.model.layout import Placement
from irsd.sounding.aperture import Aperture
from irsd.sounding.from_log.design import random_rows
from irsd.sounding.plan import make_plan
from sim_hardware.studies.bench.logs import take_log
from sim_hardware.studies.bench.stand import BOARD, Stand, draw_room
from sim_hardware.world.codebooks import beam_grid
from sim_hardware.world.scenario import complex_normal

SMALL = BOARD._replace(rows=8, cols=8)


def fitted(states, power_dbm, bits=1, gains=None):
    distinct, first = np.unique(states, axis=0, return_index=True)
    taken = {"rows": len(states), "patterns": len(distinct), "scatter_db": None}
    taken |= dict.fromkeys(("pattern_columns", "power_columns", "units", "other_columns"), ())
    taken |= {"pattern_format": "", "frequency": None, "rows_filtered_out": 0, "skipped": {}}
    log = PowerLog(distinct.astype(np.uint8), power_dbm[first, None], taken, gains=gains)
    report, channel = fit_rows(log, None, bits, Cell())
    return report | {"saved": None}, channel


def logged(kind, seed, panel=BOARD):
    stand = Stand(draw_room((8, seed), panel).at, seed, panel)
    return stand, *take_log(kind, stand.read, panel, np.random.default_rng(seed))


@pytest.mark.parametrize("kind", ["stripes", "Hadamard", "beams", "greedy"])
@pytest.mark.parametrize(("seed", "panel"), [(0, BOARD), (1, SMALL)])
def test_a_structured_log_gets_nothing_worse_than_its_best_row(kind, seed, panel):
    stand, states, power_dbm = logged(kind, seed, panel)
    report, _ = fitted(states, power_dbm)
    row, true_dbm = report["best_measured"], stand.gains_db(np.array(report["states"]))[0]
    assert row["power_dbm"][0] >= power_dbm.max() - 1  # a repeated row counts once here
    assert true_dbm > stand.gains_db(np.array(row["states"]))[0] - 0.5
    assert report["power_dbm"][0] == pytest.approx(
        true_dbm, abs=(report["uncertainty_db"] or [1.5])[0]
    )
    if report["chosen_by"] == "measurement":
        assert report["best_pattern"] == row["pattern"]
        assert "irsd sweep --random" in fitted_log(report)


@pytest.mark.parametrize("kind", ["random, few", "mixed"])
@pytest.mark.parametrize("seed", range(2))
def test_random_rows_fix_a_pattern_within_its_uncertainty(kind, seed):
    stand, states, power_dbm = logged(kind, seed)
    report, _ = fitted(states, power_dbm)
    best = np.array(report["states"])
    assert (report["chosen_by"], report["uncertainty_db"][0] < 3.2) == ("fit", True)
    assert stand.loss_db(best) < 1.5
    assert report["power_dbm"] == pytest.approx(
        stand.gains_db(best), abs=report["uncertainty_db"][0]
    )


@pytest.fixture(scope="module")
def aperture():
    return Aperture(make_plan("power", 64, [BOARD], (1, 1), {}), Codebook.uniform(1))


def test_random_rows_count_as_random_even_in_blocks(aperture):
    drawn = np.random.default_rng(0).integers(2, size=(200, 256))
    in_blocks = np.kron(drawn[:, :64].reshape(-1, 8, 8), np.ones((2, 2), int)).reshape(-1, 256)
    assert len(random_rows(aperture, drawn)) > 190
    assert len(random_rows(aperture, in_blocks)) > 190


def test_pilots_greedy_steps_and_beams_do_not_count_as_random(aperture):
    greedy = np.random.default_rng(0).integers(2, size=256) ^ np.tri(256, dtype=int)
    focused = [beam_grid(BOARD, Codebook.uniform(1), grid).states for grid in ((1, 32), (16, 16))]
    for states in (hadamard(256) < 0, greedy, *focused):
        assert len(random_rows(aperture, states.astype(int))) < 12


def test_a_sweep_over_a_floor():
    states = beam_grid(Placement(8, 8), Codebook.uniform(2), (21, 21), 0).states
    cascade = np.exp(1j * (0.9 * np.arange(8)[:, None] - 1.7 * np.arange(8))).ravel()
    power_dbm = 10 * np.log10(abs(1j**states @ cascade) ** 2 + 100) - 100
    report, _ = fitted(states, power_dbm + np.random.default_rng(0).normal(0, 0.2, len(states)), 2)
    assert report["floor_dbm"] == pytest.approx(-80, abs=0.5)
    assert report["power_dbm"][0] == pytest.approx(power_dbm.max(), abs=0.8)
    assert report["error_with_floor_db"] < 0.4 < 3 < report["channel_error_db"]


@pytest.mark.parametrize("kind", ["greedy", "random, many"])
def test_the_error_that_is_given_is_the_saved_channels(kind):
    _, states, power_dbm = logged(kind, 3, SMALL)
    states, first = np.unique(states, axis=0, return_index=True)
    report, channel = fitted(states, power_dbm[first])
    predicted = 20 * np.log10(abs(channel.h_d.item() + (1 - 2 * states) @ channel.cascade.ravel()))
    assert report["channel_error_db"] == pytest.approx(
        np.std(np.r_[predicted - power_dbm[first], power_dbm[first] - predicted])
    )
    assert report["holds_for"] == (
        "patterns like these rows" if kind == "greedy" else "any pattern"
    )


def test_36_powers_find_the_beam_of_a_row():
    found = 0
    for seed in range(12):
        draw = np.random.default_rng(seed)
        wave = np.exp(1j * np.pi * draw.uniform(-0.7, 0.7) * np.arange(36))
        cascade, states = (
            wave * np.exp(0.3j * draw.normal(size=36)),
            draw.integers(4, size=(36, 36)),
        )
        power_dbm = 10 * np.log10(abs(1j**states @ cascade) ** 2 + 3.6) + draw.normal(-80, 1, 36)
        best, beam = (
            fitted(states, power_dbm, 2)[0]["states"],
            Codebook.uniform(2).nearest(wave.conj()),
        )
        found += abs(1j ** np.array(best) @ cascade) > 0.89 * abs(1j**beam @ cascade)
    assert found >= 10


def test_late_readings_explain_nothing_and_the_causes_are_named():
    _, states, power_dbm = logged("random, many", 5, SMALL)
    report, channel = fitted(states, np.roll(power_dbm, 1))
    assert (report["chosen_by"] in (None, "measurement"), channel) == (True, None)
    assert all(
        cause in fitted_log(report)
        for cause in ("moved", "late", "scene changed", "best measured row")
    )


@pytest.mark.parametrize(("repeats", "subcarriers"), [(1, 16), (3, 1)])
def test_complex_readings_under_pilots_fix_a_rich_channel(repeats, subcarriers):
    draw, states = (
        np.random.default_rng(0),
        np.tile(hadamard(32) < 0, (repeats, 1)).astype(np.uint8),
    )
    cascade = complex_normal(draw, (32, 1)) * np.exp(0.2j * np.arange(subcarriers))
    gains = (1 - 2.0 * states) @ cascade + 0.3 * complex_normal(draw, (len(states), subcarriers))
    report, _ = fitted(states, 10 * np.log10(np.mean(abs(gains) ** 2, 1)), gains=(states, gains))
    true_dbm = 10 * np.log10(np.mean(abs((1 - 2.0 * np.array(report["states"])) @ cascade) ** 2))
    assert (report["chosen_by"], report["power_dbm"][0]) == (
        "fit",
        pytest.approx(true_dbm, abs=0.4),
    )
    assert true_dbm > report["best_measured"]["power_dbm"][0] + 3
