"""The JSON frame that each message starts with: writing it, and reading it within limits."""

import json
import re
from itertools import accumulate
from typing import Any, TypeAlias

from pydantic_core import from_json, to_json

from irsd.errors import BadInput
from irsd.model.values import quoted

VERSION = 1  # of the wire format, which each message has as `v`
MAX_HEADER_BYTES = 65_536  # bounds the time that one message can take to parse
MAX_DEPTH = 16  # of nested lists and objects, so that no parser runs out of stack
CUT_FRAME_BYTES = 255  # a bad frame of just this length gets the hint below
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
    """Return the JSON object in a frame from outside, or raise BadInput."""
    if len(frame) > max_bytes:
        raise BadInput(f"the header is {len(frame)} bytes long, past the limit of {max_bytes}")
    text = bytes(frame)
    may_be_deep = text.count(b"[") + text.count(b"{") > MAX_DEPTH  # which is quick to tell
    if may_be_deep and _depth(text) > MAX_DEPTH:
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
    """Raise BadInput unless the header has our version of the wire format."""
    version = header.get("v")
    if isinstance(version, bool) or version != VERSION:
        raise BadInput(f"unknown version v = {quoted(version)}, expected {VERSION}")


def encode(kind: str, body: Json) -> bytes:
    """Return a message as JSON, with its version and its type."""
    return to_json({"v": VERSION, "type": kind, **body})


def extend(message: bytes, more: Json) -> bytes:
    """Add keys to an encoded message. That lets its bulk be encoded ahead of time."""
    return b"%b,%b" % (message[:-1], to_json(more)[1:])


def as_list(value: object) -> list[Any]:
    """Return a list as it is, and anything else as a list of one, which is what MATLAB means."""
    return value if isinstance(value, list) else [value]


def _depth(text: bytes) -> int:
    """Return how deep the brackets outside of strings are nested."""
    brackets = _BRACKET.findall(_STRING.sub(b"", text))
    steps = (1 if bracket in b"[{" else -1 for bracket in brackets)
    return max(accumulate(steps), default=0)
