"""`[[radios]]`: the instrument that measures each device, with a class for each `kind`.

docs/reference/instruments.md says what each key means, and `irsd.radios` does the measuring.
"""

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

# The forms of address that PyVISA takes.
VISA_ADDRESS = re.compile(
    r"""TCPIP\d*::([^:\s]+|\[\S+\])(::\d+::SOCKET | (::(?!SOCKET)[a-z][^:\s]*)?(::INSTR)?)
    | USB\d*(::[^:]+){3,5} | GPIB\d*(::\w+){1,3} | ASRL\S* | (VICP|VXI|PXI|PRLGX|GPIB-VXI)\S+""",
    re.IGNORECASE | re.VERBOSE,
)
# With these, a stream's `source` is an address on the network.
NETWORK_SCHEMES = ("udp", "tcp", "ws")
# The sounding modes that an instrument with complex gains can serve.
VECTOR_MODES = ("coherent", "unsynchronized", "power")
# Finds the count of received frames in the output of `iw link` or of `iw station`.
IW_FRAMES = r"RX: \d+ bytes \((\d+) packets\)|rx packets:\s*(\d+)"
# Stacks' names for a phone's RNTI. irsd calls each of them `rnti`.
RNTI_KEYS = ("rnti", "ue_rnti", "crnti", "c_rnti")
# SNR or SINR: before "_db", at a field's end, or as the last word before a pattern's group.
_NAMES_AN_SNR = re.compile(r"si?nr(_db|\W*$|[^a-z(]*\((?!\?:))", re.IGNORECASE)


def plain_key(key: str) -> str:
    """Return the name by which irsd knows a key of a report."""
    return "rnti" if key.lower() in RNTI_KEYS else key


def _has_group(pattern: str) -> str:
    """Return a regular expression if it is valid, and has a group."""
    try:
        groups = re.compile(pattern).groups
    except (re.error, RecursionError, OverflowError) as error:
        raise BadInput(f"it is no regular expression: {error}") from error
    if groups == 0:
        raise BadInput("it needs a group around the number, as in 'signal: (-[0-9]+)'")
    return pattern


Unit = Literal["dbm", "dbfs", "snr"]
Command = Annotated[str, Field(pattern=r"^[ -~]+$")]  # one line of printable ASCII
Pattern = Annotated[str, AfterValidator(_has_group)]
Baud = Annotated[int, Field(ge=300, le=100_000_000)]


class _Radio(Section):
    """The keys that every kind has."""

    timeout_s: float = Field(default=2.0, gt=0, le=600)
    offset_db: float = Field(default=0.0, ge=-300, le=300)
    unit: Unit | None = None

    @property
    def modes(self) -> tuple[str, ...]:
        """The sounding modes that it can serve."""
        return ("power",)

    @property
    def level_unit(self) -> Unit:
        """What its levels are in: `unit`, or else what is usual for its kind."""
        return self.unit or "dbm"

    @property
    def wait_s(self) -> float:
        """How long a reading is known to take, from the config alone."""
        return 0.0

    @property
    def is_passive(self) -> bool:
        """Whether it only listens, so that it can be read at the same time as others."""
        return False


class ScpiRadio(_Radio):
    """A spectrum analyser or a VNA that speaks SCPI."""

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
        sweep_s = self.sweep_s or 0.0
        # With no trigger it runs free, and the sweep that is under way began too early.
        return sweep_s if self.trigger else 2 * sweep_s

    def resource_problem(self) -> str | None:
        """Return a warning if `resource` looks like no VISA address."""
        if VISA_ADDRESS.fullmatch(self.resource):
            return None
        return (
            f"resource = {quoted(self.resource)} is no VISA address, such as "
            "TCPIP::HOST::5025::SOCKET, TCPIP::HOST::INSTR or ASRL/dev/ttyUSB0::INSTR"
        )


class IqRadio(_Radio):
    """A GNU Radio flowgraph that sends complex samples through a ZeroMQ sink."""

    kind: Literal["iq"]
    address: str
    samples: int = Field(default=4096, ge=1, le=10**9)

    @field_validator("address")
    @classmethod
    def _address(cls, address: str) -> str:
        addresses.is_local(address)  # raises if it is malformed
        return address

    @property
    def level_unit(self) -> Unit:
        return self.unit or "dbfs"


