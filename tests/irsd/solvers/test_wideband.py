"""Subcarriers, and the objectives beside latency."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.files.channels.sources import Source
from sim_hardware.studies.bench import peers
from sim_hardware.studies.bench.wideband import gap_to_exhaustive, tapped
from sim_hardware.world.scenario import Scenario, complex_normal
from tests.support.machine import outside_data

ONE_BIT, CELL = Codebook.uniform(1), Cell()
SMALL = Scenario.sized(3, 4, 40)
DEVICES = [Device(), Device(tx_power_dbm=7, weight=2), Device(task_bits=1e5)]


def figures(channel, reflection, devices):
    """Return rates and dBm by the textbook: whiten the others' signals, one device at a time."""
    powers = [10 ** (((d.tx_power_dbm or 0) - CELL.noise_dbm) / 10) for d in devices]
    h = (channel.h_d + channel.cascade @ reflection) * np.sqrt(powers)
    rates = np.zeros(len(devices))
    for h_f, k in itertools.product(h, range(len(devices))):
        others = np.delete(h_f, k, axis=1)
        sinr = h_f[:, k].conj() @ np.linalg.solve(
            np.eye(len(h_f)) + others @ others.conj().T, h_f[:, k]
        )
        rates[k] += CELL.bandwidth_hz * np.log2(1 + sinr.real) / len(h)
    return rates, CELL.noise_dbm + 10 * np.log10((np.abs(h) ** 2).sum(axis=1).mean(axis=0))


@pytest.mark.parametrize("solver", ["fast", "bcd", "random-phase"])
@pytest.mark.parametrize("form", ["links", "cascade", "fixed"])
def test_rates_and_powers_are_true_for_every_subcarrier(solver, form):
    channel = tapped(100, 0, SMALL)
    channel = channel if form == "links" else Channel.wideband(channel.h_d, channel.cascade)
    found = solve(
        channel, DEVICES, CELL, ONE_BIT, solver, fixed={3: 1} if form == "fixed" else None
    )
    rates, dbm = figures(channel, found.reflection, DEVICES)
    assert found.detector.shape == (100, 4, 3)
    assert found.rate_bps == pytest.approx(rates, rel=1e-9)
    assert found.power_dbm == pytest.approx(dbm)
    assert found.no_irs_power_dbm == pytest.approx(figures(channel, np.zeros(40), DEVICES)[1])


@pytest.mark.parametrize("count", [1, 7, 64])
@pytest.mark.parametrize("solver", ["fast", "bcd"])
def test_equal_subcarriers_give_the_narrowband_result(solver, count):
    narrow, devices = SMALL.draw(1)
    wide = Channel.wideband(**{k: np.repeat(v[None], count, 0) for k, v in narrow.arrays.items()})
    one, many = (solve(channel, devices, CELL, ONE_BIT, solver) for channel in (narrow, wide))
    assert many.states.tolist() == one.states.tolist()
    assert many.latency_s == pytest.approx(one.latency_s, rel=1e-9)
    assert many.detector[-1] == pytest.approx(one.detector)


@pytest.mark.parametrize("unrelated", [False, True])
def test_it_beats_scipy_even_where_no_two_subcarriers_are_alike(unrelated):
    channel, devices = tapped(32, 3), [Device()] * 3
    if unrelated:
        generator = np.random.default_rng(0)
        channel = channel.like(
            **{
                k: abs(v).mean() * complex_normal(generator, v.shape)
                for k, v in channel.arrays.items()
            }
        )
    found = solve(channel, devices, CELL, ONE_BIT)
    assert found.latency_s < peers.scipy_lbfgs(channel, devices, CELL, ONE_BIT)
    better = solve(channel, devices, CELL, ONE_BIT, effort=4)
    for deadline_s in (0, None):
        warm = solve(channel, devices, CELL, ONE_BIT, start=better.states, deadline_s=deadline_s)
        assert warm.latency_s <= better.latency_s


def test_the_ray_traced_factory():
    estimates = Source(outside_data("factory-wideband.mat")).estimates(CELL, Device())
    assert (
        np.mean([solve(e.channel, e.devices, CELL, ONE_BIT).latency_s for e in estimates]) < 0.292
    )


@pytest.mark.parametrize(
    ("objective", "suppress"), [("rate", False), ("power", False), ("power", True)]
)
def test_each_objective_against_exhaustive_search(objective, suppress):
    assert np.mean([gap_to_exhaustive(objective, suppress, seed) for seed in range(8)]) < 0.003


@pytest.mark.parametrize(
    ("solver", "codebook"), [("fast", ONE_BIT), ("fast", None), ("greedy", ONE_BIT)]
)
def test_one_device_is_served_and_the_other_nulled(solver, codebook):
    channel, _ = Scenario.sized(2, 1, 256).draw(0)
    cell, devices = replace(CELL, noise_dbm=-160), [Device(), Device(suppress=True)]
    found = solve(channel, devices, cell, codebook, solver, objective="power")
    alone = solve(channel, [Device(), Device(weight=0)], cell, codebook, objective="power")
    assert found.power_dbm[0] > alone.power_dbm[0] - 2
    assert found.power_dbm[1] < 20 * np.log10(np.linalg.norm(channel.cascade[0, 1])) - 20


def test_an_objective_that_the_solver_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="'bcd' cannot serve the objective 'rate'"):
        solve(*SMALL.draw(0), CELL, ONE_BIT, "bcd", objective="rate")


def test_an_unknown_objective_is_refused():
    with pytest.raises(ValueError, match="choose from latency, rate, power"):
        solve(*SMALL.draw(0), CELL, ONE_BIT, objective="speed")


def test_too_large_a_channel_is_refused():
    for shape, cause in (((4097, 1, 1, 1), "F=4097"), ((4096, 4, 4, 256), "F·M·K·N")):
        with pytest.raises(ValueError, match=cause):
            Channel.wideband(np.broadcast_to(0j, shape[:3]), np.broadcast_to(0j, shape))
