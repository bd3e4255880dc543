"""Large files, each read by a command in a process of its own: its time and its memory."""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import savemat

from irsd.cli.output.progress import with_progress
from irsd.wire.header import Json
from irsd_drivers import packing
from sim_hardware.world.scenario import Scenario, complex_normal

# Rows, elements, and distinct patterns.
LOGS = ((80_000, 256, 2000), (800_000, 256, 2000), (800_000, 256, 800_000), (11_000, 2560, 11_000))
CHUNK = 2000


def large_files(share: float) -> Iterator[Json]:
    with tempfile.TemporaryDirectory(prefix="irsd-") as folder:
        log, workspace = Path(folder, "log.csv"), Path(folder, "workspace.mat")
        for rows, elements, distinct in with_progress(
            LOGS if share == 1 else [(2000, 64, 500)], "logs", len(LOGS)
        ):
            _write_log(log, rows, elements, distinct)
            yield _run(f"a log of {rows} rows, {distinct} patterns of {elements}", "fit", log)
        arrays = Scenario.sized(3, 4, 256).draw(0)[0].arrays
        savemat(
            workspace,
            {"unrelated": np.zeros((round(20_000 * share), 5000)), **arrays},
            do_compression=True,
        )
        yield _run(f"a .mat with {800 * share:.0f} MB of something else", "solve", workspace)


def _write_log(path: Path, rows: int, elements: int, distinct: int) -> None:
    noise = np.random.default_rng(0)
    cascade = complex_normal(noise, (elements,)) / elements**0.5
    with path.open("w") as file:
        file.write("hex,power_dbm\n")
        for first in range(0, rows, CHUNK):
            count = min(CHUNK, distinct, rows - first)
            states = np.random.default_rng(first % distinct).integers(
                2, size=(count, elements), dtype=np.uint8
            )
            powers = 20 * np.log10(np.abs(1 + (1 - 2.0 * states) @ cascade)) + noise.normal(
                -60, 0.3, count
            )
            for row, power in zip(states, powers, strict=True):
                file.write(f"0x{packing.to_hex(row.tobytes(), 1)},{power:.1f}\n")


def _run(case: str, command: str, path: Path) -> Json:
    began, arguments = time.monotonic(), [sys.executable, "-m", "irsd", command, str(path)]
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak_kib = 0
    while process.poll() is None:  # getrusage would count this process too, as it forked
        with contextlib.suppress(OSError):
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak_kib = int(found[1]) if found else peak_kib
        time.sleep(0.02)
    return {
        "case": case,
        "file_bytes": path.stat().st_size,
        "status": process.returncode,
        "time_s": time.monotonic() - began,
        "peak_bytes": peak_kib * 1024,
    }
