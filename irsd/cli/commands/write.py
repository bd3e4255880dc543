"""`irsd write` prints or copies the configs, units and examples that come with irsd."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.program import emit, say
from irsd.errors import BadInput


class Shipped(StrEnum):
    """The names of the files that come with irsd."""

    CONFIG = "config"
    LAB = "lab"
    OFFLOAD = "offload"
    VISION = "vision"
    OPENRIS = "openris"
    METASURFACE_CONTROL = "metasurface-control"
    LOW_COST_RIS = "low-cost-ris"
    NEAR_FIELD_RIS = "near-field-ris"
    SRSRAN = "srsran"
    SRSRAN_WEBSOCKET = "srsran-websocket"
    OAI = "oai"
    SRSENB = "srsenb"
    SRSUE = "srsue"
    LTE = "lte"
    QUECTEL = "quectel"
    TINYSA = "tinysa"
    NANOVNA = "nanovna"
    UNIT = "unit"
    RADIO_UNIT = "radio-unit"
    EDGE_UNIT = "edge-unit"
    WEB_UNIT = "web-unit"
    RULES = "rules"
    DASHBOARD = "dashboard"
    ALERTS = "alerts"
    ALL = "all"


# Where each file is. One that is not listed is NAME.toml, in a folder under configs/.
SHIPPED_FILES = {
    Shipped.CONFIG: "configs/open-source-ris.toml",
    Shipped.LAB: "configs/lab.toml",
    Shipped.RADIO_UNIT: "systemd/irsd-radio.service",
    Shipped.EDGE_UNIT: "systemd/irsd-edge.service",
    Shipped.OFFLOAD: "configs/offload.toml",
    Shipped.LTE: "configs/lte/irsd.toml",
    Shipped.VISION: "examples/vision.py",
    Shipped.WEB_UNIT: "systemd/irsd-web.service",
    Shipped.UNIT: "systemd/irsd.service",
    Shipped.RULES: "systemd/60-irsd.rules",
    Shipped.DASHBOARD: "configs/grafana/dashboards/irsd.json",
    Shipped.ALERTS: "configs/prometheus/irsd-alerts.yml",
}


def shipped_text(what: Shipped) -> str:
    """Return the text of a file that comes with irsd."""
    [source] = _root().glob(SHIPPED_FILES.get(what, f"configs/*/{what}.toml"))
    return source.read_text("utf-8")


def _root() -> Path:
    """Return the files' folder: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    return package / "_shipped" if (package / "_shipped").is_dir() else package.parent


def write(
    what: Annotated[
        Shipped,
        typer.Argument(
            help="The file to print. `all` copies all configs and systemd files into FOLDER "
            "instead."
        ),
    ],
    folder: Annotated[
        Path | None, typer.Argument(help="The folder that `irsd write all` copies into.")
    ] = None,
) -> None:
    """Print a shipped file: a config, radio entry, example, systemd unit, dashboard or alerts."""
    if (what is Shipped.ALL) != (folder is not None):
        raise BadInput("use `irsd write all FOLDER`, or `irsd write config > FILE` for one file")
    if folder is None:
        emit(shipped_text(what))
    else:
        _write_all(folder)


def _write_all(folder: Path) -> None:
    """Copy the configs and the systemd files, unless that would change a file in the folder."""
    root = _root()
    copies = {}
    for subfolder in ("configs", "systemd"):
        for source in sorted((root / subfolder).rglob("*")):
            if source.is_file():
                copies[folder / source.relative_to(root)] = source.read_bytes()

    for target, contents in copies.items():
        if target.exists() and target.read_bytes() != contents:
            raise BadInput(f"{target} exists and differs, so nothing was written")
    for target, contents in copies.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(contents)
        say(str(target))
