"""Skips the header that GNU Radio's `pass_tags` puts before the samples of a message.

That header holds the message's offset in the stream, and its tags. A tag is made of PMTs, GNU
Radio's polymorphic types. None is decoded here: only its length is needed.
"""

import struct

from irsd.errors import BadInput
from irsd.wire.header import MAX_DEPTH

_HEADER = struct.Struct("<HBQQ")  # magic, version, stream offset, number of tags
_MAGIC = b"\xf0\x5f\x01"  # with the version
_TAG_OFFSET_BYTES = 8  # each tag begins with an offset of its own
_PMTS_PER_TAG = 3  # its key, value and source

# A serialized PMT starts with one of these type bytes, and is big-endian.
_SYMBOL = 0x02
_PAIR = 0x07
_VECTOR = 0x08
_DICT = 0x09
_UNIFORM_VECTOR = 0x0A
_TUPLE = 0x0C
# The other types, with the bytes that follow the type byte.
_FIXED_BYTES = {
    0x00: 0,  # true
    0x01: 0,  # false
    0x03: 4,  # int32
    0x04: 8,  # double
    0x05: 16,  # complex
    0x06: 0,  # nil
    0x0B: 8,  # uint64
    0x0D: 8,  # int64
}
_UNIFORM_HEADER = struct.Struct(">BIB")  # type of item, count, bytes of padding
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # by the type of item

_NOT_A_PMT = (struct.error, IndexError, KeyError)  # what skipping any other bytes raises


def split_tags(frame: memoryview, sample_bytes: int) -> tuple[int | None, memoryview]:
    """Return a message's stream offset, or None if it has no header, and its samples."""
    if frame[: len(_MAGIC)] != _MAGIC:
        return None, frame
    try:
        _, _, offset, tag_count = _HEADER.unpack_from(frame)
        samples_at = _end_of_tags(frame, tag_count)
        if samples_at <= len(frame) and (len(frame) - samples_at) % sample_bytes == 0:
            return offset, frame[samples_at:]
    except _NOT_A_PMT:
        pass
    if len(frame) % sample_bytes == 0:
        return None, frame  # a sample that happens to start like a header
    raise BadInput("the message starts with a GNU Radio tag header that cannot be read")


def refuse_pdu(frame: bytes | memoryview) -> None:
    """Raise BadInput for what a ZMQ *message* sink sends, which is no stream of samples."""
    if _is_pdu(memoryview(frame)):
        raise BadInput(
            "this is a GNU Radio PDU, from a ZMQ Message Sink. Put a PDU to Tagged Stream block "
            "before a ZMQ PUB Sink or PUSH Sink, and describe the stream in [raw]"
        )


def _is_pdu(frame: memoryview) -> bool:
    """A PDU is one PMT: a pair of metadata and a uniform vector."""
    try:
        if frame[0] != _PAIR:
            return False
        vector_at = _end_of_pmt(frame, 1)
        return frame[vector_at] == _UNIFORM_VECTOR and _end_of_pmt(frame, vector_at) == len(frame)
    except _NOT_A_PMT:
        return False


def _end_of_tags(frame: memoryview, tag_count: int) -> int:
    at = _HEADER.size
    for _ in range(tag_count):
        at += _TAG_OFFSET_BYTES
        for _ in range(_PMTS_PER_TAG):
            at = _end_of_pmt(frame, at)
    return at


def _end_of_pmt(frame: memoryview, at: int, depth: int = 0) -> int:
    """Return where the PMT that starts at `at` ends."""
    if depth > MAX_DEPTH:
        raise IndexError("nested too deep")
    while frame[at] in (_PAIR, _DICT):  # a list is a chain of pairs
        at = _end_of_pmt(frame, at + 1, depth + 1)
    kind = frame[at]
    at += 1
    if kind == _SYMBOL:
        length = int.from_bytes(frame[at : at + 2])
        return at + 2 + length
    if kind in (_VECTOR, _TUPLE):
        count = int.from_bytes(frame[at : at + 4])
        at += 4
        for _ in range(count):
            at = _end_of_pmt(frame, at, depth + 1)
        return at
    if kind == _UNIFORM_VECTOR:
        item_type, count, padding = _UNIFORM_HEADER.unpack_from(frame, at)
        item_bytes = _UNIFORM_ITEM_BYTES[item_type & 0x7F]
        return int(at + _UNIFORM_HEADER.size + padding + count * item_bytes)
    return at + _FIXED_BYTES[kind]
