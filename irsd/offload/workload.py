"""The built-in workload, and a way to emulate a slow device."""

import hashlib
import random
import time
from collections.abc import Callable
from typing import Any

BUILT_IN = f"{__name__}:digest"

# A usual task: 8 Mbit, as of two seconds of a camera's frames.
ITEMS = 60
ITEM_BYTES = 16_000

# Makes such an item 1 to 3 ms of a server's core.
BYTES_A_ROUND = 2


def digest(item: bytes) -> bytes:
    """Stretch an item into a key. That is real work, and it grows with the item's size."""
    return hashlib.pbkdf2_hmac("sha256", item, b"irsd", len(item) // BYTES_A_ROUND + 1)


def drawn_items(count: int, size: int, seed: int) -> list[bytes]:
    """Return so many items of random bytes."""
    generator = random.Random(seed)
    return [generator.randbytes(size) for _ in range(count)]


class Slowed:
    """A function as a device would run it that is `factor` times slower. It sleeps for the rest.

    It counts as the very same function, since it cannot change a result.
    """

    def __init__(self, function: Callable[[Any], Any], factor: float) -> None:
        self.function = function
        self._factor = factor
        self._least_s: dict[int, float] = {}  # of the built-in workload, by the item's size

    def __call__(self, item: Any) -> Any:
        began = time.perf_counter()
        result = self.function(item)
        took_s = time.perf_counter() - began
        if self.function is digest:
            # Its time depends on the size alone, so anything more was this machine's other work.
            took_s = min(took_s, self._least_s.get(len(item), took_s))
            self._least_s[len(item)] = took_s
        time.sleep(max(began + self._factor * took_s - time.perf_counter(), 0))
        return result
