"""Where the compiled solver is kept, and whether it is whole. Importing this needs no Numba.

Numba trusts its cache, and crashes on a damaged one. So a finished cache is sealed with a
checksum of its files and of all that they were compiled from.
"""

import contextlib
import hashlib
import os
import platform
import shutil
import sys
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path

from irsd import system

SOURCES = Path(__file__).parent / "fast"
# Constants of these are compiled in.
MODEL = [SOURCES.parents[1] / "model" / name for name in ("latency.py", "objectives.py")]


def find_folder() -> Path | None:
    """Return the first folder that can be written to, in the order that Numba would try."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    bases = [os.environ.get("NUMBA_CACHE_DIR"), SOURCES / "__pycache__", f"{user_cache}/numba"]
    # Installs and machines that share a home must not undo each other's work.
    name = "irsd-" + hashlib.sha256(f"{SOURCES}{sys.version}{_cpu()}".encode()).hexdigest()[:16]
    for base in filter(None, bases):
        with contextlib.suppress(OSError):
            (folder := Path(base) / name).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def is_whole(folder: Path) -> bool:
    try:
        return (folder / "seal").read_bytes() == _checksum(folder)
    except OSError:
        return False


@contextlib.contextmanager
def building(folder: Path) -> Iterator[None]:
    """Let one process at a time fill the folder, from empty unless it is whole."""
    with (folder / "lock").open("a") as lock:
        system.lock(lock, wait=True)
        if not is_whole(folder):
            shutil.rmtree(folder / "code", ignore_errors=True)
        yield
        if not is_whole(folder):
            (folder / "seal").write_bytes(_checksum(folder))


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256(_origin())
    for path in sorted((folder / "code").rglob("*.nb?")):
        digest.update(path.read_bytes())
    return digest.hexdigest().encode()


@cache
def _origin() -> bytes:
    # Numba compiles again if the entry's file was so much as touched.
    stamp = f"{version('numba')} {version('numpy')} {(SOURCES / 'entry.py').stat().st_mtime}"
    return stamp.encode() + b"".join(map(Path.read_bytes, [*sorted(SOURCES.glob("*.py")), *MODEL]))


def _cpu() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine()
