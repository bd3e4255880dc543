import numpy as np
import pytest

from irsd import Cell, Channel, Codebook, Device, solve
from sim_hardware.world.scenario import Scenario
from tests.support import reference

OPTIMIZERS = ["fast", "bcd"]
ONE_BIT = Codebook.uniform(1)


def drawn(devices=3, antennas=4, *, direct=1.0, reflected=1.0, cell=None, silent=None):
    channel, tasks = Scenario.sized(devices, antennas, 32).draw(1)
    heard = np.arange(devices) != silent
    h_d, cascade = direct * heard * channel.h_d, reflected * heard[:, None] * channel.cascade
    return Channel(h_d, cascade), tasks, cell or Cell()


HARD_CASES = {
    "plain": drawn(),
    "more devices than antennas": drawn(6, 2),
    "one antenna": drawn(3, 1),
    "one device": drawn(1, 4),
    "one link": drawn(1, 1),
    "one link, no direct path": drawn(1, 1, direct=0),
    "a device with no channel": drawn(silent=1),
    "no channel at all": drawn(direct=0, reflected=0),
    "one link, no channel": drawn(1, 1, direct=0, reflected=0),
    "blocked direct path": drawn(direct=0),
    "scarce edge": drawn(cell=Cell(edge_hz=2e8)),
    "no edge": drawn(cell=Cell(edge_hz=0)),
    "100 dB": drawn(cell=Cell(noise_dbm=-214)),
    "100 dB, more devices than antennas": drawn(6, 2, cell=Cell(noise_dbm=-214)),
    "far under the noise": drawn(direct=1e-150, reflected=1e-150),
    "arbitrary units": drawn(direct=1e7, reflected=1e7, cell=Cell(noise_dbm=26)),
    "an empty task and no weight": (
        drawn()[0],
        [Device(task_bits=0), Device(weight=0), Device(task_bits=10.5)],
        Cell(),
    ),
}


@pytest.mark.parametrize("codebook", [None, ONE_BIT, Codebook([1, -0.9j, 0.2])], ids=repr)
@pytest.mark.parametrize("solver", [*OPTIMIZERS, "random-phase", "no-irs"])
@pytest.mark.parametrize("case", HARD_CASES)
def test_answers_are_feasible_and_true(case, solver, codebook):
    channel, devices, cell = HARD_CASES[case]
    decision = solve(channel, devices, cell, codebook, solver)
    assert decision.offload_bits.dtype.kind == "i"
    assert all(0 <= b <= d.task_bits for b, d in zip(decision.offload_bits, devices, strict=True))
    assert decision.edge_hz.min() >= 0
    assert decision.edge_hz.sum() <= cell.edge_hz * (1 + 1e-12)
    assert np.isfinite([*decision.detector.flat, *decision.trace]).all()
    achieved = reference.decision_latency_s(channel, decision, devices, cell)
    assert decision.latency_s == pytest.approx(achieved, rel=1e-8)
    if solver != "no-irs" and codebook is None:
        assert np.abs(decision.reflection) == pytest.approx(1, abs=1e-12)
    elif solver != "no-irs":
        assert np.array_equal(decision.reflection, codebook.reflections[decision.states])


@pytest.mark.parametrize("case", HARD_CASES)
@pytest.mark.parametrize("codebook", [None, ONE_BIT], ids=repr)
def test_fast_is_as_good_as_bcd(case, codebook):
    fast, bcd = (solve(*HARD_CASES[case], codebook, name).latency_s for name in OPTIMIZERS)
    assert fast <= 1.005 * bcd


@pytest.mark.parametrize("solver", [*OPTIMIZERS, "random-phase"])
def test_the_same_input_gives_the_same_output(solver):
    first, second = (solve(*drawn(), ONE_BIT, solver, effort=2) for _ in range(2))
    assert first.states.tolist() == second.states.tolist()
    assert first.trace == second.trace


@pytest.mark.parametrize("solver", [*OPTIMIZERS, "random-phase"])
@pytest.mark.parametrize("case", ["plain", "one link", "no channel at all"])
def test_a_start_is_kept_unless_it_is_beaten(solver, case):
    best = solve(*HARD_CASES[case], ONE_BIT, effort=20)
    again = solve(*HARD_CASES[case], ONE_BIT, solver, start=best.states)
    assert again.states.tolist() == best.states.tolist()


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("codebook", [None, ONE_BIT], ids=repr)
def test_a_deadline_returns_the_best_so_far(solver, codebook):
    channel, devices, cell = drawn()
    late = solve(channel, devices, cell, codebook, solver, deadline_s=0)
    assert (late.stop_reason, late.converged) == ("deadline", False)
    achieved = reference.decision_latency_s(channel, late, devices, cell)
    assert late.latency_s == pytest.approx(achieved)


@pytest.mark.parametrize("solver", OPTIMIZERS)
@pytest.mark.parametrize("codebook", [None, ONE_BIT], ids=repr)
def test_with_no_deadline_it_goes_downhill_and_converges(solver, codebook):
    whole = solve(*drawn(), codebook, solver)
    assert whole.converged
    assert whole.trace[-1] < whole.trace[0]


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_fixed_and_tied_elements_keep_their_states(solver):
    channel, devices, cell = drawn()
    groups = np.arange(32) // 4
    decision = solve(channel, devices, cell, ONE_BIT, solver, fixed={0: 1, 1: 0}, groups=groups)
    assert decision.states[:2].tolist() == [1, 0]
    assert (decision.states[4:].reshape(-1, 4).std(axis=1) == 0).all()
    achieved = reference.decision_latency_s(channel, decision, devices, cell)
    assert decision.latency_s == pytest.approx(achieved)


@pytest.mark.parametrize("solver", OPTIMIZERS)
def test_no_n_by_n_matrix_is_needed_for_the_largest_surface(solver):
    channel, devices = Scenario.sized(2, 2, 16_384).draw(0)
    decision = solve(channel, devices, Cell(), ONE_BIT, solver)
    assert decision.latency_s < 0.5 * solve(channel, devices, Cell(), None, "no-irs").latency_s