class CommandRadio(_Radio):
    """A program that prints a level."""

    kind: Literal["command"]
    run: list[Annotated[str, Field(pattern=r"^[^\x00]*$")]] = Field(min_length=1)
    match: Pattern = r"^\s*(\S+)(?:\s*dBm)?\s*$"
    counter: Pattern | Literal[""] | None = None

    @field_validator("run")
    @classmethod
    def _program_beside_config(cls, run: list[str], info: ValidationInfo) -> list[str]:
        program, *arguments = run
        if "/" in program or os.sep in program:
            program = str(folder_of(info) / program)
        return [program, *arguments]

    @property
    def frame_counter(self) -> str:
        """The regular expression that finds a count of frames in the output, or an empty text.

        `iw` repeats the level of the last frame, so that only its count shows a new one.
        """
        if self.counter is not None:
            return self.counter
        runs_iw = any(Path(word).name == "iw" for word in self.run)
        return IW_FRAMES if runs_iw else ""


class _WifiRadio(_Radio):
    """A Wi-Fi card that reports CSI. Each packet has a phase of its own, so none is coherent."""

    sender: str | None = Field(default=None, pattern=r"^([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}$")

    @property
    def modes(self) -> tuple[str, ...]:
        return ("unsynchronized", "power")


class Esp32Radio(_WifiRadio):
    """An ESP32 that prints CSI on a serial port."""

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
    """A Broadcom card whose Nexmon firmware sends CSI over UDP."""

    kind: Literal["nexmon"]
    listen: str = "127.0.0.1:5500"
    chip: Literal["4339", "43455c0", "4358", "4366c0"] | None = None
    core: int = Field(default=0, ge=0, le=7)

    @field_validator("listen")
    @classmethod
    def _address(cls, listen: str) -> str:
        addresses.split_host(listen)  # raises if it is malformed
        return listen


def _checked_file_source(source: str, info: ValidationInfo) -> str:
    """Return `file:PATH`, with a path that starts from the config's folder."""
    # It may be written as a URL: file:///tmp/log, or file:///C:/log.
    path = re.sub(r"^//(/(?=[A-Za-z]:))?", "", source[len("file:") :])
    if not path:
        raise BadInput("file: needs a path, as in file:nrMAC_stats.log")
    return f"file:{folder_of(info) / Path(path).expanduser()}"


def _checked_port_source(source: str, info: ValidationInfo) -> str:
    """Return a serial port. Refuse an address or a file whose prefix was forgotten."""
    if re.fullmatch(r"[\w.-]+:\d+", source):
        ways = [f'source = "{scheme}://{source}"' for scheme in NETWORK_SCHEMES]
        raise Misconfigured(f"{quoted(source)} names no protocol", *ways)
    port = port_beside_config(source, info)
    if os.path.isfile(port):  # noqa: PTH113
        way = "source = " + json.dumps(f"file:{source}", ensure_ascii=False)
        raise Misconfigured(f"{quoted(source)} is a file, and no serial port", way)
    Line(source).check()
    return port


