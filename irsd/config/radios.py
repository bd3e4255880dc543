"""`[[radios]]`: the instrument that measures each device."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from irsd.config.base import Section, folder_of, port_beside_config
from irsd.errors import BadInput, Misconfigured
from irsd.model.values import quoted
from irsd.wire import addresses
from irsd_drivers import Line

Command = Annotated[str, Field(pattern=r"^[ -~]+$")]
VISA_ADDRESS = re.compile(
    r"""TCPIP\d*::([^:\s]+|\[\S+\])(::\d+::SOCKET | (::(?!SOCKET)[a-z][^:\s]*)?(::INSTR)?)
    | USB\d*(::[^:]+){3,5} | GPIB\d*(::\w+){1,3} | ASRL\S* | (VICP|VXI|PXI|PRLGX|GPIB-VXI)\S+""",
    re.IGNORECASE | re.VERBOSE,
)


Unit = Literal["dbm", "dbfs", "snr"]
VECTOR_MODES = ("coherent", "unsynchronized", "power")
IW_FRAMES = r"RX: \d+ bytes \((\d+) packets\)|rx packets:\s*(\d+)"


def _has_group(pattern: str) -> str:
    try:
        groups = re.compile(pattern).groups
    except (re.error, RecursionError, OverflowError) as error:
        raise BadInput(f"it is no regular expression: {error}") from error
    if groups == 0:
        raise BadInput("it needs a group around the number, as in 'signal: (-[0-9]+)'")
    return pattern


Pattern = Annotated[str, AfterValidator(_has_group)]
Baud = Annotated[int, Field(ge=300, le=100_000_000)]


class _Radio(Section):
    timeout_s: float = Field(default=2.0, gt=0, le=600)
    offset_db: float = Field(default=0.0, ge=-300, le=300)
    unit: Unit | None = None

    @property
    def modes(self) -> tuple[str, ...]:
        return ("power",)

    @property
    def level_unit(self) -> Unit:
        return self.unit or "dbm"

    @property
    def wait_s(self) -> float:
        """What a reading is known to take, from the config alone."""
        return 0.0

    @property
    def is_passive(self) -> bool:
        """Whether it only listens, so that it can be read at the same time as others."""
        return False


class ScpiRadio(_Radio):
    kind: Literal["scpi"]
    resource: str = Field(min_length=1)
    baud: Baud | None = None
    setup: list[Command] = Field(default_factory=list)
    trigger: list[Command] = Field(default_factory=lambda: ["INIT:IMM"])
    sweep_s: float | None = Field(default=None, ge=0, le=600)
    query: Command
    frequency_query: Command | None = None
    reply: Literal["dbm", "trace", "dbm-trace", "watts", "db-pairs"] = "dbm"
    block: Literal[">f4", "<f4", ">f8", "<f8"] | None = None
    error_query: Command | Literal[""] = "SYST:ERR?"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.baud is not None and not self.resource.upper().startswith("ASRL"):
            raise BadInput("baud is for a serial resource, such as ASRL/dev/ttyUSB0::INSTR")
        return self

    @property
    def modes(self) -> tuple[str, ...]:
        return VECTOR_MODES if self.reply == "trace" else ("power",)

    @property
    def wait_s(self) -> float:
        """The sweep that is under way on an instrument that runs free began too early."""
        return (self.sweep_s or 0.0) * (1 if self.trigger else 2)

    def doubt_about_resource(self) -> str | None:
        if VISA_ADDRESS.fullmatch(self.resource):
            return None
        return (
            f"resource = {quoted(self.resource)} is no VISA address, such as "
            "TCPIP::HOST::5025::SOCKET, TCPIP::HOST::INSTR or ASRL/dev/ttyUSB0::INSTR"
        )


class IqRadio(_Radio):
    kind: Literal["iq"]
    address: str
    samples: int = Field(default=4096, ge=1, le=10**9)

    @field_validator("address")
    @classmethod
    def _address(cls, address: str) -> str:
        addresses.is_local(address)
        return address

    @property
    def level_unit(self) -> Unit:
        return self.unit or "dbfs"


class CommandRadio(_Radio):
    kind: Literal["command"]
    run: list[Annotated[str, Field(pattern=r"^[^\x00]*$")]] = Field(min_length=1)
    match: Pattern = r"^\s*(\S+)(?:\s*dBm)?\s*$"
    counter: Pattern | Literal[""] | None = None

    @field_validator("run")
    @classmethod
    def _program_beside_config(cls, run: list[str], info: ValidationInfo) -> list[str]:
        is_path = "/" in run[0] or os.sep in run[0]
        return [str(folder_of(info) / run[0]), *run[1:]] if is_path else run

    @property
    def frame_counter(self) -> str:
        """`iw` repeats the level of the last frame, so that only its count shows a new one."""
        usual = IW_FRAMES if any(Path(word).name == "iw" for word in self.run) else ""
        return usual if self.counter is None else self.counter


class _WifiRadio(_Radio):
    sender: str | None = Field(default=None, pattern=r"^([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}$")

    @property
    def modes(self) -> tuple[str, ...]:
        return ("unsynchronized", "power")


class Esp32Radio(_WifiRadio):
    kind: Literal["esp32"]
    port: str = Field(min_length=1)
    baud: Baud = 921_600
    csi_bits: Literal[8, 12] | None = None
    max_age_s: float = Field(default=0.2, ge=0, le=60)  # its lines come in bursts, 180 ms apart

    @property
    def wait_s(self) -> float:
        return self.max_age_s

    @field_validator("port")
    @classmethod
    def _port_beside_config(cls, port: str, info: ValidationInfo) -> str:
        return port_beside_config(port, info)


class NexmonRadio(_WifiRadio):
    kind: Literal["nexmon"]
    listen: str = "127.0.0.1:5500"
    chip: Literal["4339", "43455c0", "4358", "4366c0"] | None = None
    core: int = Field(default=0, ge=0, le=7)

    @field_validator("listen")
    @classmethod
    def _address(cls, listen: str) -> str:
        addresses.split_host(listen)
        return listen


class StreamRadio(_Radio):
    kind: Literal["stream"]
    source: str = Field(pattern=r"^[^\x00]+$")
    baud: Baud = 115_200
    field: str | None = Field(
        default=None, pattern=r"^([^.\[\]]+|\[\d{0,6}\])(\.[^.\[\]]+|\[\d{0,6}\])*$"
    )
    match: Pattern | None = None
    where: dict[str, Any] = Field(default_factory=dict)
    period_s: float = Field(default=0.0, ge=0, le=60)
    send: list[str] = Field(default_factory=list)
    ask: str | None = Field(default=None, min_length=1)
    prompt: str | None = Field(default=None, pattern=r"\S")
    reply: Literal["dbm", "dbm-trace", "trace"] = "dbm"
    # OAI's with no measurements, srsRAN's two clamps, and a Quectel's unused chain.
    none: list[float] = Field(default_factory=lambda: [0.0, -99.9, 99.9, -140.0])
    headroom: str | None = Field(default=None, pattern=r"^[^.\[\]]+$")
    follow_new_rnti: bool = False

    @field_validator("source")
    @classmethod
    def _source(cls, source: str, info: ValidationInfo) -> str:
        scheme, _, rest = source.partition("://")
        if source.lower().startswith("file:"):
            if not (path := re.sub(r"^//(/(?=[A-Za-z]:))?", "", source[len("file:") :])):
                raise BadInput("file: needs a path, as in file:nrMAC_stats.log")
            return f"file:{folder_of(info) / Path(path).expanduser()}"
        if rest and scheme.lower() in ("udp", "tcp", "ws"):
            addresses.split_host(rest.partition("/")[0] if scheme.lower() == "ws" else rest)
            return f"{scheme.lower()}://{rest}"
        if rest and scheme.lower() not in ("socket", "rfc2217"):
            raise BadInput(f"{quoted(source)} is not udp://, tcp://, ws://, file:PATH or a port")
        if re.fullmatch(r"[\w.-]+:\d+", source):
            ways = (f'source = "{scheme}://{source}"' for scheme in ("udp", "tcp", "ws"))
            raise Misconfigured(f"{quoted(source)} names no protocol", *ways)
        if os.path.isfile(port_beside_config(source, info)):  # noqa: PTH113
            way = "source = " + json.dumps(f"file:{source}", ensure_ascii=False)
            raise Misconfigured(f"{quoted(source)} is a file, and no serial port", way)
        Line(source).check()
        return port_beside_config(source, info)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.field is None) == (self.match is None):
            raise BadInput("give either field, for JSON, or match, for text")
        if self.scheme == "file" and (self.send or self.ask):
            raise BadInput("a file takes no send and no ask")
        if self.prompt is not None and (self.ask is None or self.match is None):
            raise BadInput("prompt ends an answer in text, so it needs ask and match")
        if self.reply == "trace" and (self.match is None or len(self.value_groups) != 2):
            raise BadInput('reply = "trace" needs a match with two groups: real and imaginary')
        if self.match is not None and not self.value_groups:
            raise BadInput("match needs a group with no name around the number")
        if self.headroom is not None and (self.field is None or self.reply != "dbm"):
            raise BadInput("headroom names a field beside the level, so it needs field")
        if self.follow_new_rnti and ("rnti" not in self.where or self.ask is not None):
            raise BadInput("follow_new_rnti needs where = { rnti = 0x… }, and no ask")
        names = {"rnti", *re.compile(self.match or "").groupindex}
        for key, value in self.where.items():
            if not isinstance(value, str | int | float):
                raise BadInput(f"where: {quoted(key)} must be a number or a text")
            if self.match is not None and key not in names:
                raise BadInput(f"where needs a group of that name in match: (?P<{key}>…)")
        return self

    @property
    def scheme(self) -> str:
        found = re.match("(udp|tcp|ws)(?=://)|file(?=:)", self.source)
        return "serial" if found is None else found[0]

    @property
    def value_groups(self) -> list[int]:
        """The groups of `match` that hold the reading. Named ones mostly say whose it is."""
        pattern = re.compile(self.match or "")
        named = pattern.groupindex
        unnamed = [n for n in range(1, pattern.groups + 1) if n not in named.values()]
        return unnamed or [
            n for name, n in named.items() if name not in {"hz", "rnti", *self.where}
        ]

    @property
    def modes(self) -> tuple[str, ...]:
        return VECTOR_MODES if self.reply == "trace" else ("power",)

    @property
    def level_unit(self) -> Unit:
        """Unless given, it follows from the field's name, or the word before the number."""
        name = self.field.rpartition(".")[2] if self.field else self.match or ""
        if re.search(r"si?nr(_db|\W*$|[^a-z(]*\((?!\?:))", name.replace("\\s", " "), re.IGNORECASE):
            return self.unit or "snr"
        return self.unit or ("dbfs" if name.lower().endswith(("_db", "dbfs")) else "dbm")

    @property
    def wait_s(self) -> float:
        """The report that a change of pattern falls into is lost."""
        return 2 * self.period_s

    @property
    def is_passive(self) -> bool:
        return self.ask is None


