"""`irsd write`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import UnusedConfig
from irsd.cli.program import emit, say
from irsd.errors import BadInput


class Shipped(StrEnum):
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


SHIPPED_FILES = {
    Shipped.CONFIG: "configs/open-source-ris.toml",
    Shipped.LAB: "configs/lab.toml",
    Shipped.RADIO_UNIT: "systemd/irsd-radio.service",
    Shipped.EDGE_UNIT: "systemd/irsd-edge.service",
    Shipped.OFFLOAD: "configs/offload.toml",
    Shipped.VISION: "examples/vision.py",
    Shipped.WEB_UNIT: "systemd/irsd-web.service",
    Shipped.UNIT: "systemd/irsd.service",
    Shipped.RULES: "systemd/60-irsd.rules",
    Shipped.DASHBOARD: "configs/grafana/dashboards/irsd.json",
    Shipped.ALERTS: "configs/prometheus/irsd-alerts.yml",
}


def shipped_text(what: Shipped) -> str:
    [source] = _root().glob(SHIPPED_FILES.get(what, f"configs/*/{what}.toml"))
    return source.read_text("utf-8")


def _root() -> Path:
    """A wheel carries the files inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[2]
    return package / "_shipped" if (package / "_shipped").is_dir() else package.parent


def write(
    what: Annotated[Shipped, typer.Argument(help="One file to print, or all for a folder.")],
    folder: Annotated[
        Path | None, typer.Argument(help="The folder that `all` is written into.")
    ] = None,
    config: UnusedConfig = None,
) -> None:
    """Write out a config, a radio's entry, an example, a systemd unit, the dashboard or alerts."""
    if (what is Shipped.ALL) != (folder is not None):
        raise BadInput("use `irsd write all FOLDER`, or `irsd write config > FILE` for one file")
    if folder is None:
        emit(shipped_text(what))
        return
    root = _root()
    copies = {
        folder / source.relative_to(root): source.read_bytes()
        for top in ("configs", "systemd")
        for source in sorted((root / top).rglob("*"))
        if source.is_file()
    }
    for target, contents in copies.items():
        if target.exists() and target.read_bytes() != contents:
            raise BadInput(f"{target} exists and differs, so nothing was written")
    for target, contents in copies.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(contents)
        say(str(target))
