"""Fits a channel to a log of patterns and readings, and recommends a pattern. This is `irsd fit`.

The result is the report that `irsd fit --json` prints. It starts out recommending the row that
measured best, and `recommending.py` amends it by what the fit shows.

Shapes: T patterns, N elements, G groups of elements that share a state, and K devices.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from irsd.config import Config
from irsd.errors import BadInput
from irsd.experiments.recommending import FittedRows, Objective, judge_fit
from irsd.files.channels import save_channel
from irsd.files.common.saving import check_destination
from irsd.files.patterns import as_words, read_codebook
from irsd.files.patterns.states import shapes_of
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
from irsd.sounding.from_log.fit import LoggedFit, fit_gains, fit_powers, rows_worth_fitting
from irsd.sounding.plan import MAX_GROUPS, MAX_READINGS, Plan, make_plan, search_scale
from irsd.throttle import heartbeat
from irsd.wire.header import Json
from irsd_drivers import Geometry

# How many random patterns a user is advised to measure, on the usual surface in a room.
ADVISED_ROWS = 128
# The rows and columns of a group, where each element has a state of its own.
UNGROUPED = (1, 1)
# The report's keys that are None until a fit gives them a value.
FIT_KEYS = (
    "elements",
    "groups",
    "kind",
    "held_out_error_db",
    "explained",
    "shrinkage",
    "holds_for",
    "channel_error_db",
    "floor_dbm",
    "error_with_floor_db",
    "no_irs_power_dbm",
    "fit_best",
    "advised_rows",
)


def fit_log(
    path: Path,
    config: Config | None,
    bits: int | None,
    tx_power_dbm: float | None,
    codebook_path: Path | None,
    choices: Choices,
    out: Path | None,
    tell: Callable[[str], None],
) -> Json:
    """Read a log, fit it, save the channel as `out` if that is given, and return the report.

    The report's best pattern is None if the readings do not follow the patterns. `tell` is given
    remarks for the user, and signs of life during a long fit.
    """
    if out is not None:
        check_destination(out, (".npz", ".mat"))
    if bits is None:
        bits = 1
    elif config is not None and any(panel.bits != bits for panel in config.panels):
        raise BadInput(f"--bits {bits} is not what the config's panels have: give one or the other")
    cell = Cell() if config is None else config.defaults.cell
    if tx_power_dbm is not None:
        cell = replace(cell, tx_power_dbm=tx_power_dbm)

    log = read_power_log(path, reading_for(config, bits, codebook_path), choices, tell)
    with heartbeat("fitting", tell):
        report, channel = fit_rows(log, config, bits, cell)
    if out is not None and channel is not None:
        save_channel(out, channel)
    report["saved"] = None if out is None else channel is not None
    return report


def fit_rows(
    log: PowerLog, config: Config | None, bits: int, cell: Cell
) -> tuple[Json, Channel | None]:
    """Fit a log that has been read. Return the report, and the channel if there is one to save."""
    # In a fixed order, so that the order of the log's rows changes nothing.
    order = np.argsort(log.names) if log.names else design.canonical_order(log.states)
    offset_db = 0 if log.gains is None else cell.tx_power_dbm  # which turns gains into powers
    power_dbm = log.power_dbm[order] + offset_db
    objective = Objective(config, cell, power_dbm.shape[1])
    best_row = int(objective.costs(power_dbm).argmin())
    if log.names:
        named = {"pattern": log.names[order[best_row]], "states": None}
        why_not_fit = "the patterns' states are not known"
        return _report_of_row(log, named, power_dbm[best_row], why_not_fit), None

    plan, states = _in_groups(config, log.states)
    elements = len(plan.groups)
    if config is None:
        aperture = Aperture(plan, Codebook.uniform(bits))
        shapes = [Geometry(1, elements, bits)]
    else:
        aperture = Aperture(plan, config.codebook)
        shapes = [panel.shape for panel in config.panels]

    def describe(group_states: Ints) -> Json:
        element_states = plan.spread(group_states)
        return {"pattern": as_words(element_states, shapes), "states": element_states.tolist()}

    too_few = f"{len(order)} patterns are too few to fit {aperture.size} elements"
    report = _report_of_row(log, describe(states[order[best_row]]), power_dbm[best_row], too_few)

    # Of a long log only the first rows are fitted, and the best one.
    first_rows = np.arange(min(len(order), rows_worth_fitting(aperture.size) - 1))
    kept = np.union1d(first_rows, [best_row])
    rows = FittedRows(states[order[kept]], power_dbm[kept])
    if log.gains is None:
        logged = fit_powers(aperture, rows.states, rows.power_dbm, cell)
    else:
        logged = _fit_complex_gains(log, config, aperture, cell)

    report["elements"] = elements
    report["groups"] = aperture.size
    report["advised_rows"] = _advised_rows(aperture.size, len(kept), logged)
    if logged is None:
        return report, None

    report["source"]["patterns_fitted"] = len(kept)
    report["unresolved_elements"] = plan.element_numbers(logged.fit.unresolved).tolist()
    report |= judge_fit(logged, aperture, rows, objective, describe)
    if report["holds_for"] == "any pattern" and plan.group != UNGROUPED:
        report["holds_for"] = f"patterns of groups of {plan.group[0]} × {plan.group[1]}"
    if report["channel_error_db"] is None:
        return report, None
    return report, plan.expand(logged.fit.channel)


def _report_of_row(log: PowerLog, pattern: Json, power_dbm: Floats, why_not_fit: str) -> Json:
    """Return a report that recommends a measured row. Only repeats say how sure its power is."""
    scatter_db = log.taken["scatter_db"]
    return dict.fromkeys(FIT_KEYS) | {
        "rows": log.taken["rows"],
        "source": log.taken | {"patterns_fitted": 0},
        "explains": False,
        "unresolved_elements": [],
        "best_measured": pattern | {"power_dbm": power_dbm.tolist()},
        "chosen_by": "measurement",
        "why_not_fit": why_not_fit,
        "best_pattern": pattern["pattern"],
        "states": pattern["states"],
        "power_dbm": power_dbm.tolist(),
        "uncertainty_db": None if scatter_db is None else [2 * scatter_db] * len(power_dbm),
    }


def _advised_rows(groups: int, fitted_rows: int, logged: LoggedFit | None) -> int:
    """Return how many random patterns to measure, should this log not fix a fit."""
    for_a_search = round(ADVISED_ROWS * search_scale(groups))
    for_any_channel = 4 * groups + 16
    advised = min(for_a_search, for_any_channel)
    if logged is not None and logged.is_general:  # the rows were of the right kind, but too few
        return max(advised, 2 * fitted_rows)
    return advised


def _fit_complex_gains(
    log: PowerLog, config: Config | None, aperture: Aperture, cell: Cell
) -> LoggedFit | None:
    """Fit a log whose readings have a phase. Return None if it has too little to go by."""
    assert log.gains is not None
    logged_states, gains = log.gains
    _, states = _in_groups(config, logged_states)
    if aperture.size > MAX_GROUPS or len(log.states) <= 2:
        return None
    # By pattern, and the repeats of one by their strength, whatever the order of the log.
    order = np.argsort(np.abs(gains[:, 0]), kind="stable")
    order = order[design.canonical_order(states[order])][:MAX_READINGS]
    return fit_gains(aperture, states[order], gains[order], cell)


def reading_for(config: Config | None, bits: int, codebook_path: Path | None) -> Reading:
    """Return how a log's patterns are to be read: their bits, their sizes, and any codebook."""
    reading = Reading((bits,))
    surfaces: list[list[Geometry]] = []  # the panels that a codebook's patterns may be for
    if config is not None:
        element_shapes = [panel.shape for panel in config.panels]
        group_shapes = _group_shapes(config)
        sizes = [
            [by_element.elements, by_group.elements]
            for by_element, by_group in zip(element_shapes, group_shapes, strict=True)
        ]
        surfaces = [element_shapes, group_shapes]
        grids = [shapes_of(shapes) for shapes in surfaces]
        reading = Reading([panel.bits for panel in config.panels], sizes, grids=grids)
        for shapes in (element_shapes, group_shapes):
            if len(shapes) > 1 and len(set(shapes)) == 1:  # equal panels may share a codebook
                surfaces.append(shapes[:1])
    if codebook_path is None:
        return reading

    entries = read_codebook(codebook_path, surfaces, bits)
    patterns = [entry.states.astype(np.uint8).tobytes() for entry in entries]
    return replace(reading, codebook=patterns, names=[entry.name for entry in entries])


