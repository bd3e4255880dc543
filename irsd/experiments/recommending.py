"""Decides what `irsd fit` recommends: the best measured row, unless the fit fixes a better pattern.

Shapes: T patterns, G groups of elements that share a state, and K devices.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from irsd.config import Config
from irsd.model import beam
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.latency import received_dbm
from irsd.model.objectives import costs_of_powers
from irsd.model.values import Floats, Ints
from irsd.solvers.solve import solve
from irsd.sounding.aperture import Aperture
from irsd.sounding.from_log import recommendation as rules
from irsd.sounding.from_log.design import is_in_span, subspace, tied_groups
from irsd.sounding.from_log.fit import LoggedFit, dense_rows
from irsd.sounding.rounds.verdict import NOTHING_EXPLAINED
from irsd.wire.devices import Defaults, configured_devices
from irsd.wire.header import Json

# With so many times the fewest rows that the dense fit needs, it fits any channel.
AMPLE_ROWS_FACTOR = 1.5
# How many common phases are tried, in the search for the strongest beam of a single link.
BEAM_PHASES = 1440
# The report's keys that are None if no pattern is recommended.
RECOMMENDATION_KEYS = (
    "best_pattern",
    "states",
    "power_dbm",
    "uncertainty_db",
    "chosen_by",
    "advised_rows",
)


class FittedRows(NamedTuple):
    """The rows of a log that were fitted."""

    states: Ints  # [T, G]
    power_dbm: Floats  # [T, K]


class Objective:
    """What a pattern is chosen for: the config's objective and devices, or else the defaults."""

    def __init__(self, config: Config | None, cell: Cell, device_count: int) -> None:
        defaults = Defaults(cell, Device()) if config is None else config.defaults
        self.cell = cell
        self.name = "latency" if config is None else config.solver.objective
        # A measured power already holds its device's transmit power.
        self.devices = [
            replace(device, tx_power_dbm=None)
            for device in configured_devices(device_count, defaults)
        ]
        # [K]: 1 for a device that should get more power, and -1 for one that is suppressed.
        self.signs = np.array(
            [-1 if device.suppress and self.name == "power" else 1 for device in self.devices]
        )

    def costs(self, power_dbm: Floats) -> Floats:
        """Return the cost [...] of powers [..., K]. Lower is better."""
        if len(self.devices) == 1:
            return np.asarray(-self.signs[0] * power_dbm[..., 0])
        tasks = Tasks.of(self.devices, len(self.devices))
        costs = costs_of_powers(self.name, np.atleast_2d(power_dbm), tasks, self.cell)
        return costs.reshape(power_dbm.shape[:-1])

    def best_pattern(self, channel: Channel, codebook: Codebook, logged_states: Ints) -> Ints:
        """Return the best states [G] for a fitted channel, among those that the log can speak for.

        A group that never changed in `logged_states` [T, G] keeps its state, and groups that
        always changed together stay together.
        """
        never_changed = np.flatnonzero((logged_states == logged_states[0]).all(axis=0))
        fixed = {int(group): int(logged_states[0, group]) for group in never_changed}
        ties = tied_groups(logged_states)

        if channel.h_d.size == 1 and self.signs[0] > 0:
            # A single link needs no solver, and so no wait for a compiler. Tied groups share
            # their mean cascade, which gives them the same state.
            sums = np.zeros(ties.max() + 1, complex)
            np.add.at(sums, ties, channel.cascade.ravel())
            cascade = np.asarray(sums / np.bincount(ties), complex)[ties]
            return beam.strongest(channel.h_d.item(), cascade, codebook, fixed, BEAM_PHASES)

        all_share_a_codebook = codebook.reflections.ndim == 1
        decision = solve(
            channel,
            self.devices,
            self.cell,
            codebook,
            fixed=fixed,
            groups=ties if all_share_a_codebook else None,
            objective=self.name,
        )
        assert decision.states is not None
        return decision.states


