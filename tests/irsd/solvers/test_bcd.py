import numpy as np
import pytest

from irsd import Cell, Codebook, solve
from irsd.solvers.bcd.communications import newton_step
from irsd.solvers.bcd.majorization import WeightedMse, minimize_weighted_mse
from sim_hardware.world.scenario import Scenario, complex_normal
from tests.support import reference

# Mean latency in ms over 1,000 draws, from an independent implementation:
# no IRS, random phases, continuous, rounded to 1 bit, and to 2 bits.
REFERENCE_MS = {
    (1, 10): (117.3, 116.7, 104.8, 108.7, 105.8),
    (1, 100): (117.8, 111.5, 64.2, 73.3, 66.3),
    (2, 40): (127.3, 125.3, 93.4, 101.8, 95.5),
    (5, 40): (167.0, 164.5, 125.7, 137.9, 128.6),
}
SCHEMES = [("no-irs", 0), ("random-phase", 0), ("bcd", 0), ("bcd", 1), ("bcd", 2)]


@pytest.mark.parametrize(("devices", "elements"), REFERENCE_MS)
def test_mean_latencies_agree_with_the_reference(devices, elements):
    draws = [Scenario.sized(devices, 5, elements).draw(seed) for seed in range(300)]
    for (solver, bits), expected_ms in zip(SCHEMES, REFERENCE_MS[devices, elements], strict=True):
        codebook = Codebook.uniform(bits) if bits else None
        mean_s = np.mean([solve(*draw, Cell(), codebook, solver).latency_s for draw in draws])
        assert 1e3 * mean_s == pytest.approx(expected_ms, rel=0.03)


def weighted_mse(devices, antennas):
    generator = np.random.default_rng(0)
    h_d, detector = complex_normal(generator, (2, antennas, devices))
    h_r, g = complex_normal(generator, (12, devices)), complex_normal(generator, (antennas, 12))
    weights = generator.random(devices)
    mse = WeightedMse.of(h_d, g[:, None] * h_r.T, 1.0, detector, weights)
    return mse, h_d, h_r, g, detector, weights


@pytest.mark.parametrize(("devices", "antennas"), [(3, 4), (4, 2)])
def test_the_quadratic_form_equals_the_trace_that_it_replaces(devices, antennas):
    mse, h_d, h_r, g, detector, weights = weighted_mse(devices, antennas)
    phases = np.exp(1j * np.arange(12) ** 2)
    miss = detector.conj().T @ (h_d + g @ np.diag(phases) @ h_r) - np.eye(devices)
    errors = miss @ miss.conj().T + detector.conj().T @ detector
    value = np.linalg.norm(mse.factor @ phases + mse.offset) ** 2 + mse.floor
    assert value == pytest.approx(np.trace(np.diag(weights) @ errors).real)

    a, b = g.conj().T @ (detector * weights) @ detector.conj().T @ g, h_r @ h_r.conj().T
    assert mse.factor.conj().T @ mse.factor == pytest.approx(a * b.T)
    assert mse.largest_eigenvalue(bool) == pytest.approx(np.linalg.eigvalsh(a * b.T)[-1])


@pytest.mark.parametrize("size", [3, 9], ids=["exact eigenvalue", "estimated eigenvalue"])
def test_majorization_goes_downhill(size):
    mse, start = weighted_mse(size, size)[0], np.ones(12, complex)
    found = minimize_weighted_mse(mse, start, lambda: False)
    before, after = (np.linalg.norm(mse.factor @ x + mse.offset) for x in (start, found))
    assert after < before
    assert np.abs(found) == pytest.approx(1)


def test_newton_steps_reach_the_fixed_point():
    rate_bps, load = np.array([1e6, 3e6]), np.array([2e5, 1e5])
    inverse_rate, ratio = np.array([5e-6, 1e-7]), np.array([1.0, 0.01])
    for _ in range(10):
        inverse_rate, ratio = newton_step(inverse_rate, ratio, rate_bps, load)
    assert inverse_rate == pytest.approx(1 / rate_bps)
    assert ratio == pytest.approx(load / rate_bps)


@pytest.mark.parametrize("devices", [1, 2])
def test_no_nearby_phases_are_much_better(devices):
    channel, tasks = Scenario.sized(devices, 5, 20).draw(0)
    decision = solve(channel, tasks, Cell(), None, "bcd")
    nearby = decision.reflection * np.exp(0.1j * np.random.default_rng(0).normal(size=(200, 20)))
    h = np.array([reference.combined(channel, phases) for phases in nearby])
    assert decision.latency_s < 1.0005 * reference.best_latencies_s(h, tasks, Cell()).min()
