"""The header that GNU Radio's `pass_tags` puts before the samples of a message."""

import struct

from irsd.errors import BadInput
from irsd.wire.header import MAX_DEPTH

_HEADER = struct.Struct("<HBQQ")  # magic, version, stream offset, number of tags
_MAGIC = b"\xf0\x5f\x01"

# Serialized PMTs start with a type byte, and are big-endian.
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def split_tags(frame: memoryview, sample_bytes: int) -> tuple[int | None, memoryview]:
    """Return a message's stream offset, if it has a header, and its samples."""
    if frame[: len(_MAGIC)] != _MAGIC:
        return None, frame
    try:
        _, _, offset, count = _HEADER.unpack_from(frame)
        at = _HEADER.size
        for _ in range(count):
            at += 8  # the tag's own offset; then its key, value and source
            for _ in range(3):
                at = _skip(frame, at, 0)
        if at <= len(frame) and (len(frame) - at) % sample_bytes == 0:
            return offset, frame[at:]
    except (struct.error, IndexError, KeyError):
        pass
    if len(frame) % sample_bytes == 0:
        return None, frame  # a sample that happens to start like a header
    raise BadInput("the message starts with a GNU Radio tag header that cannot be read")


def refuse_pdu(frame: bytes | memoryview) -> None:
    """Refuse what a ZMQ *message* sink sends: a pair of metadata and a vector, as one PMT."""
    view = memoryview(frame)
    try:
        if (
            view[0] != _PAIR
            or view[at := _skip(view, 1, 0)] != _UNIFORM
            or _skip(view, at, 0) != len(view)
        ):
            return
    except (struct.error, IndexError, KeyError):
        return
    raise BadInput(
        "this is a GNU Radio PDU, from a ZMQ Message Sink. Put a PDU to Tagged Stream block "
        "before a ZMQ PUB Sink or PUSH Sink, and describe the stream in [raw]"
    )


def _skip(frame: memoryview, at: int, depth: int) -> int:
    """Return where the PMT that starts at `at` ends."""
    if depth > MAX_DEPTH:
        raise IndexError("nested too deep")
    while frame[at] in (_PAIR, _DICT):  # a list is a chain of pairs
        at = _skip(frame, at + 1, depth + 1)
    kind, at = frame[at], at + 1
    if kind == _SYMBOL:
        return at + 2 + int.from_bytes(frame[at : at + 2])
    if kind in (_VECTOR, _TUPLE):
        count, at = int.from_bytes(frame[at : at + 4]), at + 4
        for _ in range(count):
            at = _skip(frame, at, depth + 1)
        return at
    if kind == _UNIFORM:
        item, count, padding = struct.unpack_from(">BIB", frame, at)
        return int(at + 6 + padding + count * _UNIFORM_ITEM_BYTES[item & 0x7F])
    return at + _FIXED_BYTES[kind]
