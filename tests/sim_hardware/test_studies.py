import contextlib
import csv
import json
import multiprocessing
from types import SimpleNamespace

import numpy as np
import pytest

from irsd import Cell, Channel
from irsd.model.cell import Tasks
from sim_hardware.studies.bench import links, soak, solvers, sounding_peers, tracking
from sim_hardware.studies.bench.loop import time_loop
from sim_hardware.studies.bench.peers import SmoothLatency
from sim_hardware.studies.bench.stand import Stand, draw_room
from sim_hardware.studies.paper.sweeps import SWEEPS, sweep_figure
from sim_hardware.studies.parallel import in_another_process
from sim_hardware.world.scenario import Scenario, complex_normal
from tests.support import reference
from tests.support.machine import sim_cli

# Stands in for the pool of workers, and runs each job in this process.
HERE = SimpleNamespace(map=lambda _, job, calls: [job(*arguments) for arguments in calls])


@pytest.mark.parametrize("edge_hz", [2e8, 50e9])
def test_the_peers_get_the_true_objective_and_its_exact_gradient(edge_hz):
    drawn, devices = Scenario.sized(3, 4, 10).draw(0)
    point, step = complex_normal(np.random.default_rng(0), (2, 10)) * [[1], [1e-4]]
    h = np.array([reference.combined(drawn, point + side * step) for side in (-1, 0, 1)])
    cell = Cell(edge_hz=edge_hz)
    behind, here, ahead = reference.best_latencies_s(h, devices, cell)
    for channel in (drawn, Channel(drawn.h_d, drawn.cascade)):
        smooth = SmoothLatency(channel, Tasks.of(devices, 3), cell)
        value, gradient = smooth.value_and_gradient(point)
        assert value * smooth.local_s == pytest.approx(here)
        slope = np.vdot(gradient, step).real * smooth.local_s
        assert slope == pytest.approx((ahead - behind) / 2, rel=1e-3)


@pytest.mark.parametrize(
    "method", [sounding_peers.by_flipping, sounding_peers.by_conditional_means]
)
def test_each_way_to_sound_works_where_it_should(method):
    link = links.rayleigh_link(5, 0)

    def exact_power(states):
        return 20 * np.log10(abs(link.combined(1.0 - 2 * states).item()))

    assert links.loss_db(link, method(exact_power, (16, 16), 1024)) < 1


def test_the_conical_scan_is_a_good_peer():
    rows = [tracking.losses_db((14, n), 1.0, 110) for n in range(2)]
    assert np.mean([row["conical scan"] for row in rows]) < 3.5


def test_the_refined_sweep_is_a_good_peer():
    stands = [Stand(draw_room((14, n)).at, n) for n in range(8)]
    sweep = sounding_peers.RefinedSweep()
    losses_db = [stand.loss_db(sweep(stand.read, (16, 16), 128)) for stand in stands]
    assert np.median(losses_db) < 2.5


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """The folder and the output of one short run of `irsd-sim paper`."""
    folder = tmp_path_factory.mktemp("paper")
    done = sim_cli("paper", "--out", folder, "--draws", 2)
    return SimpleNamespace(folder=folder, stdout=done.stdout)


@pytest.mark.xdist_group("paper")
def test_the_papers_figures_and_claims_are_complete(paper):
    assert "177 ms" in paper.stdout
    assert len(list(paper.folder.glob("*.png"))) == 13


@pytest.mark.xdist_group("paper")
def test_the_papers_figures_are_seeded(paper, tmp_path):
    again = sweep_figure(SWEEPS[0], 2, 0, HERE)
    again.save(tmp_path)
    name = f"{again.name}.csv"
    assert (tmp_path / name).read_text() == (paper.folder / name).read_text()


@pytest.mark.xdist_group("paper")
def test_the_papers_figures_show_the_gain_of_steering(paper):
    rows = list(csv.reader((paper.folder / "one-elements.csv").read_text().splitlines()))
    bcd, fast, random, bare = (float(row[4]) for row in rows if row[3] == "100")
    assert fast <= bcd < 0.8 * min(random, bare)


def test_the_benchmark_runs_every_solver():
    draws = [Scenario.sized(2, 2, 12).draw(seed) for seed in range(2)]
    rows = solvers.compare(solvers.Case("small", draws, 1, Cell()), HERE)
    assert {row["solver"] for row in rows} == {"fast", "bcd", "scipy", "scipy-defaults", "pymanopt"}
    assert all(1 <= row["over_best_known"] < 1.1 for row in rows)


def test_the_bare_exchange_takes_as_long_as_the_serial_line():
    assert time_loop(1, 0.0, 1, 0)["bare_median_s"] >= 0.00625


def test_the_benchmarks_command_prints_its_parts():
    results = json.loads(sim_cli("bench", "--quick", "--only=few", "--json").stdout)
    assert len(results["few"]) == 2
    assert all(row["irsd"] < row["refined sweep"] < row["one at a time"] for row in results["few"])


def test_the_demo_follows_a_walker_and_draws_it(tmp_path):
    picture = tmp_path / "walk.png"
    means = json.loads(
        sim_cli("demo", "--scene=walk", "--seconds=2", "--picture", picture, "--json").stdout
    )
    # How closely it follows depends on the machine's load, and is tested on a simulated clock.
    assert means["best_dbm"] > max(means["tracked_dbm"], means["held_dbm"])
    assert means["tracked_dbm"] != means["held_dbm"]
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("key", "step"), [("resident_bytes", 2**21), ("descriptors", 4)])
def test_the_soak_sees_a_leak(key, step):
    steady = {"resident_bytes": 0, "descriptors": 0, "threads": 0}
    assert not soak.is_flat([steady | {key: n * step} for n in range(10)], soak.MAX_GROWTH_BYTES)


def test_the_soak_takes_no_large_fit_for_a_leak():
    mebibytes = [218, 218, 219, 219, 219, 219, 389, 321, 321, 321]
    samples = [{"resident_bytes": size << 20, "descriptors": 0, "threads": 0} for size in mebibytes]
    assert soak.is_flat(samples, soak.MAX_PROBING_GROWTH_BYTES)


def test_a_block_ends_though_its_other_process_was_killed():
    before = set(multiprocessing.active_children())
    block = in_another_process(contextlib.nullcontext)
    block.__enter__()
    [child] = set(multiprocessing.active_children()) - before
    child.kill()
    child.join()
    with pytest.raises(OSError, match="failed in its process"):
        block.__exit__(None, None, None)
