"""What `irsd fit` recommends: the best row, unless the rows fix a better pattern."""

from collections.abc import Callable
from dataclasses import replace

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
from irsd.wire.header import Json
from irsd.wire.inbound import Defaults, configured_devices

AMPLE_ROWS = 1.5  # times the dense fit's least, with which it fits any channel


class Aims:
    """What a pattern is chosen for. A suppressed device has the sign -1."""

    def __init__(self, config: Config | None, cell: Cell, count: int) -> None:
        defaults = Defaults(cell, Device()) if config is None else config.defaults
        # A power already holds its device's own transmit power.
        self.devices = [replace(d, tx_power_dbm=None) for d in configured_devices(count, defaults)]
        self.objective, self.cell = "latency" if config is None else config.solver.objective, cell
        self.signs = 1 - 2 * np.array(
            [d.suppress and self.objective == "power" for d in self.devices]
        )

    def costs(self, power_dbm: Floats) -> Floats:
        """Of powers [..., K]."""
        if len(self.devices) == 1:
            return np.asarray(-self.signs[0] * power_dbm[..., 0])
        tasks = Tasks.of(self.devices, len(self.devices))
        costs = costs_of_powers(self.objective, np.atleast_2d(power_dbm), tasks, self.cell)
        return costs.reshape(power_dbm.shape[:-1])

    def best(self, channel: Channel, codebook: Codebook, states: Ints) -> Ints:
        """Rows say nothing of a group that never changed, or of parting those that are tied."""
        fixed = {
            int(n): int(states[0, n]) for n in np.flatnonzero((states == states[0]).all(axis=0))
        }
        tied = tied_groups(states)
        if channel.h_d.size == 1 and self.signs[0] > 0:  # which need not wait for a compiler
            together = np.zeros(tied.max() + 1, complex)
            np.add.at(together, tied, channel.cascade.ravel())
            shared = np.asarray(together / np.bincount(tied), complex)[tied]
            return beam.strongest(channel.h_d.item(), shared, codebook, fixed, 1440)
        groups = tied if codebook.reflections.ndim == 1 else None
        best = solve(
            channel,
            self.devices,
            self.cell,
            codebook,
            fixed=fixed,
            groups=groups,
            objective=self.objective,
        ).states
        assert best is not None
        return best


def judged(
    logged: LoggedFit,
    aperture: Aperture,
    rows: tuple[Ints, Floats],
    aims: Aims,
    described: Callable[[Ints], Json],
) -> Json:
    """Return what the fit changes in a report that recommends the best row."""
    (states, power_dbm), fit, cell, codebook = rows, logged.fit, aims.cell, aperture.codebook
    report: Json = {
        "kind": fit.kind,
        "held_out_error_db": None if fit.kind == "pilots" else fit.held_out_error_db,
        "explained": fit.explained,
        "explains": fit.explains,
        "shrinkage": fit.shrinkage,
        "why_not_fit": "the fit explains "
        + ("nothing" if fit.explained < NOTHING_EXPLAINED else "no more than chance could"),
    }
    if fit.explains or fit.kind == "pilots":
        plain_db, floored_db = rules.channel_errors_db(fit, codebook, states, power_dbm, cell)
        report |= {
            "channel_error_db": plain_db,
            "floor_dbm": fit.floor_dbm(cell),
            "error_with_floor_db": floored_db,
            "no_irs_power_dbm": received_dbm(fit.channel.h_d, cell).tolist(),
        }
    if not fit.explains:
        if rules.shows_nothing(logged, power_dbm, len(states) >= AMPLE_ROWS * dense_rows(states)):
            report |= dict.fromkeys(
                (
                    "best_pattern",
                    "states",
                    "power_dbm",
                    "uncertainty_db",
                    "chosen_by",
                    "advised_rows",
                )
            )
        return report

    best, top = aims.best(fit.channel, codebook, states), aims.costs(power_dbm).argmin()
    predicted = rules.predict(logged, codebook.reflection(best), cell)
    figures = {key: value.tolist() for key, value in predicted._asdict().items()}
    doubt: str | None = rules.NOT_FIXED
    is_fixed, within = rules.is_fixed(logged, codebook.reflection(best)), subspace(aperture, states)
    if within is not None and "span" in within:  # `best` keeps to ties, but not to any subspace
        is_fixed &= is_in_span(aperture, states, best)
    if is_fixed:
        doubt = rules.doubt_about_fit(logged, predicted, power_dbm[top], aims.costs, aims.signs)
        doubt = rules.NO_BETTER if np.array_equal(best, states[top]) else doubt
    report |= {
        "holds_for": (within or "any pattern")
        if logged.is_general and is_fixed
        else (within or "patterns like these rows"),
        "fit_best": figures if is_fixed and doubt != rules.UNDER_ROW else None,
        "why_not_fit": doubt,
    }
    if doubt is None:
        own = described(best)
        report |= figures | {
            "best_pattern": own["pattern"],
            "states": own["states"],
            "chosen_by": "fit",
        }
    if doubt is None or (doubt == rules.NO_BETTER and logged.is_general):
        report["advised_rows"] = None
    return report
