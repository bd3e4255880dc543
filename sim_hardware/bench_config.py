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
USUAL = BOARD + '[solver]\nname = "greedy"\nobjective = "power"\n'
KEYS = ("secret_key", "allowed_clients")
SOUNDING = {"mode": "power", "readings": 128}
# The emulator shares a busy machine with the tests, which must not pass for a silent board.
LEAST_TIMEOUT_S, READING_TIMEOUT_S = 0.5, 5.0


def write_bench_config(config: str | Path | None, folder: Path, keeps_radios: bool) -> Path:
    """`config` is a file, or the text of one."""
    given = USUAL if config is None else config
    if isinstance(given, str) and "\n" in given:
        (path := folder / "given.toml").write_text(given, "utf-8")
        home = Path.cwd()
    else:
        path, home = Path(given), Path(given).absolute().parent
    load_config(path, home)
    table, host = tomllib.loads(read_text(path)), own_loopback()
    for key in ("sockets", "metrics", "raw", *["radios"] * (not keeps_radios)):
        table.pop(key, None)
    sounding = table.setdefault("sounding", dict(SOUNDING))
    sounding.setdefault("timeout_s", READING_TIMEOUT_S)
    _keep_files(table, home)
    addresses = iter(free_addresses(len(table["panels"]) + len(table.get("radios", ())) + 1, host))
    edge = {key: own for key, own in table.get("edge", {}).items() if key not in KEYS}
    table["edge"] = edge | {"listen": f"tcp://{next(addresses)}"}
    places: dict[str, str] = {}

    def stand_in(place: str) -> str:
        if place not in places:
            places[place] = _stand_in(place, len(places), addresses)
        return places[place]

    for panel in table["panels"]:
        if "://" not in panel["port"]:
            panel.setdefault("baud", 115_200)  # so that a socket in its place keeps its pace
        panel["port"] = stand_in(panel["port"])
        panel.setdefault("timeout_s", LEAST_TIMEOUT_S)
    for radio in table.get("radios", ()):
        if radio["kind"] == "scpi":
            radio["resource"] = f"TCPIP::{next(addresses).replace(':', '::')}::SOCKET"
            radio.pop("baud", None)
        elif radio["kind"] == "stream":
            radio["source"] = stand_in(radio["source"])
    body = "".join(f"{key} = {_toml(value)}\n" for key, value in table.items())
    return write_config(folder, body, host=host)


def _stand_in(place: str, number: int, addresses: Iterator[str]) -> str:
    if place.lower().startswith("file:"):
        return f"file:{number}.log"
    if scheme := re.match("(udp|ws)://", place.lower()):
        return scheme[0] + next(addresses)
    return f"{number}.tty" if HAS_PTYS and "://" not in place else f"socket://{next(addresses)}"


def _keep_files(table: dict[str, Any], home: Path) -> None:
    """What is read stays where it is, and what is written goes to the bench's folder."""

    def found(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(found, name))
        path = home / Path(name).expanduser()
        return str(path) if len(name) < 256 and path.is_file() else name

    read = [(table.get("solver"), "patterns"), (table.get("estimates"), "safe_pattern")]
    for section, key in read + [(panel, "calibration") for panel in table["panels"]]:
        if section and key in section:
            section[key] = found(section[key])
    for section, key in ((table.get("recording"), "path"), (table["sounding"], "save")):
        if section and key in section:
            section[key] = Path(section[key]).name


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
