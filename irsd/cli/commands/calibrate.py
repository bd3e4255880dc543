"""`irsd calibrate` has the daemon measure the bench, and advises keys for the config."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.connection import connect
from irsd.cli.options import PLACE, ConfigOption, JsonOption, KeyOption, bearing, needed_config
from irsd.cli.program import FAILED, say, say_json
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd import Client
    from irsd.config import Config
    from irsd.model.layout import Bearing

# The width of the picture of --plot.
PLOT_WIDTH_INCHES = 8
# Its height, for each panel.
PANEL_HEIGHT_INCHES = 3.4


def calibrate(
    config: ConfigOption = None,
    key: KeyOption = None,
    wiring: Annotated[
        bool,
        typer.Option(
            "--wiring",
            help="Also find each panel's wiring: the order in which the board takes the elements.",
        ),
    ] = False,
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar=PLACE,
            help="With --wiring: the place of one antenna of the link, as azimuth and elevation "
            "in degrees, and distance in metres.",
        ),
    ] = None,
    target: Annotated[
        str | None,
        typer.Option(
            "--to", metavar=PLACE, help="With --wiring: the place of the link's other antenna."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="With --wiring: draw each element's fitted phase in this .png file."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the lag and the noise of the readings, and how much the surface changes them."""
    from irsd.cli.output import calibration, plots
    from irsd.cli.output.progress import Progress
    from irsd.cli.output.surface_plots import draw_phases
    from irsd.config import load_config
    from irsd.experiments.calibrating import find_wirings, sounding_keys

    # Every mistake is to show before anything is measured.
    if (source is None) != (target is None):
        raise BadInput("--from and --to go together")
    if not wiring and (source is not None or plot is not None):
        raise BadInput("--from, --to and --plot need --wiring")
    antennas = _antenna_places(source, target)
    loaded = None
    figure = None
    if wiring:
        loaded = load_config(needed_config(config))
        if antennas:
            loaded.check_geometry("--from and --to need")
        if plot is not None:
            height_inches = PANEL_HEIGHT_INCHES * len(loaded.panels)
            figure = plots.new_figure(plot, PLOT_WIDTH_INCHES, height_inches)

    with connect(config, key) as client, Progress() as progress:
        elements = _count_elements(client, loaded, config)
        try:
            report = client.calibrate(wiring=wiring, tell=progress.show)
        except BadInput as error:  # the flags were sound, so this is a failure of the bench
            raise OSError(str(error)) from error

    panels = [] if loaded is None else find_wirings(loaded, report["fits"], antennas)
    advised_keys = sounding_keys(report, elements)
    if as_json:
        say_json(calibration.as_json(report, advised_keys, panels))
    else:
        sections = [calibration.bench(report, advised_keys)]
        sections += [calibration.wiring(panel, has_places=bool(antennas)) for panel in panels]
        say("\n\n".join(sections))
    if plot is not None and figure is not None:
        draw_phases(figure, [(panel.name, panel.grids()) for panel in panels])
        plots.save_figure(figure, plot)
    if not report["surface"]["moves"]:
        raise typer.Exit(FAILED)


def _antenna_places(source: str | None, target: str | None) -> "list[Bearing]":
    if source is None or target is None:
        return []
    return [bearing("--from", source), bearing("--to", target)]


def _count_elements(client: "Client", loaded: "Config | None", path: Path | None) -> int:
    """Return how many elements the daemon drives. Refuse a config that has other panels."""
    sizes = [panel["rows"] * panel["cols"] for panel in client.status()["panels"]]
    if loaded is not None and sizes != [panel.elements for panel in loaded.panels]:
        raise BadInput(f"the daemon's panels are not those of {path}: restart it")
    return sum(sizes)
