"""Links that are not the paper's, idle devices and fairness, against the definitions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.model.cell import Tasks
from irsd.model.objectives import cost_of, costs_of_powers
from sim_hardware.studies.bench.peers import local_searches
from sim_hardware.world.scenario import Scenario
from tests.support import reference

ONE_BIT = Codebook.uniform(1)
REAL = Cell(efficiency=0.6, max_bits_per_hz=5.55, round_trip_s=0.02)
SCHEDULED = replace(REAL, access="scheduled")
CELLS = {
    "simultaneous": REAL,
    "scheduled": SCHEDULED,
    "capped": replace(SCHEDULED, max_bits_per_hz=1.2),
    "scarce edge": replace(SCHEDULED, edge_hz=3e8),
    "no edge": replace(SCHEDULED, edge_hz=0),
    "a round trip longer than some tasks": replace(REAL, round_trip_s=0.45),
}
STORED = np.random.default_rng(0).integers(2, size=(30, 32))
WAYS = {
    "fast": {},
    "worst": {"objective": "worst"},
    "rate": {"objective": "rate"},
    "power": {"objective": "power"},
    "greedy": {"solver": "greedy", "objective": "worst"},
    "bcd": {"solver": "bcd"},
    "stored": {"patterns": STORED},
    "fixed": {"fixed": {3: 1}},
}


def small(seed, count=3, antennas=2, elements=8):
    channel, devices = Scenario.sized(count, antennas, elements).draw(seed)
    return Channel(channel.h_d, 20 * channel.cascade), devices


def rates_under(channel, reflection, devices, cell):
    return reference.link_rates_bps(channel.h_d + channel.cascade @ reflection, devices, cell)


@pytest.mark.parametrize("kind", ["narrowband", "wideband", "one is idle"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", CELLS)
def test_a_decision_is_what_the_model_gives_for_its_pattern_and_split(name, way, kind):
    (channel, devices), cell = small(0, 4, 3, 32), CELLS[name]
    if kind == "wideband":
        narrow = [small(seed, 4, 3, 32)[0] for seed in range(3)]
        channel = Channel.wideband([c.h_d for c in narrow], [c.cascade for c in narrow])
    if kind == "one is idle":
        devices[1] = replace(devices[1], task_bits=0, weight=5)
    found = solve(channel, devices, cell, ONE_BIT, **WAYS[way])
    rates = rates_under(channel, found.reflection, devices, cell)
    assert found.rate_bps == pytest.approx(rates, rel=1e-9)
    splits = zip(devices, rates, found.offload_bits, found.edge_hz, strict=True)
    latencies = [reference.split_latency_s(*split, cell) for split in splits]
    assert found.device_latency_s == pytest.approx(latencies, rel=1e-9)
    assert found.latency_s == pytest.approx(np.mean([s for s in latencies if s]), rel=1e-9)
    assert found.edge_hz.sum() <= cell.edge_hz * (1 + 1e-12)


@pytest.mark.parametrize("edge_hz", [3e8, 50e9])
def test_the_split_with_a_round_trip_matches_a_general_optimizer(edge_hz):
    (channel, devices), cell = small(1), replace(SCHEDULED, edge_hz=edge_hz, round_trip_s=0.1)
    found = solve(channel, devices, cell, ONE_BIT)

    def least_s(device, rate, share_hz):
        tried = np.linspace(0, device.task_bits, 20_001)
        local = (device.task_bits - tried) * device.cycles_per_bit / device.local_hz
        remote = 0.1 + tried / rate + tried * device.cycles_per_bit / share_hz
        return np.maximum(local, remote).min()

    def mean_s(logs):
        shares = edge_hz * np.exp(logs) / np.exp(logs).sum()
        return np.mean(list(map(least_s, devices, found.rate_bps, shares)))

    best_s = minimize(mean_s, np.zeros(3), method="Powell").fun
    assert best_s * (1 - 1e-3) < found.latency_s < best_s * (1 + 1e-5)


@pytest.mark.parametrize("name", [*CELLS, "the paper's"])
def test_worst_matches_brute_force(name):
    cell, gaps = CELLS.get(name, Cell()), []
    for seed in range(4):
        channel, devices = small(seed, 4)
        devices[3] = replace(devices[3], weight=0, task_bits=1e6)
        best_s = min(
            reference.least_worst_s(rates_under(channel, reflection, devices, cell), devices, cell)
            for reflection in np.array(list(itertools.product([1, -1], repeat=8)))
        )
        found = solve(channel, devices, cell, ONE_BIT, objective="worst")
        worst_s = reference.least_worst_s(found.rate_bps, devices, cell)
        assert found.device_latency_s[:3].max() == pytest.approx(worst_s, rel=1e-4)
        gaps.append(worst_s / best_s - 1)
    assert max(gaps) < 1e-3


def test_under_worst_a_device_that_is_not_heard_takes_no_edge_from_the_others():
    channel, devices = small(0)
    heard = np.array([1, 0, 1])
    channel = Channel(channel.h_d * heard, channel.cascade * heard[:, None])
    for solver in ("fast", "greedy"):
        found = solve(channel, devices, SCHEDULED, ONE_BIT, solver, objective="worst")
        assert found.edge_hz[[0, 2]].sum() == pytest.approx(50e9)


@pytest.mark.parametrize("objective", ["latency", "worst"])
@pytest.mark.parametrize("name", ["simultaneous", "scheduled", "capped"])
def test_fast_is_as_good_as_plain_local_searches(name, objective):
    ratios, cell = [], CELLS[name]
    for seed in range(5):
        channel, devices = Scenario.sized(3, 3, 96).draw(seed)
        plain = local_searches(channel, devices, cell, ONE_BIT, objective)
        found = solve(channel, devices, cell, ONE_BIT, objective=objective).reflection
        tasks = Tasks.of(devices, 3)
        costs = [cost_of(objective, channel.combined(r), tasks, cell) for r in (found, plain)]
        ratios.append(costs[0] / costs[1])
    assert np.mean(ratios) < 1.005


@pytest.mark.parametrize("solver", ["fast", "greedy"])
def test_at_the_cap_the_surface_goes_to_the_others(solver):
    channel, devices = Scenario.sized(2, 1, 128).draw(0)
    devices[0] = replace(devices[0], tx_power_dbm=40, weight=100)
    alone = solve(channel, [Device(0), devices[1]], SCHEDULED, ONE_BIT).power_dbm[1]
    capped, free = (
        solve(channel, devices, replace(SCHEDULED, max_bits_per_hz=cap), ONE_BIT, solver)
        for cap in (4.0, None)
    )
    assert capped.rate_bps[0] == pytest.approx(4e6 / 2)
    assert capped.power_dbm[1] > alone - 0.3 > free.power_dbm[1] + 1


@pytest.mark.parametrize("objective", ["latency", "worst", "rate"])
@pytest.mark.parametrize("way", [{}, {"solver": "greedy"}, {"patterns": STORED}])
def test_when_all_are_at_the_cap_the_most_margin_wins(objective, way):
    (channel, devices), cell = small(2, 1, 3, 32), replace(SCHEDULED, max_bits_per_hz=0.01)
    start = np.zeros(32, int)
    found = solve(channel, devices, cell, ONE_BIT, start=start, objective=objective, **way)
    strongest = solve(channel, devices, cell, ONE_BIT, objective="power", **way)
    assert found.rate_bps == pytest.approx(0.01e6)
    assert found.power_dbm[0] > strongest.power_dbm[0] - 0.05


def test_margin_favours_the_device_with_least():
    powers = np.array([[-60.0, -84], [-72, -75], [-50, -100]])
    costs = costs_of_powers("latency", powers, Tasks.of([Device()] * 2, 2), SCHEDULED)
    assert costs.argsort().tolist() == [1, 0, 2]


@pytest.mark.parametrize("cell", [Cell(), SCHEDULED])
@pytest.mark.parametrize("objective", ["latency", "worst", "rate", "power"])
def test_idle_devices_change_nothing(cell, objective):
    channel, devices = Scenario.sized(3, 2, 64).draw(0)
    alone = Channel(channel.h_d[:, 1:2], channel.cascade[:, 1:2])
    expected = solve(alone, devices[1:2], cell, ONE_BIT, objective=objective)
    found = solve(channel, [Device(0), devices[1], Device(0)], cell, ONE_BIT, objective=objective)
    assert found.latency_s == pytest.approx(expected.latency_s, rel=1e-6)
    assert found.rate_bps == pytest.approx([0, expected.rate_bps[0], 0], rel=1e-6)


def test_power_and_rate_need_no_tasks_and_a_null_needs_none():
    channel, devices = small(0, 2, 1, 32)
    for objective, suppress in (("rate", False), ("power", False), ("power", True)):
        given = [devices[0], replace(devices[1], suppress=suppress)]
        usual = solve(channel, given, Cell(), ONE_BIT, objective=objective)
        idle = [replace(d, task_bits=0) if d.suppress or not suppress else d for d in given]
        found = solve(channel, idle, Cell(), ONE_BIT, objective=objective)
        assert found.states.tolist() == usual.states.tolist()


def test_bcd_chooses_its_phases_as_the_paper_does():
    channel, devices = small(0, 3, 3, 32)
    papers, real = (solve(channel, devices, cell, ONE_BIT, "bcd") for cell in (Cell(), SCHEDULED))
    assert (real.states.tolist(), real.trace) == (papers.states.tolist(), papers.trace)


def test_bcd_refuses_the_objective_worst():
    channel, devices = small(0, 3, 3, 32)
    with pytest.raises(ValueError, match="cannot serve the objective 'worst'"):
        solve(channel, devices, Cell(), ONE_BIT, "bcd", objective="worst")


@pytest.mark.parametrize(
    "keys",
    [
        {"access": "tdma"},
        {"access": None},
        {"efficiency": 60},
        {"efficiency": 0},
        {"max_bits_per_hz": 0},
        {"round_trip_s": -1},
        {"round_trip_s": float("nan")},
    ],
)
def test_a_link_that_cannot_be_is_refused(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        Cell(**keys)
