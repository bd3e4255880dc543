"""What `irsd calibrate` prints: the bench and each panel's wiring, with config lines to paste."""

import json
import textwrap

import numpy as np

from irsd.cli.output.reports import duration, plural
from irsd.experiments.calibrating import PanelWiring, wiring_keys
from irsd.model.values import Complexes, printable
from irsd.sounding.calibration.wiring import Candidate
from irsd.wire.header import Json
from irsd.wire.messages import (
    CalibrationReport,
    MeterReport,
    RoundForecast,
    SceneReport,
    SurfaceResponse,
)

# The most characters in a line.
WIDTH = 100
# The characters that a paragraph's label takes up.
LABEL_WIDTH = 9
# The characters for a phase, from 0° to ±180°.
SHADES = " .:=*#"
# The most wirings that are listed, of those that the readings cannot tell apart.
MAX_LISTED_WIRINGS = 8


def as_json(report: CalibrationReport, sounding_keys: Json, wirings: list[PanelWiring]) -> Json:
    """Return what --json prints. The wirings, if they were sought, replace the daemon's fits."""
    printed = {key: value for key, value in report.items() if key != "fits"}
    printed["config"] = sounding_keys
    if wirings:
        printed["panels"] = [panel.config_keys() for panel in wirings]
        printed["alike"] = [list(map(wiring_keys, panel.best)) for panel in wirings]
    return printed


def bench(report: CalibrationReport, sounding_keys: Json) -> str:
    """Describe the surface, the meter and the scene, and give the advised keys of [sounding]."""
    surface = report["surface"]
    meter = report["meter"]
    paragraphs = {
        "Surface": _surface(surface),
        "Noise": f"Readings of one pattern scatter by {meter['noise_db']:.2f} dB.",
    }
    # A surface that moves no reading can show no floor and no delay.
    if surface["moves"]:
        paragraphs["Floor"] = _floor(meter["floor_dbm"], surface["lowest_dbm"])
        paragraphs["Delay"] = _delay(meter)
    paragraphs["Rate"] = f"A reading of a held pattern takes {duration(meter['reading_s'])}."
    paragraphs["Scene"] = _scene(report["scene"])
    if surface["moves"] and report["round"] is not None:
        paragraphs["Round"] = _round(report["round"], sounding_keys["readings"])

    lines = [_labelled(label, text) for label, text in paragraphs.items()]
    if surface["moves"]:
        lines += ["", "To paste into [sounding]:", "", _toml(sounding_keys)]
    return "\n".join(lines)


def _labelled(label: str, text: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=label.ljust(LABEL_WIDTH), subsequent_indent=" " * LABEL_WIDTH
    )


def _surface(surface: SurfaceResponse) -> str:
    strong_dbm = surface["strong_dbm"]
    weak_dbm = surface["weak_dbm"]
    if not surface["moves"]:
        return (
            "It does not move the reading by more than the noise: two patterns, chosen to differ, "
            f"read {strong_dbm:.1f} and {weak_dbm:.1f} dBm. Check the frequency and the board's "
            "power, and turn the antennas toward the surface and away from each other."
        )
    return (
        f"It moves the reading: by {abs(strong_dbm - weak_dbm):.1f} dB between two patterns. The "
        f"strongest that was found measured {strong_dbm:.1f} dBm, and a random one about "
        f"{surface['typical_dbm']:.1f}."
    )


def _floor(floor_dbm: float | None, lowest_dbm: float | None) -> str:
    if floor_dbm is not None:
        return f"No pattern reads under {floor_dbm:.1f} dBm."
    if lowest_dbm is None:
        return "It was not looked for: that needs a sound fit, and one antenna on one subcarrier."
    return f"None was found, down to the lowest reading of {lowest_dbm:.1f} dBm."


def _delay(meter: MeterReport) -> str:
    stale = meter["settle_readings"]
    if not stale:
        return "None: the first reading after a change shows the new pattern."
    assert meter["settle_s"] is not None  # the two are found together

    causes = []
    if meter["delay_s"]:
        causes.append(f"needs a wait of up to {duration(meter['delay_s'])}")
    late = meter["delay_readings"]
    if late:
        causes.append(f"is {late} {plural(late, 'reading')} late")
    if meter["memory"]:
        causes.append(f"keeps {meter['memory']:.0%} of its last reading in a running average")
    readings_are = "readings are" if stale > 1 else "reading is"
    return (
        f"The meter {' and '.join(causes)}. After a change of pattern, {stale} {readings_are} "
        f"stale, for {duration(meter['settle_s'])}. irsd allows for that."
    )


