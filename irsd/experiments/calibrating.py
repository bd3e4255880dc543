"""Turns the daemon's calibration into keys for the config: of [sounding], and of each panel.

A panel's *wiring* is the order in which its board takes the elements. The daemon fits the cascade
of each place on the wire. Laid out under the right wiring, those form a smooth wave.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd.config import Config, PanelConfig
from irsd.model.layout import Bearing, positions_m
from irsd.model.values import Complexes
from irsd.sounding.calibration.wiring import Candidate, Scene, best_wirings
from irsd.sounding.plan import search_scale
from irsd.wire.header import Json
from irsd.wire.messages import CalibrationReport, PanelFit

# The readings that a round needs on the benchmark's good bench.
GOOD_BENCH_READINGS = 128
# The same on its bench with flaws.
FLAWED_BENCH_READINGS = 256
# The same with its weak surface.
WEAK_SURFACE_READINGS = 512
# A meter whose readings scatter by more than this counts as flawed.
NOISY_DB = 0.8
# A surface counts as weak if its strongest pattern gains less than this over a random one.
WEAK_GAIN_DB = 5.0
# On a slow radio, the advised timeout_s is so many times what a reading takes.
TIMEOUT_READINGS = 3


def sounding_keys(report: CalibrationReport, elements: int) -> Json:
    """Return the advised keys of [sounding]. There are none if the surface moves no reading."""
    surface = report["surface"]
    meter = report["meter"]
    if not surface["moves"]:
        return {}

    is_flawed = meter["settle_readings"] or meter["noise_db"] > NOISY_DB
    if surface["strong_dbm"] - surface["typical_dbm"] < WEAK_GAIN_DB:
        readings = WEAK_SURFACE_READINGS
    elif is_flawed or not report["scene"]["is_still"]:
        readings = FLAWED_BENCH_READINGS
    else:
        readings = GOOD_BENCH_READINGS

    keys: Json = {"readings": round(readings * search_scale(elements))}
    if meter["delay_s"]:
        keys["settle_s"] = math.ceil(1e3 * meter["delay_s"]) / 1e3  # up to whole milliseconds
    if meter["reading_s"] > 1 / TIMEOUT_READINGS:
        keys["timeout_s"] = math.ceil(TIMEOUT_READINGS * meter["reading_s"])
    return keys


def wiring_keys(candidate: Candidate) -> Json:
    """Return the keys of [[panels]] that describe a wiring."""
    layout = candidate.layout
    if layout.tiles != (1, 1):
        return {"map": (candidate.order + 1).tolist()}
    return {"order": layout.order, "mirror": layout.mirror, "serpentine": layout.serpentine}


@dataclass(frozen=True)
class PanelWiring:
    """What a calibration shows of one panel's wiring."""

    name: str
    config: PanelConfig
    by_wire: Complexes  # [N]: the fitted cascade of each place on the wire
    explained: float  # the share of the held-out readings' variation that the fit explains
    best: list[Candidate]  # the wirings that fit, and that the readings cannot tell apart

    def config_keys(self) -> Json | None:
        """Return the keys for its [[panels]], or None unless exactly one wiring fits."""
        if len(self.best) != 1:
            return None
        [candidate] = self.best
        rows, cols = candidate.shape
        keys: Json = {} if rows == self.config.rows else {"rows": rows, "cols": cols}
        configured = self.config.wiring()
        if len(configured.places) > self.config.elements:  # some places drive no element
            return keys | {"map": configured.reordered(candidate.order).tolist()}
        return keys | wiring_keys(candidate)

    def grids(self) -> dict[str, Complexes]:
        """Return the cascade [rows, cols] by label: as configured, then under the best wiring."""
        configured = self.by_wire[np.argsort(self.config.wiring().order)]
        grids = {"as configured": configured.reshape(self.config.rows, self.config.cols)}
        if self.best:
            grids["under the best wiring"] = self.best[0].laid_out(self.by_wire)
        return grids

    def is_configured(self, candidate: Candidate) -> bool:
        """Tell whether the config has this wiring already."""
        has_same_order = np.array_equal(candidate.order, self.config.wiring().order)
        return has_same_order and candidate.shape[0] == self.config.rows


def find_wirings(
    config: Config, fits: Sequence[PanelFit], antennas: Sequence[Bearing]
) -> list[PanelWiring]:
    """Find each panel's wiring from its fit. `antennas` has the two antennas' places, or none."""
    positions = positions_m(config.placements)
    is_coherent = config.sounding is not None and config.sounding.mode == "coherent"
    wirings = []
    for index, (panel, span) in enumerate(zip(config.panels, config.spans, strict=True)):
        by_wire = np.zeros(panel.elements, complex)
        explained = 0.0
        if fits:
            by_wire = np.array(fits[index]["re"]) + 1j * np.array(fits[index]["im"])
            explained = fits[index]["explained"]

        scene = None
        if antennas:
            # Under two states, powers fit the conjugate of a cascade just as well.
            is_conjugable = panel.bits == 1 and not is_coherent
            scene = Scene(antennas, config.cell.carrier_hz or math.nan, is_conjugable)
        x_m, y_m, _ = positions[span].mean(axis=0)
        placement = panel.placement._replace(centre_m=(x_m, y_m))
        best = best_wirings(by_wire, placement, scene) if explained else []
        wirings.append(PanelWiring(config.panel_names[index], panel, by_wire, explained, best))
    return wirings
