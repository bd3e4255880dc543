"""Judges the pattern that `irsd fit` recommends from a log of patterns and their powers.

The logs are made up, of the kinds that labs keep, and are taken with flawed meters and rooms.
"""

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
# A recommendation is harmful if it is this much weaker than the log's best row.
HARM_DB = 1.5
# Beams down and across, in a log of beams.
BEAM_GRIDS = ((1, 32), (8, 16), (16, 16), (24, 32))


class Log(NamedTuple):
    """The patterns [rows, N] that a lab tried, and the power [rows] that it read under each."""

    patterns: Ints
    power_dbm: Floats


class Verdict(NamedTuple):
    """How good one recommendation truly was."""

    by_fit: bool  # or else it is the log's best row
    gain_db: float  # its true power, over that of the best row
    error_db: float  # its predicted power, over the true one
    uncertainty_db: float  # that was stated with the prediction


def made_up(count: int, seed: int, pool: Workers) -> Iterator[Json]:
    """Yield a row for each kind of log, and one for all `count` logs."""
    kinds = [KINDS[draw % len(KINDS)] for draw in range(count)]
    jobs = [(kind, (seed, 40, draw)) for draw, kind in enumerate(kinds)]
    verdicts = np.array(pool.map("made-up logs", _judge, jobs))
    for kind in KINDS[:count]:
        yield _row(kind, verdicts[np.array(kinds) == kind])
    yield _row("all", verdicts)


def _row(kind: str, verdicts: Floats) -> Json:
    by_fit, gain_db, error_db, uncertainty_db = verdicts.T
    fitted = by_fit > 0
    within = np.abs(error_db) <= uncertainty_db
    return {
        "log": kind,
        "logs": len(verdicts),
        "by fit": int(fitted.sum()),
        "mean gain": gain_db.mean(),
        "least gain": gain_db.min(),
        "harmful": int((gain_db < -HARM_DB).sum()),
        "predictions within": f"{within[fitted].sum()} of {fitted.sum()}",
        "median uncertainty": np.median(uncertainty_db[fitted]) if fitted.any() else "",
    }


def _judge(kind: str, seed: Sequence[int]) -> Verdict:
    stand, log = _made_up_log(kind, seed)
    report = fit_rows(_averaged(log), None, 1, stand.cell)[0]
    if report["best_pattern"] is None:
        return Verdict(False, 0.0, np.nan, np.nan)
    true_dbm = _mean_power_dbm(stand, report["states"])
    best_row_dbm = _mean_power_dbm(stand, report["best_measured"]["states"])
    return Verdict(
        by_fit=report["chosen_by"] == "fit",
        gain_db=true_dbm - best_row_dbm,
        error_db=report["power_dbm"][0] - true_dbm,
        uncertainty_db=report["uncertainty_db"][0] if report["uncertainty_db"] else np.nan,
    )


def _averaged(log: Log) -> PowerLog:
    """Return each distinct pattern with its mean power, as irsd reads a file."""
    distinct, index_of_row, counts = np.unique(
        log.patterns, axis=0, return_inverse=True, return_counts=True
    )
    means_dbm = np.bincount(index_of_row.ravel(), log.power_dbm) / counts
    about = {"rows": len(log.patterns), "scatter_db": None}
    return PowerLog(distinct.astype(np.uint8), means_dbm[:, None], about)


def _mean_power_dbm(stand: Stand, states: Sequence[int]) -> float:
    """Return a pattern's true power, averaged over the time in which the log was taken."""
    times_s = np.linspace(0, stand.now_s, 8)
    return float(np.mean([stand.gains_db(np.array(states), time_s) for time_s in times_s]))


def _made_up_log(kind: str, seed: Sequence[int]) -> tuple[Stand, Log]:
    bench = draw_bench(seed)
    generator = np.random.default_rng([*seed, 3])
    # A lab waits for its meter before it logs, so the meter has no lag here.
    meter = replace(bench.meter, late_readings=0, late_s=0.0, period_s=0.0, keeps=0.0)
    panel = BOARD._replace(rows=8, cols=8) if generator.random() < 0.3 else BOARD
    room = draw_room(seed, panel, furnishing=bench.room)
    stand = Stand(room.at, seed[-1], panel, bench=replace(bench, meter=meter))
    return stand, take_log(kind, stand.read, panel, generator)


def take_log(
    kind: str, read: Callable[[Ints], float], panel: Placement, generator: np.random.Generator
) -> Log:
    """Draw patterns of one of the `KINDS`, and read the power under each."""
    if kind == "greedy":
        return _greedy_log(read, panel.rows * panel.cols, generator)
    patterns = _patterns(kind, panel, generator)
    return Log(patterns, np.array([read(states) for states in patterns]))


def _greedy_log(
    read: Callable[[Ints], float], elements: int, generator: np.random.Generator
) -> Log:
    """Flip each element in turn for one to three passes, and keep the flips that read higher."""
    starts_from = generator.integers(1, 3)  # 1 gives all zeros, and 2 a random pattern
    best = generator.integers(starts_from, size=elements)
    best_dbm = -np.inf
    patterns = []
    powers_dbm = []
    for step in range(elements * generator.integers(1, 4)):
        tried = best.copy()
        if step > 0:
            tried[step % elements] ^= 1
        power_dbm = read(tried)
        patterns.append(tried)
        powers_dbm.append(power_dbm)
        if power_dbm > best_dbm:
            best = tried
            best_dbm = power_dbm
    return Log(np.array(patterns), np.array(powers_dbm))


def _patterns(kind: str, panel: Placement, generator: np.random.Generator) -> Ints:
    elements = panel.rows * panel.cols
    if kind == "random, few":
        return generator.integers(2, size=(generator.integers(48, 256), elements))
    if kind == "random, many":
        count = generator.integers(2 * elements + 16, 5 * elements)
        return generator.integers(2, size=(count, elements))
    if kind == "stripes":
        return _stripes(panel, generator)
    if kind == "Hadamard":
        return _hadamard_rows(elements, generator)
    if kind == "beams":
        grid = BEAM_GRIDS[generator.integers(len(BEAM_GRIDS))]
        return beam_grid(panel, ONE_BIT, grid, generator.choice([0, -0.012])).states.astype(int)
    # A mixed log has some regular patterns, and then random ones.
    regular = _patterns(generator.choice(["stripes", "beams"]), panel, generator)[:128]
    return np.vstack([regular, generator.integers(2, size=(160, elements))])


def _stripes(panel: Placement, generator: np.random.Generator) -> Ints:
    """Return 25 stripes and checkerboards of a square panel, and the inverse of one or of all."""
    lines = [np.zeros(panel.rows, int)]
    lines += [np.arange(panel.rows) // width % 2 for width in (1, 2, 4, 8)]
    stripes = np.array([(down[:, None] ^ across).ravel() for down in lines for across in lines])
    inverted = generator.choice([1, 25])
    return np.vstack([stripes, 1 - stripes[:inverted]])


def _hadamard_rows(elements: int, generator: np.random.Generator) -> Ints:
    """Return all, half or a quarter of a Hadamard matrix, at times with each row's inverse."""
    count = elements // generator.choice([1, 1, 2, 4])
    rows: Ints = (hadamard(elements) < 0)[:count].astype(int)
    if generator.random() < 0.3:
        return np.vstack([rows, 1 - rows])
    return rows
