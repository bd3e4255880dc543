"""Commands and replies of a lab's own firmware, with no I/O.

A `Dialect` is what the config says, as in `command = "SET {hex}\\n"` and `ack = "OK"`. A `Script`
is that dialect made ready for one geometry: each of its texts is then a `Template`, which writes a
pattern into its placeholders, and reads one out of them. docs/reference/panels.md lists those.

A pattern is `words`: one byte for each element's state, in the order of the board's wire.
"""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from irsd_drivers import packing
from irsd_drivers.geometry import Geometry

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_BYTE = re.compile("0x[0-9a-fA-F]{2}")  # the name of a placeholder for one fixed byte
STORED_FIELDS = ("index", "name")  # placeholders for a beam that the board stores
PATTERN_FIELDS = ("hex", "HEX", "dec", "digits", "bin", "bytes", *STORED_FIELDS)
FIELDS = (*PATTERN_FIELDS, "length", "crc32")
_PATTERN_PLACEHOLDERS = ", ".join("{" + name + "}" for name in PATTERN_FIELDS)  # for errors
MAX_LINE = 2**17  # bytes. A longer line from a board is dropped


@dataclass(frozen=True)
class Step:
    """A command of a push, and the line that acknowledges it. An empty `ack` waits for nothing."""

    __pydantic_config__: ClassVar = {"extra": "forbid"}

    command: str
    ack: str | None = None  # the whole line,
    ack_prefix: str | None = None  # or only its start

    @property
    def expected(self) -> str:
        """The text of `ack` or `ack_prefix`, whichever is given."""
        return (self.ack or self.ack_prefix or "").strip()

    def is_acknowledged_by(self, line: str) -> bool:
        """Tell whether a line from the board is this step's acknowledgement."""
        return line.startswith(self.expected) if self.ack_prefix else line == self.expected


class Echo(Step):
    """A step whose acknowledgement has been filled in with the pattern, in either letter case."""

    def is_acknowledged_by(self, line: str) -> bool:
        """Tell whether a line is the acknowledgement, which this step holds in lower case."""
        # One character more is enough to tell a longer line apart.
        return super().is_acknowledged_by(line[: len(self.expected) + 1].lower())


@dataclass(frozen=True)
class Dialect:
    """The `text` driver's config keys. docs/reference/panels.md explains them."""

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
        steps = self._given_steps()
        for step in steps:
            has_ack = step.ack is not None
            has_prefix = bool((step.ack_prefix or "").strip())
            if has_ack == has_prefix:
                raise ValueError(f"command {step.command!r} needs either ack or ack_prefix")
        last_ack = steps[-1].expected
        if not last_ack and self.latch_s is None:
            raise ValueError("ack is empty: for a board that says nothing, give latch_s as well")
        if self.check_length and (len(steps) > 1 or not last_ack or "{bytes}" in last_ack):
            raise ValueError("check_length needs one command, with an ack that echoes nothing")
        if not 0 <= (self.latch_s or 0) <= 2:
            raise ValueError("latch_s must be from 0 to 2")
        if not 0 <= self.first_index < 10**9:
            raise ValueError("first_index must be from 0")
        return steps

    def _given_steps(self) -> list[Step]:
        if not self.steps:
            if self.command is None:
                raise ValueError("command is missing")
            return [Step(self.command, self.ack, self.ack_prefix)]
        if self.command is not None:
            raise ValueError("command and steps exclude each other")
        if self.ack is not None or self.ack_prefix is not None:
            raise ValueError("with steps, each step has its own ack")
        return self.steps


class Beams:
    """The patterns that a board stores, and their labels. A `key` is "index" or "name"."""

    def __init__(self, patterns: Sequence[bytes], names: Sequence[str], first_index: int) -> None:
        indices = [str(first_index + place) for place in range(len(patterns))]
        self._labels: dict[str, dict[bytes, str]] = {"index": {}, "name": {}}
        self._patterns: dict[str, dict[str, bytes]] = {"index": {}, "name": {}}
        for key, labels in (("index", indices), ("name", names)):
            for words, label in zip(patterns, labels, strict=True):
                self._labels[key].setdefault(words, label)  # of equal patterns, the first
                self._patterns[key][label] = words

    def label(self, key: str, words: bytes) -> bytes:
        """Return a pattern's index or name as it is sent, or nothing if it is not stored."""
        return self._labels[key].get(words, "").encode()

    def pattern(self, key: str, label: bytes) -> bytes:
        """Return the words of the beam with this index or name, or none if it is not listed."""
        text = label.decode(errors="replace")
        if key == "index":
            text = str(int(text))  # with no leading zeros
        return self._patterns[key].get(text, b"")