def judge_fit(
    logged: LoggedFit,
    aperture: Aperture,
    rows: FittedRows,
    objective: Objective,
    describe: Callable[[Ints], Json],
) -> Json:
    """Return the keys that a fit changes in a report which recommends the best measured row.

    `describe` turns states [G] into the report's "pattern" and "states".
    """
    changes = _fit_quality(logged, aperture.codebook, rows, objective.cell)
    if logged.fit.explains:
        return changes | _recommendation(logged, aperture, rows, objective, describe)

    has_ample_rows = len(rows.states) >= AMPLE_ROWS_FACTOR * dense_rows(rows.states)
    if rules.shows_nothing(logged, rows.power_dbm, has_ample_rows):
        changes |= dict.fromkeys(RECOMMENDATION_KEYS)
    return changes


def _fit_quality(logged: LoggedFit, codebook: Codebook, rows: FittedRows, cell: Cell) -> Json:
    """Return the keys that say how well the fit, and the channel from it, match the rows."""
    fit = logged.fit
    how_little = "nothing" if fit.explained < NOTHING_EXPLAINED else "no more than chance could"
    keys: Json = {
        "kind": fit.kind,
        "held_out_error_db": None if fit.kind == "pilots" else fit.held_out_error_db,
        "explained": fit.explained,
        "explains": fit.explains,
        "shrinkage": fit.shrinkage,
        "why_not_fit": f"the fit explains {how_little}",
    }
    if fit.explains or fit.kind == "pilots":
        error_db, with_floor_db = rules.channel_errors_db(
            fit, codebook, rows.states, rows.power_dbm, cell
        )
        keys["channel_error_db"] = error_db
        keys["floor_dbm"] = fit.floor_dbm(cell)
        keys["error_with_floor_db"] = with_floor_db
        no_irs_dbm = received_dbm(fit.channel.h_d, cell).tolist()
        keys["no_irs_power_dbm"] = [
            power_dbm if is_known else None
            for power_dbm, is_known in zip(no_irs_dbm, fit.direct_is_known, strict=True)
        ]
    return keys


def _recommendation(
    logged: LoggedFit,
    aperture: Aperture,
    rows: FittedRows,
    objective: Objective,
    describe: Callable[[Ints], Json],
) -> Json:
    """Return the keys that recommend the fit's best pattern, or that say why not."""
    best = objective.best_pattern(logged.fit.channel, aperture.codebook, rows.states)
    reflection = aperture.codebook.reflection(best)
    predicted = rules.predict(logged, reflection, objective.cell)
    predicted_keys = {
        "power_dbm": predicted.power_dbm.tolist(),
        "uncertainty_db": predicted.uncertainty_db.tolist(),
    }

    rows_fix_it = rules.is_fixed(logged, reflection)
    restriction = subspace(aperture, rows.states)  # in words, if the rows keep to some patterns
    if rows_fix_it and restriction is not None and "span" in restriction:
        # The best pattern keeps to ties, but not to every other subspace.
        rows_fix_it = is_in_span(aperture, rows.states, best)

    best_row = objective.costs(rows.power_dbm).argmin()
    why_not_fit: str | None
    if not rows_fix_it:
        why_not_fit = rules.NOT_FIXED
    elif np.array_equal(best, rows.states[best_row]):
        why_not_fit = rules.NO_BETTER
    else:
        why_not_fit = rules.why_row_wins(
            logged, predicted, rows.power_dbm[best_row], objective.costs, objective.signs
        )

    is_general = logged.is_general and rows_fix_it
    keys: Json = {
        "holds_for": restriction or ("any pattern" if is_general else "patterns like these rows"),
        "fit_best": predicted_keys if rows_fix_it and why_not_fit != rules.UNDER_ROW else None,
        "why_not_fit": why_not_fit,
    }
    if why_not_fit is None:
        described = describe(best)
        keys |= predicted_keys
        keys["best_pattern"] = described["pattern"]
        keys["states"] = described["states"]
        keys["chosen_by"] = "fit"
    if why_not_fit is None or (why_not_fit == rules.NO_BETTER and logged.is_general):
        keys["advised_rows"] = None  # more rows would add nothing
    return keys
