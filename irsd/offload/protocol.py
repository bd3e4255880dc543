"""What a device and the edge server say to each other: a line of JSON, and then bytes.

The device says                         The server answers
hello  who it is, twice a second        welcome, or refused; to anything else from a stranger, who
ask    what it has left to send         leave, when it may send; steering, on the surface's part
chunk  a piece of an item               got; for a whole item, later, result or failed
done   a task's latency                 noted
bye
"""

from irsd.errors import BadInput
from irsd.model.values import integer, number
from irsd.wire.header import Json, check_version, decode_header, encode

MAX_ITEM_BYTES = 16 * 2**20  # and of a result
MAX_TASK_ITEMS, MAX_TASK_BYTES = 100_000, 2**30
MAX_DEVICES = 64
MAX_QUEUED_BYTES = 256 * 2**20  # that wait at the server
MAX_CHUNK_BYTES, MAX_HEADER_BYTES = 2**20, 4096

HELLO_EVERY_S = 0.5


def pack(kind: str, payload: bytes | memoryview = b"", /, **header: object) -> bytes:
    """One frame, since each costs a device's busy interpreter a turn."""
    return b"\n".join([encode(kind, header), payload])


def unpack(frame: bytes) -> tuple[Json, bytes]:
    if (end := frame.find(b"\n", 0, MAX_HEADER_BYTES)) < 0:
        raise BadInput("this is no message of irsd's offloading")
    check_version(header := decode_header(frame[:end]))
    return header, frame[end + 1 :]


def whole(header: Json, key: str, most: int = 2**53) -> int:
    return integer(key, header.get(key), 0, most)


def real(header: Json, key: str) -> float:
    return number(key, header.get(key), 0, 1e15)


def perhaps(header: Json, key: str) -> float | None:
    return None if header.get(key) is None else real(header, key)