class Template:
    """Text with placeholders for a pattern, its length and its CRC, or for a byte such as `{0xAA}`.

    `key` is the config's name for the text, for errors. The pattern may stand more than once.
    """

    def __init__(self, key: str, text: str, separator: str, geometry: Geometry) -> None:
        # Literal text at the even indices, and the placeholders' names at the odd ones.
        self._parts = _PLACEHOLDER.split(text)
        self._separator = separator
        self._geometry = geometry
        self.beams = Beams((), (), 0)

        placeholders = self._parts[1::2]
        self.names = [name for name in placeholders if not _BYTE.fullmatch(name)]
        if set(self.names) - set(FIELDS) or not text:
            raise ValueError(
                f"{key} = {text!r} must hold one of {_PATTERN_PLACEHOLDERS}, "
                "and may hold {length} and {crc32}"
            )
        # The first placeholder for the pattern, if there is any.
        self.field = next((name for name in self.names if name in PATTERN_FIELDS), None)
        has_fixed_bytes = len(self.names) < len(placeholders)
        self.is_raw = "bytes" in self.names or has_fixed_bytes  # it is not plain text
        self.line_end = text.removeprefix(text.rstrip("\r\n")).encode()
        self.is_line = bool(self.line_end) and "bytes" not in self.names

        # Regular expressions for the text as it is, and with no white space around it.
        self.exact = self._expression(self._parts)
        trimmed_parts = list(self._parts)
        trimmed_parts[0] = trimmed_parts[0].lstrip()
        trimmed_parts[-1] = trimmed_parts[-1].rstrip()
        self.trimmed = self._expression(trimmed_parts)

    @classmethod
    def of_ack(cls, step: Step, separator: str, geometry: Geometry) -> "Template | None":
        """Return the template of a step's acknowledgement, or None if that is plain text."""
        names = _PLACEHOLDER.findall(step.expected)
        has_placeholders = any(name in FIELDS or _BYTE.fullmatch(name) for name in names)
        return cls("ack", step.expected, separator, geometry) if has_placeholders else None

    def render(self, words: bytes) -> bytes:
        """Return the text with its placeholders filled in for a pattern."""
        return b"".join(
            self._fill(part, words) if index % 2 else part.encode()
            for index, part in enumerate(self._parts)
        )

    def parse(self, line: str) -> bytes | None:
        """Return the pattern in a line, or None if it is some other line."""
        match = self.trimmed.fullmatch(line.encode())
        return None if match is None else self.words_of(self.places_in(match))

    def places_in(self, match: re.Match[bytes]) -> list[tuple[str, bytes]]:
        """Return each placeholder's name and content, from a match of `exact` or `trimmed`."""
        return list(zip(self.names, match.groups(), strict=True))

    def words_of(self, places: Sequence[tuple[str, bytes]]) -> bytes | None:
        """Return the pattern, if each of its copies is whole and they and their CRCs agree."""
        try:
            copies = {self._decode(name, body) for name, body in places if name in PATTERN_FIELDS}
        except ValueError:
            return None
        if len(copies) != 1:
            return None
        words = copies.pop()
        if max(words, default=0) >= 2**self._geometry.bits:
            return None
        for name, body in places:
            if name == "crc32" and body.lower() != self._fill("crc32", words):
                return None
        return words

    def _decode(self, name: str, body: bytes) -> bytes:
        """Return the words that one placeholder holds."""
        elements = self._geometry.elements
        bits = self._geometry.bits
        gap = len(self._separator.encode())
        if name in STORED_FIELDS:
            return self.beams.pattern(name, body)
        if name == "bytes":
            return packing.from_bytes(body, elements, bits)
        if name == "digits":
            return packing.from_digits(body[:: gap + 1].decode())
        if name == "bin":
            return bytes(int(body[at : at + bits], 2) for at in range(0, len(body), bits + gap))
        if name == "dec":
            return packing.from_decimal(body.decode(), elements, bits)
        return packing.from_hex(body.decode(), elements, bits)

    def _fill(self, name: str, words: bytes) -> bytes:
        """Return what stands for one placeholder."""
        bits = self._geometry.bits
        if name in STORED_FIELDS:
            return self.beams.label(name, words)
        if name == "hex":
            return packing.to_hex(words, bits).encode()
        if name == "HEX":
            return packing.to_hex(words, bits).upper().encode()
        if name == "dec":
            return packing.to_decimal(words, bits).encode()
        if name == "digits":
            return self._separator.join(packing.to_digits(words)).encode()
        if name == "bin":
            spelled = [f"{state:0{bits}b}" for state in range(2**bits)]
            return self._separator.join([spelled[word] for word in words]).encode()
        if name == "bytes":
            return packing.to_bytes(words, bits)
        if name == "length":
            return b"%d" % packing.byte_length(len(words), bits)
        if name == "crc32":
            return b"%08x" % zlib.crc32(packing.to_bytes(words, bits))
        return _fixed_byte(name)

    def _expression(self, parts: list[str]) -> re.Pattern[bytes]:
        """Return a regular expression for these parts, with a group for each of `names`."""
        contents = _placeholder_expressions(self._geometry, self._separator)
        pieces = []
        for index, part in enumerate(parts):
            if index % 2 == 0:
                pieces.append(re.escape(part.encode()))
            elif part in FIELDS:
                pieces.append(b"(%b)" % contents[part.lower()])
            else:
                pieces.append(re.escape(_fixed_byte(part)))
        return re.compile(b"".join(pieces), re.IGNORECASE | re.DOTALL)


