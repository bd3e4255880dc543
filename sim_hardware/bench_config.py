"""A user's config, moved onto emulated boards and free ports. Their own file stays as it is."""

import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from irsd.config import load_config
from irsd.files.common.text import read_text
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, free_addresses, own_loopback, write_config
from sim_hardware.system import HAS_PTYS

BOARD = f"[cell]\ncarrier_hz = 5.5e9\n{OPEN_SOURCE_RIS}"
# For one device this is nearly as good as `fast`, which is slow to load and to compile.
DEFAULT_CONFIG = BOARD + '[solver]\nname = "greedy"\nobjective = "power"\n'
DEFAULT_SOUNDING = {"mode": "power", "readings": 128}
# The keys of [edge] that ask for encryption, which a bench leaves out.
ENCRYPTION_KEYS = ("secret_key", "allowed_clients")
# The emulator shares a busy machine with the tests, which must not pass for a silent board.
BOARD_TIMEOUT_S = 0.5
# Nor for a silent radio.
READING_TIMEOUT_S = 5.0

# A config as tomllib reads it.
Toml = dict[str, Any]


def write_bench_config(config: str | Path | None, folder: Path, keeps_radios: bool) -> Path:
    """Write the bench's copy of a config into `folder`, and return its path.

    `config` is a file, the text of one, or None for the default.
    """
    if config is None:
        config = DEFAULT_CONFIG
    if _is_text(config):
        path = folder / "given.toml"
        path.write_text(str(config), "utf-8")
    else:
        path = Path(config)
    home = home_folder(config)
    load_config(path, home)  # so that a mistake is reported in the user's file, not in the copy

    table = tomllib.loads(read_text(path))
    for section in ("sockets", "metrics", "raw"):
        table.pop(section, None)
    if not keeps_radios:
        table.pop("radios", None)
    sounding = table.setdefault("sounding", dict(DEFAULT_SOUNDING))
    sounding.setdefault("timeout_s", READING_TIMEOUT_S)
    _redirect_files(table, home)
    host = own_loopback()
    _redirect_ports(table, host)

    body = "".join(f"{key} = {_toml(value)}\n" for key, value in table.items())
    return write_config(folder, body, host=host)


def home_folder(config: str | Path | None) -> Path:
    """Return the folder that a config's relative paths start from."""
    if config is None or _is_text(config):
        return Path.cwd()
    return Path(config).absolute().parent


def _is_text(config: str | Path) -> bool:
    return isinstance(config, str) and "\n" in config


def _redirect_ports(table: Toml, host: str) -> None:
    """Give the edge server, the boards and the instruments ports that nothing else uses."""
    radios = table.get("radios", ())
    addresses = iter(free_addresses(len(table["panels"]) + len(radios) + 1, host))
    edge = table.setdefault("edge", {})
    for key in ENCRYPTION_KEYS:
        edge.pop(key, None)
    edge["listen"] = f"tcp://{next(addresses)}"

    # Panels or radios that share a port also share its stand-in.
    stand_ins: dict[str, str] = {}

    def stand_in(port: str) -> str:
        if port not in stand_ins:
            stand_ins[port] = _stand_in(port, len(stand_ins), addresses)
        return stand_ins[port]

    for panel in table["panels"]:
        if "://" not in panel["port"]:
            panel.setdefault("baud", 115_200)  # so that a socket in its place keeps its pace
        panel["port"] = stand_in(panel["port"])
        panel.setdefault("timeout_s", BOARD_TIMEOUT_S)
    for radio in radios:
        if radio["kind"] == "scpi":
            radio["resource"] = f"TCPIP::{next(addresses).replace(':', '::')}::SOCKET"
            radio.pop("baud", None)
        elif radio["kind"] == "stream":
            radio["source"] = stand_in(radio["source"])


def _stand_in(port: str, number: int, addresses: Iterator[str]) -> str:
    """Return a port of the same kind that belongs to the bench."""
    if port.lower().startswith("file:"):
        return f"file:{number}.log"
    if scheme := re.match("(udp|ws)://", port.lower()):
        return scheme[0] + next(addresses)
    if HAS_PTYS and "://" not in port:
        return f"{number}.tty"
    return f"socket://{next(addresses)}"


def _redirect_files(table: Toml, home: Path) -> None:
    """Read the config's input files where they are, and write its outputs in the bench's folder."""

    def absolute(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(absolute, name))
        path = home / Path(name).expanduser()
        is_file = len(name) < 256 and path.is_file()  # else it is a pattern, written out
        return str(path) if is_file else name

    inputs = [(table.get("solver"), "patterns"), (table.get("estimates"), "safe_pattern")]
    inputs += [(panel, "calibration") for panel in table["panels"]]
    for section, key in inputs:
        if section and key in section:
            section[key] = absolute(section[key])

    outputs = [(table.get("recording"), "path"), (table["sounding"], "save")]
    for section, key in outputs:
        if section and key in section:
            section[key] = Path(section[key]).name


def _toml(value: object) -> str:
    """Return a value as inline TOML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
