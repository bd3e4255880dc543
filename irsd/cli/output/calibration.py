"""A calibration in plain words, with the config lines that follow from it."""

import json
import math
import textwrap
from dataclasses import dataclass

import numpy as np

from irsd.cli.output.reports import duration
from irsd.config import PanelConfig
from irsd.model.values import Complexes, printable
from irsd.sounding.calibration.wiring import Candidate
from irsd.sounding.plan import search_scale
from irsd.wire.header import Json

# The readings that the benchmark's benches need: a good one, one with flaws, and a weak surface.
GOOD_READINGS, FLAWED_READINGS, WEAK_READINGS = 128, 256, 512
NOISY_DB, WEAK_GAIN_DB = 0.8, 5.0
SHADES, MOST_ALIKE, WIDTH = " .:=*#", 8, 100


def sounding_keys(report: Json, elements: list[int]) -> Json:
    surface, meter = report["surface"], report["meter"]
    if not surface["moves"]:
        return {}
    is_flawed = meter["settle_readings"] or meter["noise_db"] > NOISY_DB
    readings = FLAWED_READINGS if is_flawed or not report["scene"]["is_still"] else GOOD_READINGS
    if surface["strong_dbm"] - surface["typical_dbm"] < WEAK_GAIN_DB:
        readings = WEAK_READINGS
    keys: Json = {"readings": round(readings * search_scale(sum(elements)))}
    if meter["delay_s"]:
        keys["settle_s"] = math.ceil(1e3 * meter["delay_s"]) / 1e3
    if meter["reading_s"] > 1 / 3:
        keys["timeout_s"] = math.ceil(3 * meter["reading_s"])
    return keys


def bench(report: Json) -> str:
    meter, scene, moves = report["meter"], report["scene"], report["surface"]["moves"]
    wander = f"levels wandered by {scene['wander_db']:.1f} dB RMS in {duration(scene['seconds'])}"
    rows = {
        "Surface": _surface(report["surface"]),
        "Noise": f"Readings of one pattern scatter by {meter['noise_db']:.2f} dB.",
        "Floor": moves and _floor(meter["floor_dbm"], report["surface"]["lowest_dbm"]),
        "Delay": moves and _delay(meter),
        "Rate": f"A reading of a held pattern takes {duration(meter['reading_s'])}.",
        "Scene": f"It holds still: {wander}."
        if scene["is_still"]
        else f"It does not hold still: {wander}. Something moves, or the meter's gain drifts.",
        "Round": moves and _round(report["round"], report["config"]["readings"]),
    }
    lines = [
        textwrap.fill(text, WIDTH, initial_indent=f"{label:<9}", subsequent_indent=" " * 9)
        for label, text in rows.items()
        if text
    ]
    pasted = ["", "To paste into [sounding]:", "", _toml(report["config"])]
    return "\n".join(lines + pasted * moves)


def _surface(surface: Json) -> str:
    strong, weak, typical = (surface[f"{key}_dbm"] for key in ("strong", "weak", "typical"))
    if not surface["moves"]:
        return (
            f"It does not move the reading by more than the noise: two patterns, chosen to differ, "
            f"read {strong:.1f} and {weak:.1f} dBm. Check the frequency and the board's power, and "
            "turn the antennas toward the surface and away from each other."
        )
    return (
        f"It moves the reading: by {abs(strong - weak):.1f} dB between two patterns. The strongest "
        f"that was found measured {strong:.1f} dBm, and a random one about {typical:.1f}."
    )


def _floor(floor_dbm: float | None, lowest_dbm: float | None) -> str:
    if floor_dbm is not None:
        return f"No pattern reads under {floor_dbm:.1f} dBm."
    if lowest_dbm is None:
        return "It was not looked for: that needs a sound fit, and one antenna on one subcarrier."
    return f"None was found, down to the lowest reading of {lowest_dbm:.1f} dBm."


def _delay(meter: Json) -> str:
    if not (stale := meter["settle_readings"]):
        return "None: the first reading after a change shows the new pattern."
    late = meter["delay_readings"]
    causes = [
        meter["delay_s"] and f"needs a wait of up to {duration(meter['delay_s'])}",
        late and f"is {late} reading{'s' * (late > 1)} late",
        meter["memory"] and f"keeps {meter['memory']:.0%} of its last reading in a running average",
    ]
    return (
        f"The meter {' and '.join(filter(None, causes))}. After a change of pattern, {stale} "
        f"reading{'s are' if stale > 1 else ' is'} stale, for {duration(meter['settle_s'])}. "
        "irsd allows for that."
    )