def _fixed_byte(name: str) -> bytes:
    """Return the byte that a placeholder such as `{0xAA}` stands for."""
    return bytes([int(name, 16)])


def _placeholder_expressions(geometry: Geometry, separator: str) -> dict[str, bytes]:
    """Return a regular expression for what each placeholder may hold."""
    gap = re.escape(separator.encode())
    others = geometry.elements - 1  # each has the separator before it
    packed_bytes = packing.byte_length(geometry.elements, geometry.bits)
    most_decimal_digits = geometry.hex_digits * 5 // 4 + 2  # log10(16) is under 5/4
    return {
        "hex": b"[0-9a-f]{%d}" % geometry.hex_digits,
        "dec": b"[0-9]{1,%d}" % most_decimal_digits,
        "digits": b"[0-9a-f](?:%b[0-9a-f]){%d}" % (gap, others),
        "bin": b"[01]{%d}(?:%b[01]{%d}){%d}" % (geometry.bits, gap, geometry.bits, others),
        "bytes": b".{%d}" % packed_bytes,
        "index": b"[0-9]{1,10}",
        "name": b".+?",
        "length": b"%d" % packed_bytes,
        "crc32": b"[0-9a-f]{8}",
    }


class Exchange(NamedTuple):
    """One step of a push, with its templates."""

    step: Step
    command: Template
    echo: Template | None  # the acknowledgement, if it has placeholders

    def ack(self, words: bytes) -> bytes:
        """Return what the board answers when it takes this pattern."""
        return self.step.expected.encode() if self.echo is None else self.echo.render(words)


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
        with_pattern = [exchange.command for exchange in self.steps if exchange.command.field]
        if not with_pattern:
            raise ValueError(
                f"command, or one of the steps, must hold one of {_PATTERN_PLACEHOLDERS}"
            )
        self.carrier = with_pattern[0]  # the first command that carries the pattern

        if dialect.read_reply is not None and dialect.read_command is None:
            raise ValueError("read_reply needs a read_command")
        # By default a read-back is the bare pattern, in the command's form unless that is raw.
        bare_reply = "{hex}" if self.carrier.field == "bytes" else f"{{{self.carrier.field}}}"
        reply_text = dialect.read_reply or bare_reply
        self.reply = Template("read_reply", reply_text, separator, geometry)
        if self.reply.field is None or "bytes" in self.reply.names:
            raise ValueError("read_reply must hold one of {hex}, {HEX}, {dec}, {digits} or {bin}")

        echoes = [exchange.echo for exchange in self.steps if exchange.echo]
        self._templates = [*with_pattern, self.reply, *echoes]
        self.names = _names_in(self._templates)
        self.stores_beams = not _names_in(with_pattern).isdisjoint(STORED_FIELDS)
        if not self.stores_beams and not self.names.isdisjoint(STORED_FIELDS):
            raise ValueError(
                "{index} or {name} in read_reply or ack needs one of them in the command"
            )
        reads_bare_name = self.reply.field == "name" and reply_text == bare_reply
        if reads_bare_name and dialect.read_command is not None:
            raise ValueError('any line could be a name: give read_reply, as in "BEAM {name}"')

    def know(self, beams: Beams) -> None:
        """Tell each template which patterns `{index}` and `{name}` stand for."""
        for template in self._templates:
            template.beams = beams


def _names_in(templates: Sequence[Template]) -> set[str]:
    return {name for template in templates for name in template.names}


class LineSplitter:
    """Cuts bytes into lines at CR, LF or both. Empty and overlong lines are dropped."""

    def __init__(self, max_length: int = MAX_LINE) -> None:
        self._max_length = max_length
        self._pending = b""

    @property
    def pending(self) -> str:
        """What has come of a line that has not ended yet."""
        return _text(self._pending)

    def feed(self, data: bytes) -> list[str]:
        """Return the lines that these bytes complete, with no white space around them."""
        *lines, rest = re.split(b"[\r\n]", self._pending + data)
        self._pending = rest[: self._max_length + 1]
        texts = [_text(line) for line in lines if len(line) <= self._max_length]
        return [text for text in texts if text]

    def clear(self) -> None:
        """Forget a line that has not ended."""
        self._pending = b""


class Sighting:
    """Spots a text in a stream of bytes, however that is cut, and whatever stands before it."""

    def __init__(self, text: bytes) -> None:
        self._text = text
        self._tail = b""

    def feed(self, data: bytes) -> bool:
        """Tell whether these bytes complete the text. An empty text is never seen."""
        if not self._text:
            return False
        _, found, rest = (self._tail + data).rpartition(self._text)
        self._tail = rest[-len(self._text) :]
        return bool(found)


def _text(line: bytes) -> str:
    return line.decode(errors="replace").strip()
