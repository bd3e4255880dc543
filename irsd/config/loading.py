"""Loads a TOML file as a config, or as the part that one command needs, and words its mistakes."""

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
from irsd.config.whole import LISTED_SECTIONS, Config
from irsd.errors import BadInput
from irsd.files.common.text import read_text
from irsd.model.cell import Device
from irsd.model.values import quoted
from irsd.wire.devices import named

S = TypeVar("S", bound=Section)

# A message names at most this many mistakes.
MAX_MISTAKES = 5
# The keys that stand above every section.
TOP_KEYS = ("version", "first_port")


class _SocketsOnly(Section):
    """Takes all the sections of a whole config, and checks only those that it has fields for."""

    first_port: int | None = None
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
        """The configured policy, or else the one that suits the cell's kind of access."""
        if self.edge.policy:
            return self.edge.policy
        return "auto" if self.cell.build().is_scheduled else "together"

    @property
    def weights(self) -> dict[str | None, float]:
        """Each device's weight, by its id."""
        devices = named([section.build(Device()) for section in self.devices])
        return {device.id: device.weight for device in devices}


def load_edge_side(path: Path, flags: dict[str, Any]) -> EdgeSide:
    """Load what `irsd edge` needs. `flags` replace keys of `[edge]`, and are checked alike."""
    return _load(path, EdgeSide, edge_flags=flags)


def load_radio_side(path: Path) -> RadioSide:
    """Load what `irsd radio` needs."""
    return _load(path, RadioSide)


def load_config(path: Path, folder: Path | None = None) -> Config:
    """Load a whole config, or raise BadInput. Its paths start from `folder`, or from its own."""
    return _load(path, Config, folder)


def load_sockets(path: Path | None) -> SocketsSection:
    """Load `[sockets]` alone: a mistake elsewhere must not cut an operator off from the daemon."""
    if path is None:
        return SocketsSection()
    return _load(path, _SocketsOnly).sockets


def load_first_port(path: Path | None) -> int | None:
    """Load `first_port` alone."""
    return None if path is None else _load(path, _SocketsOnly).first_port


def has_section(path: Path, name: str) -> bool:
    """Tell whether a config that loads has that section, even an empty one."""
    return name in tomllib.loads(read_text(path))


def _load(
    path: Path, model: type[S], folder: Path | None = None, edge_flags: dict[str, Any] | None = None
) -> S:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path} is not valid TOML: {_with_its_line(error, text)}") from error

    if edge_flags:
        edge = table.setdefault("edge", {})
        if isinstance(edge, dict):
            edge.update(edge_flags)
    try:
        return model.model_validate(table, context={"folder": folder or path.absolute().parent})
    except ValidationError as error:
        raise BadInput(f"{path}: {describe_mistakes(error)}") from error


def describe_mistakes(error: ValidationError, within: tuple[str, ...] = ()) -> str:
    """Word pydantic's errors about a config, or about the section that `within` names."""
    return "; ".join(_describe(mistake, within) for mistake in error.errors()[:MAX_MISTAKES])


def _with_its_line(error: Exception, text: str) -> str:
    """Quote a syntax error's line in ASCII, which shows a character that only looks like TOML's."""
    number = re.search(r"at line (\d+)", str(error))
    if number is None:
        return str(error)
    line = text.split("\n")[int(number[1]) - 1]
    return f"{error}: {line[:100]!a}"


def _describe(error: ErrorDetails, within: tuple[str, ...]) -> str:
    """Word one of pydantic's errors, with its place as the file has it: `[[panels]] #2 rows`."""
    steps = [f"#{step + 1}" if isinstance(step, int) else step for step in (*within, *error["loc"])]
    if steps and steps[0] not in TOP_KEYS:
        steps[0] = _heading(steps[0])
    place = " ".join(steps)

    if error["type"] == "missing":
        return f"{place} is missing"
    if error["type"] == "value_error":
        cause = _describe_cause(error["ctx"]["error"], steps[0] if steps else None)
        return f"{place}: {cause}" if place else cause
    expected = "should be a table" if error["type"] == "model_type" else error["msg"]
    return f"{place} = {quoted(error['input'])}: {expected[0].lower()}{expected[1:]}"


def _describe_cause(cause: Exception, heading: str | None) -> str:
    """Word the error of one of our own checks. For a key in a wrong section, name the right one."""
    if isinstance(cause, UnknownKey):
        homes = _places_that_take(cause.key)
        if homes and heading not in homes:
            return f"unknown key {quoted(cause.key)} here; it belongs in {' or '.join(homes)}"
    return str(cause)


def _heading(section: str) -> str:
    return f"[[{section}]]" if section in LISTED_SECTIONS else f"[{section}]"


def _places_that_take(key: str) -> list[str]:
    if key in TOP_KEYS:
        return ["the first lines, above every section"]
    if key == "options":  # a field of a panel, but no key
        return []
    return [
        _heading(section)
        for section, field in Config.model_fields.items()
        if _has_field(field.annotation, key)
    ]


def _has_field(annotation: object, key: str) -> bool:
    """Tell whether a section's type has a field, looking into lists and unions."""
    if key in getattr(annotation, "model_fields", ()):
        return True
    return any(_has_field(inner, key) for inner in get_args(annotation))
