"""Turns items and results into bytes and back, as MessagePack. Nothing is pickled.

Types are matched exactly. A subclass would arrive as its base class, and a function could then
give another result on the server than on the device.
"""

import copy
import functools
import operator
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import msgpack

from irsd.errors import BadInput
from irsd.offload.limits import MAX_ITEM_BYTES, MAX_PAYLOAD_BYTES

ALLOWED = "bytes, NumPy arrays, tuples, or what JSON holds"

# The first byte of each of MessagePack's headers for bytes, and that header's length.
_BYTES_HEADERS = {0xC4: 2, 0xC5: 3, 0xC6: 5}
_LENGTH_BYTES = 4
_IMMUTABLE = frozenset({bytes, str, int, float, bool, type(None)})


class _Extension(IntEnum):
    """The types that MessagePack lacks."""

    TUPLE = 1
    LONG_INTEGER = 2
    ARRAY = 3
    NUMPY_SCALAR = 4


def encoder() -> Callable[[object], bytes]:
    """Return a function like `encode`, which is quicker for many values. It is for one thread."""
    packer = msgpack.Packer(default=_extend, strict_types=True, unicode_errors="surrogatepass")
    return packer.pack


def encode(value: object) -> bytes:
    """Return a value as bytes, or raise ValueError with what cannot be sent."""
    try:
        return encoder()(value)
    except BufferError as error:  # a memoryview with gaps
        raise BadInput(str(error)) from error


def decode(payload: bytes | bytearray) -> Any:
    """Return a new copy of the value that was encoded, or raise ValueError or TypeError."""
    return msgpack.unpackb(
        payload, ext_hook=_restore, strict_map_key=False, unicode_errors="surrogatepass"
    )


def snapshot(result: Any) -> Any:
    """Return a device's result as the server's would arrive: as a copy, with buffers as `bytes`.

    A function may write its next result into the same array. What cannot be sent stays as it is.
    """
    kind = type(result)
    if kind in _IMMUTABLE:
        return result
    if kind in (bytearray, memoryview):
        return bytes(result)
    if kind.__module__ == "numpy":
        return copy.copy(result)  # several times quicker than the way below
    try:
        return decode(encode(result))
    except (ValueError, TypeError):
        return result


def content_size(payloads: list[bytes]) -> int:
    """Return the size of encoded values. Bytes count as their own length, with no header."""
    first_bytes = bytes(map(operator.itemgetter(0), payloads))
    headers = sum(first_bytes.count(kind) * size for kind, size in _BYTES_HEADERS.items())
    return sum(map(len, payloads)) - headers


def is_within_limit(payload: bytes) -> bool:
    """Tell whether an item or a result may be sent. An array's header does not count."""
    if payload[0] in _BYTES_HEADERS:
        return len(payload) - _BYTES_HEADERS[payload[0]] <= MAX_ITEM_BYTES
    return len(payload) <= MAX_PAYLOAD_BYTES


def _extend(value: Any) -> msgpack.ExtType:
    kind = type(value)
    if kind is tuple:
        return msgpack.ExtType(_Extension.TUPLE, encode(list(value)))
    if kind is int:
        return msgpack.ExtType(_Extension.LONG_INTEGER, hex(value).encode())

    import numpy as np  # late, so that a worker whose function needs none starts sooner

    is_scalar = isinstance(value, np.generic)
    if not (is_scalar or kind in (np.ndarray, np.memmap)):
        raise BadInput(f"the type {kind.__name__} cannot be sent, only {ALLOWED}")
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise BadInput("an array of Python objects cannot be sent: give it a numeric dtype")
    extension = _Extension.NUMPY_SCALAR if is_scalar else _Extension.ARRAY
    return msgpack.ExtType(extension, _array_header(array.dtype, array.shape) + array.tobytes())


@functools.lru_cache(maxsize=64)
def _array_header(dtype: Any, shape: tuple[int, ...]) -> bytes:
    """Return an array's dtype and shape, after their length. Most items repeat the last one's."""
    import numpy as np

    fields = encode([np.lib.format.dtype_to_descr(dtype), list(shape)])
    return len(fields).to_bytes(_LENGTH_BYTES) + fields


@functools.lru_cache(maxsize=64)
def _read_array_header(fields: bytes) -> tuple[Any, tuple[int, ...]]:
    import numpy as np

    description, shape = decode(fields)
    return np.lib.format.descr_to_dtype(description), tuple(shape)


def _restore(extension: int, data: bytes) -> object:
    if extension == _Extension.TUPLE:
        return tuple(decode(data))
    if extension == _Extension.LONG_INTEGER:
        return int(data, 16)

    import numpy as np

    start = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])
    dtype, shape = _read_array_header(data[_LENGTH_BYTES:start])
    # `frombuffer` refuses a dtype of objects, and a bytearray makes the array writable.
    array = np.frombuffer(bytearray(memoryview(data)[start:]), dtype).reshape(shape)
    return array[()] if extension == _Extension.NUMPY_SCALAR else array