def _group(config: Config) -> tuple[int, int]:
    """Return the rows and columns of elements that share a state."""
    rows, cols = config.sounding.group if config.sounding else UNGROUPED
    return rows, cols


def _group_shapes(config: Config) -> list[Geometry]:
    """Return each panel's shape, counted in groups."""
    group = _group(config)
    return [
        Geometry(*group_grid(panel.rows, panel.cols, group), panel.bits) for panel in config.panels
    ]


def _in_groups(config: Config | None, states: Ints) -> tuple[Plan, Ints]:
    """Return the groups to fit and their states [T, G], for a log of elements or of groups."""
    width = states.shape[1]
    if width > LIMITS["N"]:
        raise BadInput(f"its {width} elements are past the limit of {LIMITS['N']}")
    if config is None:
        side = math.isqrt(width)
        panel = Placement(side, side) if side**2 == width else Placement(1, width)
        return make_plan("power", MAX_READINGS, [panel], UNGROUPED, {}), states

    grouped = make_plan("power", MAX_READINGS, config.placements, _group(config), config.dead)
    if width == config.elements:
        plan = grouped
        if not _keeps_to_groups(states, grouped):
            plan = make_plan("power", MAX_READINGS, config.placements, UNGROUPED, config.dead)
        return plan, states[:, plan.leaders]

    # The log has a state for each group, also for one whose elements are all dead.
    all_groups = make_plan("power", MAX_READINGS, config.placements, _group(config), {})
    if width != len(all_groups.leaders):
        raise BadInput(
            f"the log's patterns have {width} states, but the config has {config.elements} "
            f"elements in {len(all_groups.leaders)} groups. If each state drives a block, say so "
            f"in [sounding], as in group = [{config.panels[0].rows}, 1] for whole columns"
        )
    return grouped, states[:, all_groups.groups[grouped.leaders]]


def _keeps_to_groups(states: Ints, plan: Plan) -> bool:
    """Tell whether in all patterns [T, N] each live element has the state of its group's leader."""
    is_live = plan.groups >= 0
    leaders = plan.leaders[plan.groups[is_live]]
    return bool((states[:, is_live] == states[:, leaders]).all())
