"""The built-in workload, and finding a user's function by its name."""

import functools
import hashlib
import importlib
import inspect
import random
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from irsd.errors import BadInput
from irsd.model.values import quoted

BUILT_IN = f"{__name__}:digest"
ITEMS, ITEM_BYTES = 60, 16_000  # 8 Mbit, as of two seconds of a camera's frames
BYTES_A_ROUND = 2  # which makes such an item 1 to 3 ms of a server's core


def digest(item: bytes) -> bytes:
    """Stretch an item into a key. That is real work, and it grows with the item's size."""
    return hashlib.pbkdf2_hmac("sha256", item, b"irsd", len(item) // BYTES_A_ROUND + 1)


def drawn_items(count: int, size: int, seed: int) -> list[bytes]:
    generator = random.Random(seed)
    return [generator.randbytes(size) for _ in range(count)]


def slowed(function: Callable[[bytes], bytes], factor: float) -> Callable[[bytes], bytes]:
    """Emulate a device that is so many times slower: it computes, and sleeps for the rest."""
    least_s: dict[int, float] = {}

    @functools.wraps(function)
    def slower(item: bytes) -> bytes:
        began, used_s = time.perf_counter(), time.thread_time()
        result = function(item)
        used_s = time.thread_time() - used_s
        if function is digest:  # what else this machine does must not slow the emulated one
            used_s = least_s[len(item)] = min(least_s.get(len(item), used_s), used_s)
        time.sleep(max(began + factor * used_s - time.perf_counter(), 0))
        return result

    return function if factor == 1 else slower


def is_built_in(function: Callable[..., object]) -> bool:
    return inspect.unwrap(function) is digest


def load(name: str) -> Callable[..., Any]:
    """Import MODULE:NAME, as the user has asked. The module may be in the current folder."""
    module, _, path = name.partition(":")
    if not (module and path):
        raise BadInput(f"{quoted(name)} is not MODULE:NAME, such as my_code:detect")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        found = functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except Exception as error:  # whatever the user's module raises
        hint = ". Leave .py out of the module's name" * module.endswith(".py")
        raise BadInput(f"cannot load {quoted(name)}: {error!r}{hint}") from error
    if not callable(found):
        raise BadInput(f"{quoted(name)} is no function")
    return found
