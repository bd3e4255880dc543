"""The functions that the benchmark offloads. A worker imports this, so it imports little."""

import contextlib
import os
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from irsd.offload.workload import Slowed

DETECT_S = 0.005  # of a small detector on a server's GPU


def checksum(item: bytes) -> int:
    return zlib.crc32(item)


def detect(frame: bytes) -> int:
    """Stands for a model on a GPU, which takes time but none of the cores that are being timed."""
    time.sleep(DETECT_S)
    return checksum(frame)


def fallible(item: bytes) -> int:
    """The checksum, unless a file in the current folder says how to fail."""
    with contextlib.suppress(FileNotFoundError):
        match Path("fault").read_text("utf-8"):
            case "raises":
                raise ArithmeticError("it is broken")
            case "hangs":
                time.sleep(1e6)
            case "worker dies":
                os._exit(1)
    return checksum(item)


class Taking(Slowed):
    """A function on a device that takes so long for each item, whatever else this machine does."""

    def __init__(self, seconds: float, function: Callable[[Any], Any]) -> None:
        super().__init__(function, 1)
        self._seconds = seconds

    def __call__(self, item: Any) -> Any:
        ends_at = time.perf_counter() + self._seconds
        result = self.function(item)
        time.sleep(max(ends_at - time.perf_counter(), 0))
        return result


def name_of(function: Callable[..., object]) -> str:
    """Return its MODULE:NAME."""
    return f"{function.__module__}:{function.__name__}"
