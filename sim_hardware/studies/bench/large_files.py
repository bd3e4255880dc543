"""The time and the peak memory that `irsd fit` and `irsd solve` take for large files."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import savemat

from irsd.cli.output.progress import with_progress
from irsd.wire.header import Json
from irsd_drivers import packing
from sim_hardware.world.scenario import Scenario, complex_normal


class LogSize(NamedTuple):
    """The size of a log of patterns and their powers."""

    rows: int
    elements: int
    patterns: int  # that are distinct


LOGS = (
    LogSize(80_000, 256, 2000),
    LogSize(800_000, 256, 2000),
    LogSize(800_000, 256, 800_000),
    LogSize(11_000, 2560, 11_000),
)
QUICK_LOGS = (LogSize(2000, 64, 500),)
CHUNK_ROWS = 2000  # that are drawn at once
SAMPLE_EVERY_S = 0.02  # of a command's memory


def large_files(share: float) -> Iterator[Json]:
    """Yield a row for each file. With a `share` under 1, the files are small."""
    logs = LOGS if share == 1 else QUICK_LOGS
    with tempfile.TemporaryDirectory(prefix="irsd-") as folder:
        log = Path(folder, "log.csv")
        for size in with_progress(logs, "logs", len(logs)):
            _write_log(log, size)
            case = f"a log of {size.rows} rows, {size.patterns} patterns of {size.elements}"
            yield measure_command(case, "fit", log)

        workspace = Path(folder, "workspace.mat")
        channel, _ = Scenario.sized(3, 4, 256).draw(0)
        unrelated = np.zeros((round(20_000 * share), 5000))
        savemat(workspace, {"unrelated": unrelated, **channel.arrays}, do_compression=True)
        del unrelated
        case = f"a .mat with {800 * share:.0f} MB of something else"
        yield measure_command(case, "solve", workspace)


def _write_log(path: Path, size: LogSize) -> None:
    """Write random 1-bit patterns, and their powers on a Rayleigh link with 0.3 dB of noise."""
    generator = np.random.default_rng(0)
    cascade = complex_normal(generator, (size.elements,)) / size.elements**0.5
    with path.open("w") as file:
        file.write("hex,power_dbm\n")
        for first in range(0, size.rows, CHUNK_ROWS):
            count = min(CHUNK_ROWS, size.patterns, size.rows - first)
            # The seed comes round again, so that patterns repeat.
            patterns = np.random.default_rng(first % size.patterns).integers(
                2, size=(count, size.elements), dtype=np.uint8
            )
            gains_db = 20 * np.log10(np.abs(1 + (1 - 2.0 * patterns) @ cascade))
            powers_dbm = gains_db + generator.normal(-60, 0.3, count)
            for states, power_dbm in zip(patterns, powers_dbm, strict=True):
                file.write(f"0x{packing.to_hex(states.tobytes(), 1)},{power_dbm:.1f}\n")


def measure_command(case: str, command: str, path: Path) -> Json:
    """Run `irsd COMMAND PATH`, and return its row. Raise OSError if it fails."""
    arguments = [sys.executable, "-m", "irsd", command, str(path)]
    peak_kib = 0
    began = time.monotonic()
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        while process.poll() is None:
            peak_kib = _peak_kib(process.pid) or peak_kib
            time.sleep(SAMPLE_EVERY_S)
    finally:
        process.kill()  # if the study is stopped
        process.wait()
    if process.returncode:
        raise OSError(f"irsd {command} ended with status {process.returncode} on {case}")
    return {
        "case": case,
        "file_bytes": path.stat().st_size,
        "status": process.returncode,
        "time_s": time.monotonic() - began,
        "peak_bytes": peak_kib * 1024,
    }


def _peak_kib(pid: int) -> int | None:
    """Return a process's peak memory so far, or None if it has ended.

    getrusage would count this process too, since the command was forked from it.
    """
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return None
    found = re.search(r"VmHWM:\s*(\d+)", status)
    return int(found[1]) if found else None
