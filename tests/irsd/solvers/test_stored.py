"""The best of a list of patterns, against trying each."""

import numpy as np
import pytest

from irsd import Cell, Codebook, Device, solve
from irsd.errors import BadInput
from irsd.model.cell import Tasks
from irsd.model.objectives import cost_of
from sim_hardware.world.fading import Fading, Taps
from sim_hardware.world.scenario import Scenario
from tests.support import reference

PATTERNS = np.random.default_rng(0).integers(4, size=(300, 24))


def costs(objective, channel, devices, cell, codebook, patterns):
    combined = [channel.combined(codebook.reflection(states)) for states in patterns]
    tasks = Tasks.of(devices, len(devices))
    return [cost_of(objective, h, tasks, cell) for h in combined]


@pytest.mark.parametrize("objective", ["latency", "rate", "power"])
@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize(
    ("sizes", "cell"),
    [
        ((1, 1), Cell()),
        ((5, 5), Cell()),
        ((4, 2), Cell(edge_hz=2e8)),
        ((3, 4), Cell(noise_dbm=-190)),
    ],
)
def test_it_is_the_best_of_the_list(objective, bits, sizes, cell):
    channel, devices = Scenario.sized(*sizes, 24).draw(bits)
    devices[-1] = Device(suppress=sizes[0] > 1, tx_power_dbm=7.0, weight=2)
    codebook, patterns = Codebook.uniform(bits), PATTERNS % 2**bits
    found = solve(channel, devices, cell, codebook, objective=objective, patterns=patterns)
    best = np.argmin(costs(objective, channel, devices, cell, codebook, patterns))
    assert (found.states.tolist(), found.solver) == (patterns[best].tolist(), "stored")


def test_its_latency_is_the_references_with_fixed_elements():
    (channel, devices), codebook = Scenario.sized(3, 3, 24).draw(5), Codebook.uniform(2)
    found = solve(channel, devices, Cell(), codebook, patterns=PATTERNS, fixed={0: 3, 7: 1})
    stuck = PATTERNS.copy()
    stuck[:, [0, 7]] = 3, 1
    h = np.array([reference.combined(channel, codebook.reflection(states)) for states in stuck])
    assert found.latency_s == pytest.approx(
        reference.best_latencies_s(h, devices, Cell()).min(), 1e-4
    )
    assert found.states.tolist() in stuck.tolist()


@pytest.mark.parametrize("objective", ["latency", "power"])
def test_wideband(objective):
    channel = Taps([Fading(Scenario.sized(2, 3, 24), n) for n in range(3)], 8).at(0)
    problem = (channel, [Device()] * 2, Cell(), Codebook.uniform(2))
    found = solve(*problem, objective=objective, patterns=PATTERNS)
    assert (found.states == PATTERNS[np.argmin(costs(objective, *problem, PATTERNS))]).all()


@pytest.mark.parametrize(
    ("patterns", "cause"),
    [
        (PATTERNS, "codebook lacks"),
        (PATTERNS[:, :5] % 2, "N=24"),
        (PATTERNS / 2, "whole states"),
        (np.zeros((10_001, 24), int), "limit of 10000"),
    ],
)
def test_a_bad_list_is_refused(patterns, cause):
    with pytest.raises(BadInput, match=cause):
        solve(*Scenario.sized(1, 1, 24).draw(0), Cell(), Codebook.uniform(1), patterns=patterns)
