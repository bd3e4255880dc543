"""Encodes the user's items as they are taken, and refuses those that cannot be offloaded.

Both sides compute on a decoded copy. So they get the very same input, also from a camera that
writes its next frame into the same array.
"""

import itertools
from collections.abc import Iterable

from irsd.errors import BadInput
from irsd.offload import values
from irsd.offload.limits import MAX_ITEM_BYTES, MAX_TASK_BYTES, MAX_TASK_ITEMS

# A task's size is checked after so many items, which keeps the loop over them in C.
CHECK_EVERY = 32


def encode_item(index: int, item: object) -> bytes:
    """Return one item of a stream as bytes, or raise BadInput."""
    try:
        payload = values.encode(item)
    except ValueError as error:
        raise BadInput(f"item {index}: {error}") from error
    _check_size(index, payload)
    return payload


def encode_task(items: Iterable[object]) -> list[bytes]:
    """Return all items of a task as bytes, or raise BadInput as soon as it is past a limit."""
    encoded = map(values.encoder(), items)
    payloads: list[bytes] = []
    size = 0
    while group := list(itertools.islice(encoded, CHECK_EVERY)):
        group_size = sum(map(len, group))
        if group_size > MAX_ITEM_BYTES:
            for index, payload in enumerate(group, len(payloads)):
                _check_size(index, payload)
        payloads += group
        size += group_size
        is_too_large = size > MAX_TASK_BYTES and values.content_size(payloads) > MAX_TASK_BYTES
        if is_too_large or len(payloads) > MAX_TASK_ITEMS:
            limit = f"{MAX_TASK_ITEMS} items and {MAX_TASK_BYTES >> 20} MiB"
            raise BadInput(f"the task is past the limit of {limit}")
    return payloads


def _check_size(index: int, payload: bytes) -> None:
    if not values.is_within_limit(payload):
        limit = f"{MAX_ITEM_BYTES >> 20} MiB"
        raise BadInput(
            f"item {index} has {values.content_size([payload])} bytes, past the limit of {limit}"
        )
