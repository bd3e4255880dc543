"""JSON frames from outside, read within limits."""

import json
import re
from itertools import accumulate
from typing import Any, TypeAlias

from pydantic_core import from_json, to_json

from irsd.errors import BadInput
from irsd.model.values import quoted

VERSION = 1
MAX_HEADER_BYTES = 65_536
MAX_DEPTH = 16
CUT_FRAME_BYTES = 255
CUT_FRAME = (
    ". It was cut to 255 bytes, as the old matlab-zmq binding does by default: "
    "pass it the frame's length, or use JeroMQ"
)

Json: TypeAlias = dict[str, Any]
Frame: TypeAlias = bytes | memoryview

# A string needs no closing quote here, so that no input makes the search start over.
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[\[\]{}]")


def decode_header(frame: Frame, max_bytes: int = MAX_HEADER_BYTES) -> Json:
    if len(frame) > max_bytes:
        raise BadInput(f"the header is {len(frame)} bytes long, past the limit of {max_bytes}")
    text = bytes(frame)
    if text.count(b"[") + text.count(b"{") > MAX_DEPTH and _depth(text) > MAX_DEPTH:
        raise BadInput(f"the header is nested more than {MAX_DEPTH} deep")
    try:
        header = _loads(text)
    except ValueError as error:
        hint = CUT_FRAME if len(text) == CUT_FRAME_BYTES else ""
        raise BadInput(f"the header is not valid JSON: {error}{hint}") from error
    if not isinstance(header, dict):
        raise BadInput(f"the header is not a JSON object, but {quoted(header)}")
    return header


def _loads(text: bytes) -> Any:
    try:
        return from_json(text)  # several times as fast, but stricter, and with other messages
    except ValueError:
        return json.loads(text.decode())


def check_version(header: Json) -> None:
    version = header.get("v")
    if isinstance(version, bool) or version != VERSION:
        raise BadInput(f"unknown version v = {quoted(version)}, expected {VERSION}")


def encode(kind: str, body: Json) -> bytes:
    return to_json({"v": VERSION, "type": kind, **body})


def extend(message: bytes, more: Json) -> bytes:
    """Add keys to an encoded message, whose bulk could so be encoded ahead of time."""
    return b"%b,%b" % (message[:-1], to_json(more)[1:])


def as_list(value: object) -> list[Any]:
    """MATLAB encodes a list of one as that one item."""
    return value if isinstance(value, list) else [value]


def _depth(text: bytes) -> int:
    brackets = _BRACKET.findall(_STRING.sub(b"", text))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)