AnyRadio = StreamRadio | ScpiRadio | IqRadio | CommandRadio | Esp32Radio | NexmonRadio
KINDS: dict[str, type[AnyRadio]] = {
    "scpi": ScpiRadio,
    "iq": IqRadio,
    "command": CommandRadio,
    "esp32": Esp32Radio,
    "nexmon": NexmonRadio,
    "stream": StreamRadio,
}


def _by_kind(table: Any, info: ValidationInfo) -> AnyRadio:
    kind = table.get("kind") if isinstance(table, dict) else None
    if not isinstance(kind, str) or kind not in KINDS:
        raise BadInput(f"kind = {quoted(kind)}: choose from {', '.join(KINDS)}")
    return KINDS[kind].model_validate(table, context=info.context)


RadioConfig = Annotated[AnyRadio, BeforeValidator(_by_kind)]


def reading_s(radios: Sequence[AnyRadio], times_s: Sequence[float]) -> float:
    """Return what one reading of them all takes, from what each does."""
    timed = [(radio.is_passive, own_s) for radio, own_s in zip(radios, times_s, strict=True)]
    together_s = max((own_s for is_passive, own_s in timed if is_passive), default=0.0)
    return together_s + sum(own_s for is_passive, own_s in timed if not is_passive)


def patience_s(timeout_s: float, radios: Sequence[AnyRadio]) -> float:
    """Return how long the daemon waits for a reading. A report or two may be lost."""
    return timeout_s + 2 * reading_s(radios, [radio.wait_s for radio in radios])


def check_radios(radios: Sequence[AnyRadio], mode: str | None, devices: int) -> None:
    if radios and devices not in (0, len(radios)):
        raise BadInput(f"{devices} [[devices]] need as many [[radios]], not {len(radios)}")
    for number, radio in enumerate(radios, 1):
        if mode not in (None, *radio.modes):
            fitting = " or ".join(map(repr, radio.modes))
            raise BadInput(f"[[radios]] #{number} serves [sounding] mode = {fitting}, not {mode!r}")