class StreamRadio(_Radio):
    """An instrument that reports in text or JSON, by itself or when it is asked."""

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
    # Values that are no reading: OpenAirInterface's with no measurements, srsRAN's two clamps,
    # and a Quectel modem's for an unused chain.
    none: list[float] = Field(default_factory=lambda: [0.0, -99.9, 99.9, -140.0])
    headroom: str | None = Field(default=None, pattern=r"^[^.\[\]]+$")
    follow_new_rnti: bool = False

    @field_validator("source")
    @classmethod
    def _source(cls, source: str, info: ValidationInfo) -> str:
        if source.lower().startswith("file:"):
            return _checked_file_source(source, info)
        scheme, _, location = source.partition("://")
        scheme = scheme.lower()
        if location and scheme in NETWORK_SCHEMES:
            address = location.partition("/")[0] if scheme == "ws" else location
            addresses.split_host(address)  # raises if it is malformed
            return f"{scheme}://{location}"
        if location and scheme not in ("socket", "rfc2217"):  # serial ports on the network
            raise BadInput(f"{quoted(source)} is not udp://, tcp://, ws://, file:PATH or a port")
        return _checked_port_source(source, info)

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
        has_rnti = "rnti" in map(plain_key, self.where)
        if self.follow_new_rnti and (not has_rnti or self.ask is not None):
            raise BadInput("follow_new_rnti needs where = { rnti = 0x… }, and no ask")
        self._check_where()
        return self

    def _check_where(self) -> None:
        keys_in_text = {"rnti", *map(plain_key, re.compile(self.match or "").groupindex)}
        for key, value in self.where.items():
            if not isinstance(value, str | int | float):
                raise BadInput(f"where: {quoted(key)} must be a number or a text")
            if self.match is not None and plain_key(key) not in keys_in_text:
                raise BadInput(f"where needs a group of that name in match: (?P<{key}>…)")

    @property
    def scheme(self) -> str:
        """The kind of source: "udp", "tcp", "ws", "file" or "serial"."""
        prefix = re.match("(udp|tcp|ws)(?=://)|file(?=:)", self.source)
        return "serial" if prefix is None else prefix[0]

    @property
    def value_groups(self) -> list[int]:
        """The numbers of the groups in `match` that hold the reading.

        They are the groups with no name. If there are none, they are those whose name says neither
        which device it is, nor which frequency.
        """
        pattern = re.compile(self.match or "")
        named = pattern.groupindex
        unnamed = [group for group in range(1, pattern.groups + 1) if group not in named.values()]
        if unnamed:
            return unnamed
        labels = {"hz", *RNTI_KEYS, *self.where}
        return [group for name, group in named.items() if name not in labels]

    @property
    def modes(self) -> tuple[str, ...]:
        return VECTOR_MODES if self.reply == "trace" else ("power",)

    @property
    def level_unit(self) -> Unit:
        """`unit`, or else what the field's name suggests, or the word before the number."""
        if self.unit is not None:
            return self.unit
        name = self.field.rpartition(".")[2] if self.field else (self.match or "")
        if _NAMES_AN_SNR.search(name.replace("\\s", " ")):
            return "snr"
        return "dbfs" if name.lower().endswith(("_db", "dbfs")) else "dbm"

    @property
    def wait_s(self) -> float:
        """Two periods, since the report that a change of pattern falls into is lost."""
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
    """Validate a table as the class that its `kind` names, so that errors are about that one."""
    kind = table.get("kind") if isinstance(table, dict) else None
    if not isinstance(kind, str) or kind not in KINDS:
        raise BadInput(f"kind = {quoted(kind)}: choose from {', '.join(KINDS)}")
    return KINDS[kind].model_validate(table, context=info.context)


RadioConfig = Annotated[AnyRadio, BeforeValidator(_by_kind)]


def reading_s(radios: Sequence[AnyRadio], times_s: Sequence[float]) -> float:
    """Return how long one reading of all radios takes, given how long each one's does."""
    together_s = 0.0
    in_turn_s = []
    for radio, time_s in zip(radios, times_s, strict=True):
        if radio.is_passive:
            together_s = max(together_s, time_s)
        else:
            in_turn_s.append(time_s)
    return together_s + sum(in_turn_s)


def patience_s(timeout_s: float, radios: Sequence[AnyRadio]) -> float:
    """Return how long the daemon waits for a reading. A report or two may be lost."""
    return timeout_s + 2 * reading_s(radios, [radio.wait_s for radio in radios])


def check_radios(radios: Sequence[AnyRadio], mode: str | None, devices: int) -> None:
    """Refuse radios that cannot serve a sounding mode, or that are not one for each device."""
    if radios and devices not in (0, len(radios)):
        raise BadInput(f"{devices} [[devices]] need as many [[radios]], not {len(radios)}")
    for number, radio in enumerate(radios, 1):
        if mode not in (None, *radio.modes):
            fitting = " or ".join(map(repr, radio.modes))
            raise BadInput(f"[[radios]] #{number} serves [sounding] mode = {fitting}, not {mode!r}")
