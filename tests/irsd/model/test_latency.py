import numpy as np
import pytest
from scipy.optimize import minimize

from irsd import Cell, Device
from irsd.model.cell import Tasks
from irsd.model.latency import allocate, balanced_offload, device_latency, edge_shares
from sim_hardware.world.scenario import Scenario
from tests.support import reference


@pytest.mark.parametrize("edge_hz", [2e8, 2e9, 50e9])
def test_edge_shares_match_a_general_optimizer(edge_hz):
    tasks = Tasks.of([Device(weight=w, local_hz=f) for w, f in [(1, 4e8), (9, 5e8), (3, 9e8)]], 3)
    rate_bps = np.array([1e6, 3e6, 2e5])

    def latency(shares):
        offload = balanced_offload(tasks, rate_bps, edge_hz * shares)
        return tasks.weights @ device_latency(tasks, rate_bps, edge_hz * shares, offload)

    found = minimize(
        latency,
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-13,
    )
    shares = edge_shares(tasks, rate_bps, edge_hz) / edge_hz
    assert latency(shares) == pytest.approx(found.fun, rel=1e-7)
    assert shares.sum() == pytest.approx(1)
    assert (shares == 0).any() == (edge_hz < 1e9)


def test_offloading_is_the_best_whole_number():
    device, cell = Device(task_bits=50), Cell()
    h = np.array([[2e-6j]])
    found = allocate(h, Tasks.of([device], 1), cell)
    tried = [
        reference.latency_s(h, found.detector, [bits], found.edge_hz, [device], cell)
        for bits in range(51)
    ]
    assert found.offload_bits.tolist() == [np.argmin(tried)]


@pytest.mark.parametrize(("devices", "antennas"), [(1, 1), (3, 5), (6, 2)])
def test_allocation_reaches_the_papers_optimum(devices, antennas):
    channel, tasks = Scenario.sized(devices, antennas, 1).draw(0)
    found = allocate(channel.h_d, Tasks.of(tasks, devices), Cell())
    best = reference.best_latencies_s(channel.h_d[None], tasks, Cell())[0]
    assert found.latency_s == pytest.approx(best, rel=1e-5)
