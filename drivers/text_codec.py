"""Commands and replies of line-based firmware, with no I/O."""

import re
from dataclasses import dataclass

from drivers import packing
from drivers.geometry import Geometry

_FIELD = re.compile(r"\{(\w+)\}")
FIELDS = ("hex", "HEX", "digits")


@dataclass(frozen=True)
class Dialect:
    """The `text` driver's config keys. The manual's page on panels explains them."""

    command: str
    ack: str
    separator: str = ""
    read_command: str | None = None
    read_reply: str | None = None
    banner: str | None = None


class Template:
    """Text with one place for a pattern: `{hex}`, `{HEX}` or `{digits}`."""

    def __init__(self, key: str, text: str, separator: str, geometry: Geometry) -> None:
        parts = _FIELD.split(text)
        if len(parts) != 3 or parts[1] not in FIELDS:
            raise ValueError(f"{key} = {text!r} must hold one of {{hex}}, {{HEX}} or {{digits}}")
        self._before, self.field, self._after = parts
        self._separator = separator
        self._geometry = geometry
        if self.field == "digits":
            body = f"[0-9a-f](?:{re.escape(separator)}[0-9a-f]){{{geometry.elements - 1}}}"
        else:
            body = f"[0-9a-f]{{{geometry.hex_digits}}}"
        before, after = re.escape(self._before.lstrip()), re.escape(self._after.rstrip())
        self._line = re.compile(f"{before}({body}){after}", re.IGNORECASE | re.ASCII)

    def render(self, words: bytes) -> bytes:
        if self.field == "digits":
            body = self._separator.join(packing.to_digits(words))
        else:
            body = packing.to_hex(words, self._geometry.bits)
        return (
            self._before + (body.upper() if self.field == "HEX" else body) + self._after
        ).encode()

    def parse(self, line: str) -> bytes | None:
        """Return the pattern in a line, or None if it is some other line."""
        match = self._line.fullmatch(line)
        if match is None:
            return None
        if self.field == "digits":
            words = packing.from_digits(match[1][:: len(self._separator) + 1])
            return words if max(words) < 2**self._geometry.bits else None
        try:
            return packing.from_hex(match[1], self._geometry.elements, self._geometry.bits)
        except ValueError:
            return None


class LineSplitter:
    """Cuts bytes into lines at CR, LF or both. Empty and overlong lines are dropped."""

    def __init__(self, max_length: int) -> None:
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
