"""`irsd calibrate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.connection import connect
from irsd.cli.options import PLACE, ConfigOption, JsonOption, KeyOption, bearing, needed_config
from irsd.cli.program import FAILED, say, say_json
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd.cli.output.calibration import PanelWiring
    from irsd.config import Config
    from irsd.model.layout import Bearing
    from irsd.wire.header import Json


def calibrate(
    config: ConfigOption = None,
    key: KeyOption = None,
    wiring: Annotated[
        bool, typer.Option("--wiring", help="Also find each panel's wiring.")
    ] = False,
    source: Annotated[
        str | None, typer.Option("--from", metavar=PLACE, help="Where one antenna stands.")
    ] = None,
    target: Annotated[
        str | None, typer.Option("--to", metavar=PLACE, help="Where the other stands.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fitted phases in this .png.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure how late and noisy the readings are, and how far the surface moves them."""
    from irsd.cli.output import calibration, plots
    from irsd.cli.output.progress import Progress
    from irsd.config import load_config

    if (source is None) != (target is None):
        raise BadInput("--from and --to go together")
    if not wiring and (source is not None or plot is not None):
        raise BadInput("--from, --to and --plot need --wiring")
    ends = [] if source is None else [bearing("--from", source), bearing("--to", target or "")]
    loaded = load_config(needed_config(config)) if wiring else None
    if loaded is not None and ends:
        loaded.check_geometry("--from and --to need")
    figure = plot and plots.new_figure(plot, 8, 3.4 * len(loaded.panels if loaded else ()))

    with connect(config, key) as client, Progress() as progress:
        shapes = [panel["rows"] * panel["cols"] for panel in client.status()["panels"]]
        if loaded is not None and shapes != [panel.elements for panel in loaded.panels]:
            raise BadInput(f"the daemon's panels are not those of {config}: restart it")
        try:
            report = client.calibrate(wiring=wiring, tell=progress.show)
        except BadInput as error:
            raise OSError(str(error)) from error
    fits = report.pop("fits")
    panels = [] if loaded is None else _wirings(loaded, fits, ends)
    report["config"] = calibration.sounding_keys(report, shapes)
    if wiring:
        report["panels"] = [panel.keys for panel in panels]
        report["alike"] = [list(map(calibration.wiring_keys, panel.best)) for panel in panels]
    if as_json:
        say_json(report)
    else:
        say("\n\n".join([calibration.bench(report), *(panel.text(bool(ends)) for panel in panels)]))
    if plot and figure:
        plots.draw_phases(figure, [(panel.name, panel.grids()) for panel in panels])
        plots.save_figure(figure, plot)
    if not report["surface"]["moves"]:
        raise typer.Exit(FAILED)


def _wirings(config: "Config", fits: "list[Json]", ends: "list[Bearing]") -> "list[PanelWiring]":
    import numpy as np

    from irsd.cli.output.calibration import PanelWiring
    from irsd.model.layout import positions_m
    from irsd.sounding.calibration.wiring import Scene, best_wirings

    found, positions = [], positions_m(config.placements)
    mode = "power" if config.sounding is None else config.sounding.mode
    for number, (panel, span) in enumerate(zip(config.panels, config.spans, strict=True)):
        fit: Json = fits[number] if fits else {"explained": 0, "re": [0] * panel.elements, "im": 0}
        by_wire = np.array(fit["re"]) + 1j * np.array(fit["im"])
        x, y, _ = positions[span].mean(axis=0)
        scene = Scene(
            ends, config.cell.carrier_hz or math.nan, panel.bits == 1 and mode != "coherent"
        )
        placement = panel.placement._replace(centre_m=(x, y))
        best = best_wirings(by_wire, placement, scene if ends else None) if fit["explained"] else []
        found.append(
            PanelWiring(config.panel_names[number], panel, by_wire, fit["explained"], best)
        )
    return found
