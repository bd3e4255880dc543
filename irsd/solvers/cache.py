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
# Constants of these files are compiled in.
MODEL_SOURCES = [
    SOURCES.parents[1] / "model" / name for name in ("cell.py", "latency.py", "objectives.py")
]


def find_folder() -> Path | None:
    """Return the first cache folder that can be written to, in the order that Numba would try."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    bases = [os.environ.get("NUMBA_CACHE_DIR"), SOURCES / "__pycache__", f"{user_cache}/numba"]
    # Installs and machines that share a home must not undo each other's work.
    install = f"{SOURCES}{sys.version}{_cpu_features()}"
    name = "irsd-" + hashlib.sha256(install.encode()).hexdigest()[:16]
    for base in bases:
        if not base:
            continue
        folder = Path(base) / name
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def is_whole(folder: Path) -> bool:
    """Tell whether the folder holds undamaged code that was compiled from the present sources."""
    try:
        return (folder / "seal").read_bytes() == _checksum(folder)
    except OSError:
        return False


@contextlib.contextmanager
def building(folder: Path) -> Iterator[None]:
    """Lock the folder while the caller compiles into it, and seal it afterwards.

    Unless it is whole, it is emptied first.
    """
    with (folder / "lock").open("a") as lock:
        system.lock(lock, wait=True)
        if not is_whole(folder):
            shutil.rmtree(folder / "code", ignore_errors=True)
        yield
        if not is_whole(folder):
            (folder / "seal").write_bytes(_checksum(folder))


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256(_build_inputs())
    for path in sorted((folder / "code").rglob("*.nb?")):
        digest.update(path.read_bytes())
    return digest.hexdigest().encode()


@cache
def _build_inputs() -> bytes:
    """Return all that the compiled code depends on: library versions and sources."""
    # Numba compiles again if the entry's file was so much as touched.
    stamp = f"{version('numba')} {version('numpy')} {(SOURCES / 'entry.py').stat().st_mtime}"
    sources = [*sorted(SOURCES.glob("*.py")), *MODEL_SOURCES]
    return stamp.encode() + b"".join(path.read_bytes() for path in sources)


def _cpu_features() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine()
