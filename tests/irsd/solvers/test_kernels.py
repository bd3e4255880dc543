"""The pieces of `fast`, each against plain NumPy."""

import numpy as np
import pytest

from irsd import Cell, Codebook, Device
from irsd.model.cell import Tasks, snr_scale
from irsd.model.link import bps_per_nat, top_nats
from irsd.model.objectives import OBJECTIVES, costs_of
from irsd.solvers import fast
from sim_hardware.world.scenario import Scenario, complex_normal
from tests.support import reference

gradient = fast.gradient
objective = fast.objective
relaxation = fast.relaxation
rows = fast.rows


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    """To compile each for Python takes a minute. The solvers' tests check the compiled whole."""
    for module in (gradient, objective, relaxation, rows, fast.edge):
        for name, value in vars(module).items():
            if hasattr(value, "py_func"):
                monkeypatch.setattr(module, name, value.py_func)
    monkeypatch.setattr(rows, "_aligned", lambda *shape: np.empty(shape, np.float32))


CHANNEL, DEVICES = Scenario.sized(4, 3, 21).draw(0)
SCALE = snr_scale(Cell())


def made_for(kind, tasks, cell, subcarriers):
    link = (bps_per_nat(cell, 4), top_nats(cell), cell.is_scheduled, cell.round_trip_s)
    return objective.make_objective(
        kind, tasks.table, objective.Uplink(*link), cell.edge_hz, subcarriers
    )


@pytest.mark.parametrize("edge_hz", [2e8, 50e9])
def test_the_objective_and_its_gradient(edge_hz):
    cell = Cell(edge_hz=edge_hz)
    made = made_for(0, Tasks.of(DEVICES, 4), cell, 1)
    h, direction = (CHANNEL.h_d.T * SCALE).copy(), np.empty((4, 3), complex)
    step = 1e-5 * complex_normal(np.random.default_rng(0), h.shape)
    behind, here, ahead = reference.best_latencies_s(
        np.array([(h - step).T, h.T, (h + step).T]) / SCALE, DEVICES, cell
    )
    assert objective.cost(made, h) == pytest.approx(here, rel=1e-10)
    assert made.errors[0] == pytest.approx(np.linalg.inv(np.eye(4) + h.conj() @ h.T).diagonal())
    gradient.descent(made, h, here, 0.0, direction)
    assert np.vdot(direction, step).real == pytest.approx((behind - ahead) / 2, rel=1e-4)


CELLS = {
    "the paper's": Cell(),
    "scheduled": Cell(access="scheduled", efficiency=0.6, round_trip_s=0.02, edge_hz=2e9),
    "some at the cap": Cell(access="scheduled", max_bits_per_hz=1.9),
    "all at the cap": Cell(max_bits_per_hz=0.1, round_trip_s=0.02),
    "some stay local": Cell(round_trip_s=0.45),
}


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("kind", range(len(OBJECTIVES)))
def test_each_objective_and_its_gradient_over_subcarriers(kind, name):
    tasks = Tasks.of([*DEVICES[:3], Device(suppress=True, weight=2)], 4)
    made = made_for(kind, tasks, CELLS[name], 2)
    h, step = complex_normal(np.random.default_rng(0), (2, 8, 3)) * [[[1]], [[1e-5]]]
    around = np.array([h - step, h, h + step]).reshape(3, 2, 4, 3).swapaxes(2, 3) / SCALE
    behind, here, ahead = costs_of(OBJECTIVES[kind], around, tasks, CELLS[name])
    assert objective.cost(made, h) == pytest.approx(here, rel=1e-10)
    direction = np.empty_like(h)
    gradient.descent(made, h, here, 0.0, direction)
    assert np.vdot(direction, step).real == pytest.approx((behind - ahead) / 2, rel=1e-4, abs=1e-15)


@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize("elements", [21, 2 * rows.BLOCK + 5])
def test_rows_give_h_and_carry_a_gradient_back(factored, elements):
    channel, codebook = Scenario.sized(4, 3, elements).draw(0)[0], Codebook([0.5, -0.5j, -0.5])
    cascade, h_r, g = channel.cascade, channel.arrays["h_r"], channel.arrays["G"]
    form = (cascade[:0], h_r, g) if factored else (cascade, h_r[:0], g[:0])
    links = rows.Links(channel.h_d[None], *(a[None][: len(a)] for a in form), elements, SCALE)
    made = rows.make_rows(links, channel.peak_element_gain, codebook._table, codebook._counts, 1)
    assert made.gain * rows.entry_of(made, 3, 1, 20) == pytest.approx(
        0.5 * SCALE * cascade[1, 3, 20]
    )

    phasors, downhill = rows.zero_phasors(made, 2)
    states, h = np.arange(elements) % 3, np.empty((4, 3), complex)
    rows.phasors_of(made, states, phasors)
    rows.combine(made, phasors, h)
    expected = SCALE * channel.combined(codebook.reflection(states)).T
    assert h == pytest.approx(expected, rel=1e-4)

    unit = rows.pull_back(made, h, downhill)
    expected = 0.5 * SCALE * np.einsum("mkn,km->n", cascade.conj(), h)
    assert unit * (downhill[0] + 1j * downhill[1])[:elements] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("count", [2, 3])
def test_soften_is_a_weighted_mean_of_the_states_that_exist(count):
    states = np.array([1, 1j, -1, -1j])
    field = np.random.default_rng(0).normal(size=(2, 16)).astype(np.float32)
    table = np.array([states.real, states.imag, [0, 0, 0, rows.NO_STATE]], np.float32).T
    table = np.repeat(table[: 2 if count == 2 else 4, :, None], 16, axis=2)
    phasors, chosen = np.empty_like(field), np.empty(16, np.int64)
    relaxation.soften(field, table, phasors, np.empty_like(field))
    relaxation.harden(field, table, chosen)
    scores = np.outer(states[:count].conj(), field[0] + 1j * field[1]).real
    weights = np.maximum(1 + (scores - scores.max(axis=0)) / 4, 0) ** 4
    expected = states[:count] @ weights / weights.sum(axis=0)
    assert phasors[0] + 1j * phasors[1] == pytest.approx(expected, abs=1e-5)
    assert chosen.tolist() == scores.argmax(axis=0).tolist()
