"""`irsd fit`: from a log to a channel, and the pattern to recommend."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from irsd.cli.program import note
from irsd.config import Config
from irsd.errors import BadInput
from irsd.experiments.recommending import Aims, judged
from irsd.files.channels import save_channel
from irsd.files.common.saving import check_destination
from irsd.files.patterns import as_words, read_codebook
from irsd.files.power_logs.choices import Choices
from irsd.files.power_logs.log import PowerLog, Reading
from irsd.files.power_logs.power_log import read_power_log
from irsd.model.cell import Cell
from irsd.model.channel import LIMITS, Channel
from irsd.model.codebook import Codebook
from irsd.model.layout import Placement, group_grid
from irsd.model.values import Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.from_log import design
from irsd.sounding.from_log.fit import (
    LoggedFit,
    fit_gains,
    fit_powers,
    rows_worth_fitting,
)
from irsd.sounding.plan import MAX_GROUPS, MAX_READINGS, Plan, make_plan, search_scale
from irsd.throttle import heartbeat
from irsd.wire.header import Json
from irsd_drivers import Geometry

ADVISED_ROWS = 128  # random ones, on the usual surface in a room
OF_FIT = (
    *("elements", "groups", "kind", "held_out_error_db", "explained", "shrinkage", "holds_for"),
    *("channel_error_db", "floor_dbm", "error_with_floor_db", "no_irs_power_dbm"),
    *("fit_best", "advised_rows"),
)


def fit_log(
    path: Path,
    config: Config | None,
    bits: int | None,
    tx_power_dbm: float | None,
    codebook_path: Path | None,
    choices: Choices,
    out: Path | None,
) -> Json:
    """Return the report. Its best pattern is None if the readings do not follow the patterns."""
    if out is not None:
        check_destination(out, (".npz", ".mat"))
    if config is not None and bits is not None and {p.bits for p in config.panels} != {bits}:
        raise BadInput(f"--bits {bits} is not what the config's panels have: give one or the other")
    bits = 1 if bits is None else bits
    cell = Cell() if config is None else config.defaults.cell
    cell = cell if tx_power_dbm is None else replace(cell, tx_power_dbm=tx_power_dbm)
    log = read_power_log(path, reading_for(config, bits, codebook_path), choices, note)
    with heartbeat("fitting", note):
        report, channel = fit_rows(log, config, bits, cell)
    if out is not None and channel is not None:
        save_channel(out, channel)
    return report | {"saved": None if out is None else channel is not None}


def fit_rows(
    log: PowerLog, config: Config | None, bits: int, cell: Cell
) -> tuple[Json, Channel | None]:
    """Return the report, and the channel if there is one to save."""
    order = np.argsort(log.names) if log.names else design.canonical_order(log.states)
    power_dbm = log.power_dbm[order] + (0 if log.gains is None else cell.tx_power_dbm)
    aims = Aims(config, cell, power_dbm.shape[1])
    top = int(aims.costs(power_dbm).argmin())
    if log.names:
        row = {"pattern": log.names[order[top]], "states": None}
        return _of_row(log, row, power_dbm[top], "the patterns' states are not known"), None

    plan, states = _plan(config, log.states)
    size = len(plan.groups)
    aperture = Aperture(plan, Codebook.uniform(bits) if config is None else config.codebook)
    shapes = [Geometry(1, size, bits)] if config is None else [p.shape for p in config.panels]

    def described(own: Ints) -> Json:
        return {"pattern": as_words(plan.spread(own), shapes), "states": plan.spread(own).tolist()}

    too_few = f"{len(order)} patterns are too few to fit {aperture.size} elements"
    report = _of_row(log, described(states[order[top]]), power_dbm[top], too_few)
    rows = np.union1d(np.arange(min(len(order), rows_worth_fitting(aperture.size) - 1)), [top])
    states, power_dbm = states[order[rows]], power_dbm[rows]
    logged = (
        fit_powers(aperture, states, power_dbm, cell)
        if log.gains is None
        else _of_gains(log, config, aperture, cell)
    )
    advised = min(round(ADVISED_ROWS * search_scale(aperture.size)), 4 * aperture.size + 16)
    advised = max(advised, 2 * len(rows)) if logged is not None and logged.is_general else advised
    report |= {"elements": size, "groups": aperture.size, "advised_rows": advised}
    if logged is None:
        return report, None
    report["source"]["patterns_fitted"] = len(rows)
    report["unresolved_elements"] = plan.element_numbers(logged.fit.unresolved).tolist()
    report |= judged(logged, aperture, (states, power_dbm), aims, described)
    if report["holds_for"] == "any pattern" and plan.group != (1, 1):
        report["holds_for"] = "patterns of groups of {} × {}".format(*plan.group)
    return report, None if report["channel_error_db"] is None else plan.expand(logged.fit.channel)


def _of_row(log: PowerLog, row: Json, power_dbm: Floats, why_not_fit: str) -> Json:
    """Return a report that recommends that row. Only repeats say how sure its power is."""
    scatter_db = log.taken["scatter_db"]
    return dict.fromkeys(OF_FIT) | {
        "rows": log.taken["rows"],
        "source": log.taken | {"patterns_fitted": 0},
        "explains": False,
        "unresolved_elements": [],
        "best_measured": row | {"power_dbm": power_dbm.tolist()},
        "chosen_by": "measurement",
        "why_not_fit": why_not_fit,
        "best_pattern": row["pattern"],
        "states": row["states"],
        "power_dbm": power_dbm.tolist(),
        "uncertainty_db": None if scatter_db is None else [2 * scatter_db] * len(power_dbm),
    }


def _of_gains(
    log: PowerLog, config: Config | None, aperture: Aperture, cell: Cell
) -> LoggedFit | None:
    assert log.gains is not None
    states, gains = _plan(config, log.gains[0])[1], log.gains[1]
    order = np.argsort(np.abs(gains[:, 0]), kind="stable")
    order = order[design.canonical_order(states[order])][:MAX_READINGS]
    is_possible = aperture.size <= MAX_GROUPS and len(log.states) > 2
    return fit_gains(aperture, states[order], gains[order], cell) if is_possible else None


def _group(config: Config) -> tuple[int, int]:
    rows, cols = config.sounding.group if config.sounding else (1, 1)
    return rows, cols


def _group_shapes(config: Config) -> list[Geometry]:
    return [Geometry(*group_grid(p.rows, p.cols, _group(config)), p.bits) for p in config.panels]


def reading_for(config: Config | None, bits: int, path: Path | None) -> Reading:
    reading, surfaces = Reading((bits,)), []
    if config is not None:
        surfaces = [[panel.shape for panel in config.panels], _group_shapes(config)]
        sizes = [[whole.elements, own.elements] for whole, own in zip(*surfaces, strict=True)]
        reading = Reading([panel.bits for panel in config.panels], sizes)
        surfaces += [own[:1] for own in surfaces if len(own) > 1 == len(set(own))]  # one for each
    if path is None:
        return reading
    listed = read_codebook(path, surfaces, bits)
    patterns = [own.states.astype(np.uint8).tobytes() for own in listed]
    return replace(reading, codebook=patterns, names=[own.name for own in listed])


def _plan(config: Config | None, states: Ints) -> tuple[Plan, Ints]:
    """Return the groups, and their states [T, G], for a log of elements or of groups."""
    width = states.shape[1]
    if width > LIMITS["N"]:
        raise BadInput(f"its {width} elements are past the limit of {LIMITS['N']}")
    if config is None:
        side = math.isqrt(width)
        shape = Placement(side, side) if side**2 == width else Placement(1, width)
        return make_plan("power", MAX_READINGS, [shape], (1, 1), {}), states
    grouped, single = (
        make_plan("power", MAX_READINGS, config.placements, group, config.dead)
        for group in (_group(config), (1, 1))
    )
    if width == config.elements:
        free = grouped.groups >= 0
        in_step = (states[:, free] == states[:, grouped.leaders[grouped.groups[free]]]).all()
        plan = grouped if in_step else single
        return plan, states[:, plan.leaders]
    tiles = make_plan("power", MAX_READINGS, config.placements, _group(config), {})
    if width != len(tiles.leaders):
        raise BadInput(
            f"the log's patterns have {width} states, but the config has {config.elements} "
            "elements "
            f"in {len(tiles.leaders)} groups. If each state drives a block, say so in [sounding], "
            f"as in group = [{config.panels[0].rows}, 1] for whole columns"
        )
    return grouped, states[:, tiles.groups[grouped.leaders]]
