"""A camera that is played from files, for `irsd offload --frames`."""

import glob
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from irsd.errors import BadInput
from irsd.offload.limits import MAX_ITEM_BYTES

T = TypeVar("T")


def frame_files(patterns: Iterable[str]) -> list[Path]:
    """Return the files of some folders or globs, each once, with 2.jpg before 10.jpg."""
    files = {path for pattern in patterns for path in _matching(pattern)}
    return sorted(files, key=_natural_order)


def _matching(pattern: str) -> list[Path]:
    given = Path(pattern).expanduser()
    if given.is_dir():
        found = [path for path in given.iterdir() if not path.name.startswith(".")]
    elif given.is_file():
        found = [given]
    else:
        found = [Path(name) for name in glob.glob(str(given), recursive=True)]  # noqa: PTH207
    files = [path for path in found if path.is_file()]
    if not files:
        raise BadInput(f"--frames {pattern!r} matches no file")
    for path in files:
        if path.stat().st_size > MAX_ITEM_BYTES:
            raise BadInput(f"{path} is past the limit of {MAX_ITEM_BYTES >> 20} MiB for a frame")
    return files


def paced(frames: Iterable[T], fps: float) -> Iterator[T]:
    """Yield so many frames a second. After a hold-up it goes on, and does not catch up."""
    due_at = time.monotonic()
    for frame in frames:
        now = time.monotonic()
        if now > due_at + 1 / fps:
            due_at = now
        time.sleep(max(due_at - now, 0))
        yield frame
        due_at += 1 / fps


def _natural_order(path: Path) -> list[str | int]:
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
