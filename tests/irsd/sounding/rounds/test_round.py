"""Whole rounds in emulated rooms, against the truth."""

import itertools

import numpy as np
import pytest

from irsd.model.latency import received_dbm
from irsd.model.layout import Placement
from irsd.sounding.probing import ProbingFailed
from irsd.sounding.readings import align
from irsd.sounding.rounds.verdict import weak_fit_warning
from irsd.sounding.sparse.regression import TURN_VARIANCE, Regression
from sim_hardware.studies.bench import links, wideband
from sim_hardware.studies.bench.stand import BOARD, Stand, draw_room
from sim_hardware.world.room import Furnishing
from sim_hardware.world.scenario import complex_normal
from tests.support.sounding import CASES, loss_db


@pytest.mark.parametrize("case", CASES)
def test_a_round_finds_the_beam_in_every_room(case):
    limit_db = 3.5 if case in ("saturation", "one row") else 1.5
    assert max(loss_db(seed, **CASES[case]) for seed in (101, 102)) < limit_db


def test_32_readings_do_in_most_rooms():
    """Without the prior on the slopes, one round in five misses the beam."""
    stands = [Stand(draw_room((11, n)).at, n) for n in range(30)]
    assert sum(stand.loss_db(stand.sound(32)) > 3 for stand in stands) <= 2


def test_a_spike_is_measured_again_and_dropped():
    stand, count = Stand(draw_room((11, 0)).at), itertools.count(1)

    def measure(probe):
        seen = Stand.measure(stand, probe)
        seen.values = seen.values + 40 * (next(count) == 6)
        return seen

    stand.measure = measure
    stand.sound(64)
    assert any(states is stand.shown[5][2] for _, _, states in stand.shown[6:9])
    for states, seen in stand.round.log.entries:
        assert seen.power_dbm == pytest.approx(stand.gains_db(states), abs=2)


@pytest.fixture(scope="module", params=["power", "coherent", "unsynchronized"])
def sounded(request):
    """A stand after one round, in each mode."""
    mode = request.param
    antennas = 1 if mode == "power" else 2
    # The device is off the board's mirror direction, where coupling passes for a direct path.
    room = draw_room((11, 2), furnishing=Furnishing(direct=3, antennas=antennas))
    stand = Stand(room.at, mode=mode, coupling=False)
    stand.sound(128)
    return stand


def test_the_compared_patterns_have_their_true_powers(sounded):
    for measured in (sounded.outcome.old, sounded.outcome.new):
        assert measured.power_dbm == pytest.approx(sounded.gains_db(measured.states), abs=0.8)


def test_the_fit_predicts_the_power_under_the_winner(sounded):
    predicted = sounded.outcome.channel.combined(sounded.reflection(sounded.served))
    true_dbm = sounded.gains_db(sounded.served)
    assert received_dbm(predicted, sounded.cell) == pytest.approx(true_dbm, abs=0.6)


def test_the_fit_finds_the_direct_path(sounded):
    fitted_dbm = received_dbm(sounded.outcome.channel.h_d, sounded.cell)
    true_dbm = received_dbm(sounded.world(0).h_d, sounded.cell)
    assert fitted_dbm == pytest.approx(true_dbm, abs=1.5)


def test_the_fit_explains_held_out_readings(sounded):
    """Each probe tests what the fit knows least, so it is harder to predict than a random one."""
    assert sounded.outcome.fit.explained > 0.75
    assert sounded.outcome.fit.held_out_error_db < 3


@pytest.mark.parametrize(("readings", "limit_db"), [(64, 1.25), (128, 0.75)])
def test_a_coupled_board(readings, limit_db):
    stands = [Stand(draw_room((11, n)).at, n) for n in range(5)]
    assert np.mean([stand.loss_db(stand.sound(readings)) for stand in stands]) < limit_db


def test_a_round_ends_early_with_structure_and_turns_dense_without():
    link = draw_room((11, 0)).at(0)
    scrambled = link.like(
        h_d=link.h_d, cascade=np.random.default_rng(0).permutation(link.cascade, 2)
    )
    for channel, kind in (
        (link, "waves"),
        (scrambled, "dense"),
        (links.rayleigh_link(0, 0), "dense"),
    ):
        stand = Stand(lambda _, channel=channel: channel, coupling=False)
        states = stand.sound(1088)
        assert (stand.outcome.fit.kind, stand.round.log.asked < 700) == (kind, kind == "waves")
        assert stand.loss_db(states) < 0.5


@pytest.mark.parametrize("noise_db", [0, 1])
def test_a_radio_that_ignores_the_surface_fails_the_round(noise_db):
    for seed in range(12):
        with pytest.raises(ProbingFailed, match="explains nothing"):
            loss_db(seed, spoil=lambda dbm, draw, _: draw.normal(-60, noise_db, 1))


def test_a_null_is_deep_and_costs_the_served_little():
    served_db, nulled_db = np.transpose([wideband.null_db((11, n)) for n in range(3)])
    assert served_db.max() < 2.5
    assert nulled_db.min() > 8
    assert np.median(nulled_db) > 30


def test_a_packets_phase_and_delay_are_undone():
    generator = np.random.default_rng(0)
    expected = complex_normal(generator, (5, 32, 2))
    phase, slope = generator.uniform(-3, 3, (2, 5, 1, 1))
    turned = expected * np.exp(1j * (phase + slope * np.arange(32)[:, None]))
    assert align(turned, expected) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("real", [True, False])
def test_the_regression_equals_the_normal_equations(real):
    generator = np.random.default_rng(0)
    columns, targets = complex_normal(generator, (9, 14)), complex_normal(generator, (9, 1))
    turn, variances, noise = np.exp(6j * generator.random(9)), generator.random(14), np.full(9, 0.3)
    targets = targets.real if real else targets
    fit = Regression(columns.astype("c8"), variances, np.zeros((9, 9)), turn, noise, targets, 1)
    design, priors = (
        turn[:, None] * np.column_stack([columns, np.ones(9)]),
        np.append(variances, 1e6),
    )
    if real:
        design, priors = np.hstack([design.real, -design.imag]), np.tile(priors, 2)
        priors[-1] = TURN_VARIANCE
    gains = np.linalg.solve(
        design.conj().T @ design / 0.3 + np.diag(1 / priors), design.conj().T @ targets / 0.3
    )
    expected = gains[:14] + 1j * gains[15:29] if real else gains[:14]
    assert variances[:, None] * fit.scores == pytest.approx(expected, abs=2e-3)


def test_a_single_column_is_a_grid_too():
    assert loss_db(1, panels=[Placement(40, 1, (0.02, 0.02))], readings=48) < 3


def test_a_round_with_too_few_readings_for_its_surface_says_so():
    panel = BOARD._replace(rows=64, cols=64)
    stand = Stand(draw_room((500, 6, 0), panel).at, panel=panel)
    stand.sound(32)
    reason = stand.failure or weak_fit_warning(stand.outcome.fit, stand.plan(32))
    assert str(reason).endswith("readings = 32 is too few for 4096 groups: use 256 or more")
