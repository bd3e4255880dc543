"""Commands and replies of a lab's own firmware, with no I/O."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from irsd_drivers import packing
from irsd_drivers.geometry import Geometry

_FIELD = re.compile(r"\{(\w+)\}")
_BYTE = re.compile("0x[0-9a-fA-F]{2}")
STORED_FIELDS = ("index", "name")
PATTERN_FIELDS = ("hex", "HEX", "dec", "digits", "bin", "bytes", *STORED_FIELDS)
FIELDS = (*PATTERN_FIELDS, "length", "crc32")
MAX_LINE = 2**17


@dataclass(frozen=True)
class Step:
    """One exchange of a push. An empty `ack` waits for nothing."""

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    command: str
    ack: str | None = None
    ack_prefix: str | None = None

    @property
    def expected(self) -> str:
        return (self.ack or self.ack_prefix or "").strip()

    def is_acknowledged_by(self, line: str) -> bool:
        return line.startswith(self.expected) if self.ack_prefix else line == self.expected


class Echo(Step):
    """A step whose acknowledgement has been filled in with the pattern, in either letter case."""

    def is_acknowledged_by(self, line: str) -> bool:
        return super().is_acknowledged_by(line[: len(self.expected) + 1].lower())


@dataclass(frozen=True)
class Dialect:
    """The `text` driver's config keys. The manual's page on panels explains them."""

    command: str | None = None
    ack: str | None = None
    separator: str = ""
    read_command: str | None = None
    read_reply: str | None = None
    banner: str | None = None
    ack_prefix: str | None = None
    latch_s: float | None = None
    steps: list[Step] = field(default_factory=list)
    first_index: int = 0
    check_length: bool = False

    def push_steps(self) -> list[Step]:
        """Return the exchanges of a push, or raise a ValueError."""
        if (self.command is None) == (not self.steps):
            raise ValueError(
                "command and steps exclude each other" if self.steps else "command is missing"
            )
        if self.steps and (self.ack, self.ack_prefix) != (None, None):
            raise ValueError("with steps, each step has its own ack")
        steps = self.steps or [Step(self.command or "", self.ack, self.ack_prefix)]
        for step in steps:
            if (step.ack is None) == (not (step.ack_prefix or "").strip()):
                raise ValueError(f"command {step.command!r} needs either ack or ack_prefix")
        if not steps[-1].expected and self.latch_s is None:
            raise ValueError("ack is empty: for a board that says nothing, give latch_s as well")
        if self.check_length and (
            len(steps) > 1 or "{bytes}" in steps[0].expected or not steps[0].expected
        ):
            raise ValueError("check_length needs one command, with an ack that echoes nothing")
        if not 0 <= (self.latch_s or 0) <= 2:
            raise ValueError("latch_s must be from 0 to 2")
        if not 0 <= self.first_index < 10**9:
            raise ValueError("first_index must be from 0")
        return steps


class Beams:
    """What a board that stores its beams calls each pattern, which is words in wire order."""

    def __init__(self, patterns: Sequence[bytes], names: Sequence[str], first_index: int) -> None:
        indices = [str(first_index + place) for place in range(len(patterns))]
        labels = {"index": indices, "name": names}
        self._labels = {
            key: dict(reversed(list(zip(patterns, own, strict=True))))
            for key, own in labels.items()
        }
        self._patterns = {key: dict(zip(own, patterns, strict=True)) for key, own in labels.items()}

    def label(self, key: str, words: bytes) -> bytes:
        return self._labels[key].get(words, "").encode()

    def pattern(self, key: str, label: bytes) -> bytes:
        """Return no words for a beam that is not in the list."""
        text = label.decode(errors="replace")
        return self._patterns[key].get(str(int(text)) if key == "index" else text, b"")


class Template:
    """Text with places for a pattern, its length and its CRC, or for a byte such as `{0xAA}`.

    `field` is the first place for the pattern, which may stand more than once.
    """

    def __init__(self, key: str, text: str, separator: str, geometry: Geometry) -> None:
        self._parts, self._separator, self._geometry = _FIELD.split(text), separator, geometry
        self.beams = Beams((), (), 0)
        self.names = [name for name in self._parts[1::2] if not _BYTE.fullmatch(name)]
        if set(self.names) - set(FIELDS) or not text:
            fields = ", ".join(f"{{{name}}}" for name in PATTERN_FIELDS)
            raise ValueError(
                f"{key} = {text!r} must hold one of {fields}, and may hold {{length}} and {{crc32}}"
            )
        self.field = next((name for name in self.names if name in PATTERN_FIELDS), None)
        self.is_raw = "bytes" in self.names or len(self.names) < len(self._parts) // 2
        self.line_end = text[len(text.rstrip("\r\n")) :].encode()
        self.is_line = bool(self.line_end) and "bytes" not in self.names
        self.exact = self._expression(self._parts)
        trimmed = [self._parts[0].lstrip(), *self._parts[1:]]
        self.trimmed = self._expression([*trimmed[:-1], trimmed[-1].rstrip()])

    @classmethod
    def of_ack(cls, step: Step, separator: str, geometry: Geometry) -> "Template | None":
        """Return None for an acknowledgement that is plain text."""
        names = _FIELD.findall(step.expected)
        has_places = any(name in FIELDS or _BYTE.fullmatch(name) for name in names)
        return cls("ack", step.expected, separator, geometry) if has_places else None

    def render(self, words: bytes) -> bytes:
        return b"".join(
            self._fill(part, words) if index % 2 else part.encode()
            for index, part in enumerate(self._parts)
        )

    def parse(self, line: str) -> bytes | None:
        """Return the pattern in a line, or None if it is some other line."""
        match = self.trimmed.fullmatch(line.encode())
        return None if match is None else self.words_of(self.places_in(match))

    def places_in(self, match: re.Match[bytes]) -> list[tuple[str, bytes]]:
        return list(zip(self.names, match.groups(), strict=True))

    def words_of(self, places: Sequence[tuple[str, bytes]]) -> bytes | None:
        """Return the pattern, if each of its copies is whole and they and their CRCs agree."""
        try:
            [words] = {self._decode(name, body) for name, body in places if name in PATTERN_FIELDS}
        except ValueError:
            return None
        crcs = {body.lower() for name, body in places if name == "crc32"}
        is_whole = max(words, default=0) < 2**self._geometry.bits
        return words if is_whole and all(c == self._fill("crc32", words) for c in crcs) else None

    def _decode(self, name: str, body: bytes) -> bytes:
        elements, bits = self._geometry.elements, self._geometry.bits
        gap = len(self._separator.encode())
        if name in STORED_FIELDS:
            return self.beams.pattern(name, body)
        if name == "bytes":
            return packing.from_bytes(body, elements, bits)
        if name == "digits":
            return packing.from_digits(body[:: gap + 1].decode())
        if name == "bin":
            return bytes(int(body[at : at + bits], 2) for at in range(0, len(body), bits + gap))
        decode = packing.from_decimal if name == "dec" else packing.from_hex
        return decode(body.decode(), elements, bits)

    def _fill(self, name: str, words: bytes) -> bytes:
        bits = self._geometry.bits
        if name in STORED_FIELDS:
            return self.beams.label(name, words)
        if name in ("hex", "HEX"):
            digits = packing.to_hex(words, bits)
            return (digits.upper() if name == "HEX" else digits).encode()
        if name == "dec":
            return packing.to_decimal(words, bits).encode()
        if name == "digits":
            return self._separator.join(packing.to_digits(words)).encode()
        if name == "bin":
            spelled = [f"{word:0{bits}b}" for word in range(2**bits)]
            return self._separator.join([spelled[word] for word in words]).encode()
        packed = packing.to_bytes(words, bits)
        fills = {
            "bytes": packed,
            "length": b"%d" % len(packed),
            "crc32": b"%08x" % zlib.crc32(packed),
        }
        return fills.get(name) or bytes([int(name, 16)])

    def _expression(self, parts: list[str]) -> re.Pattern[bytes]:
        size, gap = self._geometry, re.escape(self._separator.encode())
        places = {
            "hex": b"[0-9a-f]{%d}" % size.hex_digits,
            "dec": b"[0-9]{1,%d}" % (size.hex_digits * 5 // 4 + 2),
            "digits": b"[0-9a-f](?:%b[0-9a-f]){%d}" % (gap, size.elements - 1),
            "bin": b"[01]{%d}(?:%b[01]{%d}){%d}" % (size.bits, gap, size.bits, size.elements - 1),
            "bytes": b".{%d}" % packing.byte_length(size.elements, size.bits),
            "index": b"[0-9]{1,10}",
            "name": b".+?",
            "length": b"%d" % packing.byte_length(size.elements, size.bits),
            "crc32": b"[0-9a-f]{8}",
        }
        pieces = []
        for index, part in enumerate(parts):
            if index % 2 and part in FIELDS:
                pieces.append(b"(%b)" % places[part.lower()])
            else:
                pieces.append(re.escape(bytes([int(part, 16)]) if index % 2 else part.encode()))
        return re.compile(b"".join(pieces), re.IGNORECASE | re.DOTALL)


class Script:
    """A dialect's templates for one geometry. Raises a ValueError if they do not go together."""

    def __init__(self, dialect: Dialect, geometry: Geometry) -> None:
        separator = dialect.separator
        self.steps = [
            Exchange(
                step,
                Template("command", step.command, separator, geometry),
                Template.of_ack(step, separator, geometry),
            )
            for step in dialect.push_steps()
        ]
        carriers = [step.command for step in self.steps if step.command.field]
        if not carriers:
            fields = ", ".join(f"{{{name}}}" for name in PATTERN_FIELDS)
            raise ValueError(f"command, or one of the steps, must hold one of {fields}")
        self.carrier = carriers[0]
        if dialect.read_reply is not None and dialect.read_command is None:
            raise ValueError("read_reply needs a read_command")
        usual = "{hex}" if self.carrier.field == "bytes" else f"{{{self.carrier.field}}}"
        self.reply = Template("read_reply", dialect.read_reply or usual, separator, geometry)
        if self.reply.field is None or "bytes" in self.reply.names:
            raise ValueError("read_reply must hold one of {hex}, {HEX}, {dec}, {digits} or {bin}")
        answers = [self.reply, *(step.echo for step in self.steps if step.echo)]
        self._templates = [*carriers, *answers]
        self.names = {name for template in self._templates for name in template.names}
        self.stores_beams = any(set(each.names) & set(STORED_FIELDS) for each in carriers)
        if self.names & set(STORED_FIELDS) and not self.stores_beams:
            raise ValueError(
                "{index} or {name} in read_reply or ack needs one of them in the command"
            )
        is_bare = (dialect.read_reply or usual) == usual
        if self.reply.field == "name" and is_bare and dialect.read_command is not None:
            raise ValueError('any line could be a name: give read_reply, as in "BEAM {name}"')

    def know(self, beams: Beams) -> None:
        for template in self._templates:
            template.beams = beams


