"""From a TOML file to a Config, or to one plain message."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import Field, ValidationError
from pydantic_core import ErrorDetails

from irsd.config.base import Section, UnknownKey
from irsd.config.network import EdgeSection, SocketsSection
from irsd.config.radios import RadioConfig
from irsd.config.sections import CellSection, DeviceSection
from irsd.config.whole import LISTED, Config
from irsd.errors import BadInput
from irsd.files.common.text import read_text
from irsd.model.cell import Device
from irsd.model.values import quoted
from irsd.wire.inbound import named

S = TypeVar("S", bound=Section)


class _SocketsOnly(Section):
    sockets: SocketsSection = SocketsSection()

    @classmethod
    def prepare(cls, table: dict[str, Any]) -> dict[str, Any]:
        return Config.prepare(table)


class RadioSide(_SocketsOnly):
    """What `irsd radio` needs. On its own machine, there may be no panels."""

    cell: CellSection = CellSection()
    devices: list[DeviceSection] = Field(default_factory=list)
    radios: list[RadioConfig] = Field(min_length=1)
    sounding: dict[str, Any] = Field(default_factory=dict)


class EdgeSide(_SocketsOnly):
    """What `irsd edge` needs."""

    cell: CellSection = CellSection()
    devices: list[DeviceSection] = Field(default_factory=list)
    edge: EdgeSection = EdgeSection()
    solver: dict[str, Any] = Field(default_factory=dict)

    @property
    def policy(self) -> str:
        return self.edge.policy or ("auto" if self.cell.build().is_scheduled else "together")

    @property
    def weights(self) -> dict[str | None, float]:
        return {own.id: own.weight for own in named([d.build(Device()) for d in self.devices])}


def load_edge_side(path: Path, flags: dict[str, Any]) -> EdgeSide:
    """`flags` stand in for keys of `[edge]`, and are checked as those are."""
    return _load(path, EdgeSide, None, flags)


def load_radio_side(path: Path) -> RadioSide:
    return _load(path, RadioSide)


def load_config(path: Path, folder: Path | None = None) -> Config:
    """Its paths start from `folder`, or else from its own."""
    return _load(path, Config, folder)


def load_sockets(path: Path | None) -> SocketsSection:
    """Read `[sockets]` alone: a mistake elsewhere must not cut an operator off from the daemon."""
    return SocketsSection() if path is None else _load(path, _SocketsOnly).sockets


def _load(
    path: Path, model: type[S], folder: Path | None = None, edge: dict[str, Any] | None = None
) -> S:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path} is not valid TOML: {error}{_culprit(text, error)}") from error
    if edge and isinstance(table.setdefault("edge", {}), dict):
        table["edge"] |= edge
    try:
        return model.model_validate(table, context={"folder": folder or path.absolute().parent})
    except ValidationError as error:
        raise BadInput(f"{path}: " + "; ".join(map(_describe, error.errors()[:5]))) from error


def _describe(error: ErrorDetails) -> str:
    parts = [f"#{part + 1}" if isinstance(part, int) else part for part in error["loc"]]
    if parts and parts[0] != "version":
        parts[0] = _heading(parts[0])
    place = " ".join(parts)
    if error["type"] == "missing":
        return f"{place} is missing"
    if error["type"] == "value_error":
        cause = error["ctx"]["error"]
        if isinstance(cause, UnknownKey) and (homes := _homes(cause.key, parts[:1])):
            cause = f"unknown key {quoted(cause.key)} here; it belongs in {' or '.join(homes)}"
        return f"{place}: {cause}".removeprefix(": ")
    expected = "should be a table" if error["type"] == "model_type" else error["msg"]
    return f"{place} = {quoted(error['input'])}: {expected[0].lower()}{expected[1:]}"


def _heading(section: str) -> str:
    return f"[[{section}]]" if section in LISTED else f"[{section}]"


def _homes(key: str, here: list[str]) -> list[str]:
    """Return the other sections that have a key."""

    def has_key(annotation: Any) -> bool:
        is_own = key in getattr(annotation, "model_fields", ()) and key != "options"
        return is_own or any(map(has_key, get_args(annotation)))

    homes = [_heading(name) for name, own in Config.model_fields.items() if has_key(own.annotation)]
    homes += ["the first lines, above every section"] * (key == "version")
    return [] if set(here) & set(homes) else homes


def _culprit(text: str, error: Exception) -> str:
    """Show the line, with any character spelled out that only looks like TOML's own."""
    found = re.search(r"at line (\d+)", str(error))
    return f": {text.split(chr(10))[int(found[1]) - 1][:100]!a}" if found else ""
