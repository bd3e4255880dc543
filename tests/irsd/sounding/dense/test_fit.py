import numpy as np
import pytest

from irsd import Cell, Codebook, solve
from irsd.model.cell import Tasks
from irsd.model.latency import allocate_for
from irsd.model.layout import Placement
from irsd.sounding.dense.fit import fit_channel
from irsd.sounding.dense.probe_design import design_probes
from irsd.sounding.dense.ridge import Ridge
from irsd.sounding.plan import make_plan
from sim_hardware.studies.bench import links
from sim_hardware.studies.bench.links import ONE_BIT
from sim_hardware.world.meter import probe_reading
from sim_hardware.world.scenario import Scenario, complex_normal


def sound(channel, mode, readings, codebook=ONE_BIT, pilots=16):
    plan = make_plan(mode, readings, [Placement(1, channel.elements)], (1, 1), {})
    probes = design_probes(mode, codebook, channel.elements, plan.readings - 2 * plan.checks, 0)
    reflections, noise = codebook.reflection(np.array(list(probes))), np.random.default_rng(0)
    values = [probe_reading(mode, channel.combined(r), Cell(), pilots, noise) for r in reflections]
    return fit_channel(mode, reflections, np.array(values), Cell())


@pytest.mark.parametrize("states", [[1, -1], [0.5, 1j], [1, 1j, -1]])
def test_ridge_equals_the_normal_equations(states):
    generator = np.random.default_rng(0)
    probes, weights = generator.choice(states, (30, 6)) + 0j, generator.random(30)
    targets, design = complex_normal(generator, (30, 2)), np.column_stack([np.ones(30), probes])
    weights /= weights.sum()
    penalty = (
        0.1 * np.mean(weights @ np.abs(probes - weights @ probes) ** 2) * np.diag([0] + [1] * 6)
    )
    weighted = design.conj().T * weights
    expected = np.linalg.solve(weighted @ design + penalty, weighted @ targets)
    ridge = Ridge(probes, weights)
    assert np.vstack(ridge.solve(targets, 0.1)) == pytest.approx(expected)
    assert ridge.smoother(0.1)(targets.astype("c8")) == pytest.approx(design @ expected, abs=1e-5)


def test_a_clean_coherent_fit_is_exact():
    channel, _ = Scenario.sized(2, 3, 20).draw(0)
    fit = sound(channel, "coherent", None, Codebook([0.5, 1j, -1]), pilots=10**16)
    assert fit.channel.cascade / channel.cascade == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("mode", "readings", "share"), [("coherent", 320, 0.95), ("unsynchronized", 640, 0.93)]
)
def test_a_real_board_keeps_most_of_the_gain(mode, readings, share):
    kept = []
    for seed in range(3):
        channel, devices = Scenario.sized(3, 5, 256).draw(seed)
        fitted = sound(channel, mode, readings).channel
        reflection = solve(fitted, devices, Cell(), ONE_BIT).reflection
        achieved = allocate_for(channel, reflection, Tasks.of(devices, 3), Cell())
        best, bare = (solve(channel, devices, Cell(), ONE_BIT, s) for s in ("fast", "no-irs"))
        kept.append((bare.latency_s - achieved.latency_s) / (bare.latency_s - best.latency_s))
    assert np.mean(kept) > share


@pytest.mark.parametrize("direct", [0, 0.3, 2, 5, 10])
def test_power_alone_comes_within_1_db(direct):
    for seed in range(3):
        link = links.rayleigh_link(direct, seed)
        fit = sound(link, "power", 1024)
        assert fit.explains
        assert links.loss_db(link, links.strongest_pattern(fit.channel)) < 1


def test_powers_treat_devices_as_separable():
    fitted = sound(Scenario.sized(2, 4, 16).draw(0)[0], "power", None).channel
    assert fitted.h_d.shape == (2, 2)
    assert not fitted.cascade[0, 1].any()


@pytest.mark.parametrize("mode", ["coherent", "unsynchronized", "power"])
@pytest.mark.parametrize("level", [0, 1], ids=["constant", "noise"])
def test_readings_that_ignore_the_surface_explain_nothing(mode, level):
    generator = np.random.default_rng(0)
    probes = generator.choice([1 + 0j, -1], (200, 16))
    values = 1e-6 * (1 + level * complex_normal(generator, (200, 2, 1)))
    values = 20 * np.log10(np.abs(values[:, 0])) if mode == "power" else values
    assert not fit_channel(mode, probes, values, Cell()).explains


@pytest.mark.parametrize("seed", range(20))
def test_a_stuck_radio_explains_nothing(seed):
    generator = np.random.default_rng(seed)
    probes = generator.choice([1 + 0j, -1], (33, 16))
    values = np.tile(1e-6 * complex_normal(generator, (2, 1)), (33, 1, 1))
    assert not fit_channel("coherent", probes, values, Cell()).explains


def test_elements_that_never_change_or_only_together_are_unresolved():
    probes = np.random.default_rng(0).choice([1 + 0j, -1], (50, 6))
    probes[:, 1], probes[:, 3] = 1, -probes[:, 4]
    assert Ridge(probes).unresolved().tolist() == [1, 3, 4]


def test_groups_stay_within_a_panel_and_skip_fixed_elements():
    plan = make_plan("coherent", None, [Placement(2, 3), Placement(1, 2)], (2, 2), {0: 1})
    assert plan.groups.tolist() == [-1, 0, 1, 0, 0, 1, 2, 2]
    assert plan.spread(np.array([0, 1, 0])).tolist() == [1, 0, 1, 0, 0, 1, 0, 0]