def _round(own: Json, advised: int) -> str:
    times = [duration(n * own["probe_s"] + own["fit_s"]) for n in (own["readings"], advised)]
    text = f"The config's {own['readings']} readings are predicted to take up to {times[0]}"
    return text + (f", and the {advised} below {times[1]}." if advised != own["readings"] else ".")


def _toml(keys: Json) -> str:
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in lines)


def wiring_keys(candidate: Candidate) -> Json:
    layout = candidate.layout
    if layout.tiles != (1, 1):
        return {"map": (candidate.order + 1).tolist()}
    return {"order": layout.order, "mirror": layout.mirror, "serpentine": layout.serpentine}


@dataclass(frozen=True)
class PanelWiring:
    """`by_wire` is the fitted cascade of each place on the wire. The `best` wirings are alike."""

    name: str
    config: PanelConfig
    by_wire: Complexes
    explained: float
    best: list[Candidate]

    @property
    def keys(self) -> Json | None:
        if len(self.best) != 1:
            return None
        rows, cols = self.best[0].shape
        swapped = {"rows": rows, "cols": cols} if rows != self.config.rows else {}
        if len((wiring := self.config.wiring()).places) > self.config.elements:
            return swapped | {"map": wiring.reordered(self.best[0].order).tolist()}
        return swapped | wiring_keys(self.best[0])

    def grids(self) -> dict[str, Complexes]:
        configured = self.by_wire[np.argsort(self.config.wiring().order)]
        grids = {"as configured": configured.reshape(self.config.rows, self.config.cols)}
        if self.best:
            grids["under the best wiring"] = self.best[0].laid_out(self.by_wire)
        return grids

    def text(self, has_places: bool) -> str:
        name = printable(self.name)
        if not self.explained:
            return (
                f"{name}: the wiring cannot be told, since a fit of its elements explains nothing."
            )
        label, grid = list(self.grids().items())[-1]
        lines = [
            f"{name}: the fit explains {self.explained:.0%} of held-out variation. Its phases, "
            f"{label}, should form smooth bands:",
            *_shaded(grid),
        ]
        if not self.best:
            lines.append(
                "The wiring cannot be told: none of those that irsd tries gives a wave"
                + " between those places. Check --from and --to" * has_places
                + ". The antennas need a line of sight to the surface."
            )
        elif (keys := self.keys) is not None:
            lines.append(f"It is {self._described(self.best[0])}.")
            if not self._is_configured(self.best[0]):
                lines.append(
                    "To paste into its [[panels]], in place of any order, mirror, serpentine, "
                    f"tiles and map:\n\n{_toml(keys)}"
                )
        else:
            lines.append(f"The readings cannot tell these {len(self.best)} wirings apart:")
            lines += [f"  {self._described(each)}" for each in self.best[:MOST_ALIKE]]
            lines += ["  and more"] * (len(self.best) > MOST_ALIKE)
            lines.append(
                "From here they look alike. Move an antenna by 20°, and give both distances."
                if has_places
                else "Give the antennas' places, with --from and --to."
            )
        return "\n".join(lines)

    def _is_configured(self, each: Candidate) -> bool:
        is_same = np.array_equal(each.order, self.config.wiring().order)
        return is_same and each.shape[0] == self.config.rows

    def _described(self, each: Candidate) -> str:
        layout = each.layout
        parts = [
            each.shape[0] != self.config.rows and "{} rows of {}".format(*each.shape),
            layout.tiles != (1, 1) and "{} × {} tiles".format(*layout.tiles),
            layout.tile_order == "column-major" and "taken by columns",
            layout.order,
            layout.serpentine and "serpentine",
            f"mirror {layout.mirror}",
        ]
        own = ", ".join(part for part in parts if part)
        return own + ", as the config says" * self._is_configured(each)


def _shaded(grid: Complexes) -> list[str]:
    shades = np.minimum(np.abs(np.angle(grid)) / np.pi * len(SHADES), len(SHADES) - 1).astype(int)
    wide = 1 + (2 * grid.shape[1] < WIDTH)
    return ["  |" + "".join(SHADES[shade] * wide for shade in row) + "|" for row in shades]
