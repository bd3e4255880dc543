"""`irsd fit` on made-up logs of the kinds that labs keep, taken on the worse benches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from irsd.experiments.fitting import fit_rows
from irsd.files.power_logs.log import PowerLog
from irsd.model.layout import Placement
from irsd.model.values import Floats, Ints
from irsd.wire.header import Json
from sim_hardware.studies.bench.links import ONE_BIT
from sim_hardware.studies.bench.stand import BOARD, Stand, draw_room
from sim_hardware.studies.parallel import Workers
from sim_hardware.world.benches import draw_bench
from sim_hardware.world.codebooks import beam_grid

KINDS = ("random, few", "random, many", "stripes", "Hadamard", "beams", "greedy", "mixed")
HARM_DB = 1.5


class Judged(NamedTuple):
    """In dB: the recommended pattern's true power over the best row's, and the claim's error."""

    by_fit: bool
    gain_db: float
    error_db: float
    uncertainty_db: float


def take_log(
    kind: str, read: Callable[[Ints], float], panel: Placement, generator: np.random.Generator
) -> tuple[Ints, Floats]:
    size = panel.rows * panel.cols
    if kind == "greedy":
        states, best, rows = generator.integers(generator.integers(1, 3), size=size), -np.inf, []
        for step in range(size * generator.integers(1, 4)):
            tried = states ^ ((np.arange(size) == step % size) & (step > 0))
            rows.append((tried, read(tried)))
            states, best = max((states, best), rows[-1], key=lambda row: row[1])
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
    patterns = _patterns(kind, panel, generator)
    return patterns, np.array(list(map(read, patterns)))


def _patterns(kind: str, panel: Placement, generator: np.random.Generator) -> Ints:
    size = panel.rows * panel.cols
    if kind.startswith("random"):
        low, high = (48, 256) if kind.endswith("few") else (2 * size + 16, 5 * size)
        return generator.integers(2, size=(generator.integers(low, high), size))
    if kind == "stripes":
        waves = [np.zeros(panel.rows, int)] + [np.arange(panel.rows) // 2**n % 2 for n in range(4)]
        stripes = np.array([(down[:, None] ^ across).ravel() for down in waves for across in waves])
        return np.vstack([stripes, 1 - stripes[: generator.choice([1, 25])]])
    if kind == "Hadamard":
        rows: Ints = (hadamard(size) < 0)[: size // generator.choice([1, 1, 2, 4])].astype(int)
        return np.vstack([rows, 1 - rows]) if generator.random() < 0.3 else rows
    if kind == "beams":
        slopes = [(1, 32), (8, 16), (16, 16), (24, 32)][generator.integers(4)]
        return beam_grid(panel, ONE_BIT, slopes, generator.choice([0, -0.012])).states.astype(int)
    first = _patterns(generator.choice(["stripes", "beams"]), panel, generator)[:128]
    return np.vstack([first, generator.integers(2, size=(160, size))])


def made_up_log(kind: str, seed: Sequence[int]) -> tuple[Stand, Ints, Floats]:
    """A lab waits for its meter before it logs, so a drawn bench has no lag here."""
    bench, generator = draw_bench(seed), np.random.default_rng([*seed, 3])
    meter = replace(bench.meter, late_readings=0, late_s=0.0, period_s=0.0, keeps=0.0)
    panel = BOARD._replace(rows=8, cols=8) if generator.random() < 0.3 else BOARD
    room = draw_room(seed, panel, furnishing=bench.room)
    stand = Stand(room.at, seed[-1], panel, bench=replace(bench, meter=meter))
    return stand, *take_log(kind, stand.read, panel, generator)


def judged(kind: str, seed: Sequence[int]) -> Judged:
    stand, states, power_dbm = made_up_log(kind, seed)
    distinct, own, counts = np.unique(states, axis=0, return_inverse=True, return_counts=True)
    means_dbm = np.bincount(own.ravel(), power_dbm) / counts
    log = PowerLog(
        distinct.astype(np.uint8), means_dbm[:, None], {"rows": len(states), "scatter_db": None}
    )
    report = fit_rows(log, None, 1, stand.cell)[0]
    if report["best_pattern"] is None:
        return Judged(False, 0.0, np.nan, np.nan)
    times = np.linspace(0, stand.now_s, 8)
    true_dbm, row_dbm = (
        np.mean([stand.gains_db(np.array(each["states"]), time_s) for time_s in times])
        for each in (report, report["best_measured"])
    )
    uncertainty_db = (report["uncertainty_db"] or [np.nan])[0]
    by_fit, error_db = report["chosen_by"] == "fit", report["power_dbm"][0] - true_dbm
    return Judged(by_fit, float(true_dbm - row_dbm), error_db, uncertainty_db)


def made_up(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    jobs = [(KINDS[n % len(KINDS)], (seed, 40, n)) for n in range(count)]
    rows, kinds = np.array(pool.map("made-up logs", judged, jobs)), np.array([j[0] for j in jobs])
    for kind in (*KINDS[:count], "all"):
        by_fit, gain_db, error_db, uncertainty_db = rows[(kinds == kind) | (kind == "all")].T
        within, fitted = np.abs(error_db) <= uncertainty_db, by_fit > 0
        yield {
            "log": kind,
            "logs": len(fitted),
            "by fit": int(fitted.sum()),
            "mean gain": gain_db.mean(),
            "least gain": gain_db.min(),
            "harmful": int((gain_db < -HARM_DB).sum()),
            "predictions within": f"{within[fitted].sum()} of {fitted.sum()}",
            "median uncertainty": np.median(uncertainty_db[fitted]) if fitted.any() else "",
        }
