import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsd import Cell, Channel, Codebook, Device, solve
from irsd.files.channels import read_channels
from irsd.model.cell import Tasks
from irsd.model.latency import allocate_for
from sim_hardware.studies.bench.annealing import annealed_latency_s
from sim_hardware.world.scenario import Scenario, complex_normal
from tests.support import reference
from tests.support.machine import outside_data, run

OCTAVE_ARRAYS = ["h_d=channel_UE_EN", "h_r=channel_UE_HRRIS", "G=channel_HRRIS_EN"]


def uneven_rows(generator, elements):
    """Each element has its own number of states, amplitudes and phases."""
    return [
        generator.uniform(0.2, 1, size) * np.exp(2j * np.pi * generator.random(size))
        for size in generator.choice([1, 2, 4], elements)
    ]


CODEBOOKS = {
    "1 bit": lambda _: [[1, -1]] * 10,
    "3 bits": lambda _: [Codebook.uniform(3).reflections] * 4,
    "92 degrees": lambda _: [[0.55, np.exp(1.6j)]] * 10,
    "in one line": lambda _: [np.array([0.3, 1, 0, 0.7]) * np.exp(0.7j)] * 5,
    "repeated states": lambda _: [[1, 1, 1j, 1j]] * 5,
    "uneven": lambda generator: uneven_rows(generator, 7),
}


@pytest.mark.parametrize("kind", CODEBOOKS)
@given(seed=st.integers(0, 10**6), direct=st.sampled_from([0, 0.1, 10]))
def test_one_link_gets_the_exact_optimum(kind, seed, direct):
    generator = np.random.default_rng(seed)
    rows = CODEBOOKS[kind](generator)
    h_d, cascade = direct * complex_normal(generator, ()), complex_normal(generator, (len(rows),))
    channel = Channel([[1e-6 * h_d]], [[1e-6 * cascade]])
    decision = solve(channel, [Device()], Cell(), Codebook(rows))
    sums = np.array([h_d])
    for gain, row in zip(cascade, rows, strict=True):
        sums = np.add.outer(sums, gain * np.array(row))
    assert abs(h_d + cascade @ decision.reflection) == pytest.approx(abs(sums).max(), rel=1e-12)
    assert all(state < len(row) for state, row in zip(decision.states, rows, strict=True))


@pytest.mark.parametrize("kind", CODEBOOKS)
@pytest.mark.parametrize("direct", [0, 1])
def test_three_devices_come_close_to_exhaustive_search(kind, direct):
    gaps = []
    for seed in range(15):
        rows = CODEBOOKS[kind](np.random.default_rng(seed))
        drawn, devices = Scenario.sized(3, 3, len(rows)).draw(seed)
        channel = Channel(direct * drawn.h_d, 20 * drawn.cascade)
        decision = solve(channel, devices, Cell(), Codebook(rows))
        gaps.append(
            decision.latency_s / reference.exhaustive_latency_s(channel, rows, devices, Cell())
        )
        assert all(state < len(row) for state, row in zip(decision.states, rows, strict=True))
    assert min(gaps) > 1 - 1e-9
    assert np.mean(gaps) < 1.003


def test_a_real_board_comes_close_to_long_annealing_and_effort_closer():
    codebook, ratios = Codebook.uniform(1), []
    for seed in range(20):
        problem = (*Scenario.sized(5, 5, 256).draw(seed), Cell(), codebook)
        found = [solve(*problem, effort=effort).latency_s for effort in (0, 8)]
        assert found[1] <= found[0]
        ratios.append(np.array(found) / annealed_latency_s(*problem, sweeps=1000))
    assert (np.mean(ratios, axis=0) < [1.003, 1.001]).all()


@pytest.mark.parametrize(
    ("name", "arrays", "noise_dbm", "best_known_ms"),
    [
        ("factory.mat", [], -114, (231.6, 217.7)),
        ("octave-single-device.mat", OCTAVE_ARRAYS, -80, (102.0, 88.1)),
    ],
)
def test_outside_channels_come_close_to_their_best_known(name, arrays, noise_dbm, best_known_ms):
    channels, cell = list(read_channels(outside_data(name), arrays)), Cell(noise_dbm=noise_dbm)
    for bits, best_ms in enumerate(best_known_ms, 1):
        found = [solve(c, [Device()] * c.devices, cell, Codebook.uniform(bits)) for c in channels]
        assert 1e3 * np.mean([d.latency_s for d in found]) == pytest.approx(best_ms, rel=0.003)


@pytest.mark.parametrize("edge_hz", [2e8, 50e9])
def test_published_figures_equal_those_of_plain_numpy_in_either_form(edge_hz):
    links, devices = Scenario.sized(4, 3, 50).draw(0)
    for channel in (links, Channel(links.h_d, links.cascade)):
        cell = Cell(edge_hz=edge_hz)
        decision = solve(channel, devices, cell, Codebook.uniform(2))
        plain = allocate_for(channel, decision.reflection, Tasks.of(devices, 4), cell)
        for name in ("detector", "rate_bps", "offload_bits", "edge_hz", "device_latency_s"):
            assert getattr(decision, name) == pytest.approx(getattr(plain, name), rel=1e-10)


def test_a_warm_start_is_refined_and_a_second_solve_changes_nothing():
    problem = (*Scenario.sized(5, 5, 256).draw(0), Cell(), Codebook.uniform(1))
    best = solve(*problem, effort=30)
    start = best.states.copy()
    start[:8] ^= 1
    warm = solve(*problem, start=start)
    assert warm.latency_s < solve(*problem).latency_s
    assert solve(*problem, start=warm.states).states.tolist() == warm.states.tolist()


def test_a_second_run_loads_the_cache_in_silence():
    assert run(sys.executable, "-c", "import irsd.solvers.fast").stderr == ""