class Exchange(NamedTuple):
    """`echo` is the acknowledgement, if it has places to fill."""

    step: Step
    command: Template
    echo: Template | None

    def ack(self, words: bytes) -> bytes:
        return self.step.expected.encode() if self.echo is None else self.echo.render(words)


class LineSplitter:
    """Cuts bytes into lines at CR, LF or both. Empty and overlong lines are dropped."""

    def __init__(self, max_length: int = MAX_LINE) -> None:
        self._max_length = max_length
        self._pending = b""

    @property
    def pending(self) -> str:
        return _text(self._pending)

    def feed(self, data: bytes) -> list[str]:
        *lines, rest = re.split(b"[\r\n]", self._pending + data)
        self._pending = rest[: self._max_length + 1]
        return [text for line in lines if len(line) <= self._max_length and (text := _text(line))]

    def clear(self) -> None:
        self._pending = b""


class Sighting:
    """Spots a text in a stream of bytes, however that is cut, and whatever stands before it."""

    def __init__(self, text: bytes) -> None:
        self._text = text
        self._tail = b""

    def feed(self, data: bytes) -> bool:
        if not self._text:
            return False
        _, found, rest = (self._tail + data).rpartition(self._text)
        self._tail = rest[-len(self._text) :]
        return bool(found)


def _text(line: bytes) -> str:
    return line.decode(errors="replace").strip()