def _scene(scene: SceneReport) -> str:
    wander = f"levels wandered by {scene['wander_db']:.1f} dB RMS in {duration(scene['seconds'])}"
    if scene["is_still"]:
        return f"It holds still: {wander}."
    return f"It does not hold still: {wander}. Something moves, or the meter's gain drifts."


def _round(forecast: RoundForecast, advised_readings: int) -> str:
    def time_for(readings: int) -> str:
        return duration(readings * forecast["probe_s"] + forecast["fit_s"])

    configured = forecast["readings"]
    text = f"The config's {configured} readings are predicted to take up to {time_for(configured)}"
    if advised_readings != configured:
        text += f", and the {advised_readings} below {time_for(advised_readings)}"
    return f"{text}."


def _toml(keys: Json) -> str:
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in lines)


def wiring(panel: PanelWiring, has_places: bool) -> str:
    """Show a panel's fitted phases, and its wiring. `has_places` is whether --from was given."""
    name = printable(panel.name)
    if not panel.explained:
        return f"{name}: the wiring cannot be told, since a fit of its elements explains nothing."

    label, grid = list(panel.grids().items())[-1]  # under the best wiring, if there is one
    lines = [
        f"{name}: the fit explains {panel.explained:.0%} of held-out variation. Its phases, "
        f"{label}, should form smooth bands:",
        *_shaded(grid),
    ]
    keys = panel.config_keys()
    if not panel.best:
        lines.append(_no_wiring(has_places))
    elif keys is None:
        lines += _several_wirings(panel, has_places)
    else:
        lines.append(f"It is {_described(panel, panel.best[0])}.")
        if not panel.is_configured(panel.best[0]):
            lines.append(
                "To paste into its [[panels]], in place of any order, mirror, serpentine, "
                f"tiles and map:\n\n{_toml(keys)}"
            )
    return "\n".join(lines)


def _no_wiring(has_places: bool) -> str:
    text = "The wiring cannot be told: none of those that irsd tries gives a wave"
    if has_places:
        text += " between those places. Check --from and --to"
    return f"{text}. The antennas need a line of sight to the surface."


def _several_wirings(panel: PanelWiring, has_places: bool) -> list[str]:
    lines = [f"The readings cannot tell these {len(panel.best)} wirings apart:"]
    lines += [f"  {_described(panel, candidate)}" for candidate in panel.best[:MAX_LISTED_WIRINGS]]
    if len(panel.best) > MAX_LISTED_WIRINGS:
        lines.append("  and more")
    if has_places:
        lines.append("From here they look alike. Move an antenna by 20°, and give both distances.")
    else:
        lines.append("Give the antennas' places, with --from and --to.")
    return lines


def _described(panel: PanelWiring, candidate: Candidate) -> str:
    layout = candidate.layout
    rows, cols = candidate.shape
    parts = []
    if rows != panel.config.rows:
        parts.append(f"{rows} rows of {cols}")
    if layout.tiles != (1, 1):
        parts.append(f"{layout.tiles[0]} × {layout.tiles[1]} tiles")
    if layout.tile_order == "column-major":
        parts.append("taken by columns")
    parts.append(layout.order)
    if layout.serpentine:
        parts.append("serpentine")
    parts.append(f"mirror {layout.mirror}")
    if panel.is_configured(candidate):
        parts.append("as the config says")
    return ", ".join(parts)


def _shaded(grid: Complexes) -> list[str]:
    """Draw the phases of a grid [rows, cols] in characters, two for each if there is room."""
    shades = np.minimum(np.abs(np.angle(grid)) / np.pi * len(SHADES), len(SHADES) - 1).astype(int)
    cell_width = 2 if 2 * grid.shape[1] < WIDTH else 1
    lines = []
    for row in shades:
        cells = "".join(SHADES[shade] * cell_width for shade in row)
        lines.append(f"  |{cells}|")
    return lines
