"""Runs the whole benchmark, and writes its tables into docs/benchmark.md and the README.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`. Each job's rows are saved in
build/benchmark, so a run that was stopped goes on with --resume. A job that fails or is stopped
saves nothing, and the run ends with a status other than 0.
"""

import argparse
import json
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from irsd.cli.program import FAILED, INTERRUPTED
from sim_hardware.studies.bench.parts import PARTS, DataFile
from sim_hardware.studies.tables import as_table

ROOT = Path(__file__).resolve().parents[1]
SAVED = ROOT / "build/benchmark"
PAGES = ("README.md", "docs/benchmark.md")
IRSD_SIM = (sys.executable, "-m", "sim_hardware")

SEED = 1  # constants were tuned on 500 and 900, and tests use 0
SOAK_ESTIMATES = 12_000
# So many jobs that measure no time run at once.
UNTIMED_AT_ONCE = 2
# How often running jobs are checked on.
POLL_S = 0.2
# So much of the end of a failed job's standard error is shown.
ERROR_CHARACTERS = 2000
# The README shows the first rows of the summary.
HEADLINE_ROWS = 5


# Running the jobs


class Job(NamedTuple):
    """One call of `irsd-sim`. A name such as "solvers.factory" is a part on a further data set."""

    name: str
    arguments: list[str]
    timed: bool
    data: DataFile | None = None

    @property
    def saved_path(self):
        return SAVED / f"{self.name}.json"


def all_jobs():
    """Return the soak, and a job for each part of the benchmark and each of its data sets."""
    jobs = [Job("soak", ["soak", f"--estimates={SOAK_ESTIMATES}"], timed=False)]
    for part in PARTS:
        arguments = ["bench", f"--only={part.name}", f"--out={SAVED}"]
        jobs.append(Job(part.name, arguments, part.timed, part.data))
        for data in part.also_on:
            jobs.append(Job(f"{part.name}.{Path(data.name).stem}", arguments, part.timed, data))
    return jobs


def parse_result(text):
    """Return the result that a job printed, or None if it is empty or was cut short."""
    try:
        return json.loads(text) or None
    except ValueError:
        return None


def saved_result(job):
    """Return the job's saved result, or None if there is no whole one."""
    if not job.saved_path.exists():
        return None
    return parse_result(job.saved_path.read_bytes())


class RunningJob:
    """A job's process. Its output goes to temporary files, and is saved only if all went well."""

    def __init__(self, job, data_folder):
        command = [*IRSD_SIM, *job.arguments, "--json", f"--seed={SEED}"]
        if job.data is not None:
            command += [job.data.option, str(data_folder / job.data.name)]
        self.job = job
        self._began = time.monotonic()
        self._stdout = tempfile.TemporaryFile()  # noqa: SIM115  `finish` closes both
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(command, stdout=self._stdout, stderr=self._stderr)

    def finish(self):
        """Save the result of a process that has ended. Return whether it gave one."""
        output = read_and_close(self._stdout)
        errors = read_and_close(self._stderr).decode(errors="replace")
        status = self.process.returncode
        if status != 0 or parse_result(output) is None:
            cause = f"status {status}" if status else "no result"
            print(f"{self.job.name} FAILED with {cause}:\n{errors[-ERROR_CHARACTERS:]}", flush=True)
            return False
        self.job.saved_path.write_bytes(output)
        print(f"{self.job.name} took {time.monotonic() - self._began:.0f} s", flush=True)
        return True


def read_and_close(file):
    with file:
        file.seek(0)
        return file.read()


def run_jobs(jobs, at_once, data_folder):
    """Run the jobs, so many at once, and return the names of those that failed."""
    waiting = deque(jobs)
    running = []
    failed = []
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                running.append(RunningJob(waiting.popleft(), data_folder))
            time.sleep(POLL_S)
            for started in list(running):
                if started.process.poll() is None:
                    continue
                running.remove(started)
                if not started.finish():
                    failed.append(started.job.name)
    finally:
        # Any that are left would disturb the timing of the next run.
        for started in running:
            started.process.terminate()
        for started in running:
            started.process.wait()
    return failed


def jobs_to_run(only, data_folder):
    """Return the jobs that are asked for, have no saved result, and have their data."""
    jobs = []
    for job in all_jobs():
        if only is not None and job.name not in only:
            continue
        if saved_result(job) is not None:
            continue
        if job.data is not None and data_folder is None:
            print(f"{job.name} needs --data, so its table stays as it is")
            continue
        jobs.append(job)
    return jobs


# From saved results to tables


def saved_tables():
    """Return the rows of each saved table by its name, laid out as the pages show them."""
    tables = {}
    for job in all_jobs():
        result = saved_result(job)
        if result is None:
            continue
        if job.name == "soak":
            result = {"soak": soak_rows(result)}
        _, dot, data_set = job.name.partition(".")
        for name, rows in result.items():
            tables[name + dot + data_set] = rows

    for name, rows in tables.items():
        if name.startswith(("solvers", "wideband")):
            tables[name] = by_case(rows)
    for row in tables.get("few", ()):
        del row["fits_s"]  # the part shares the machine, so its times mean little
    return tables


def soak_rows(report):
    """Return a row for each of the soak's two daemons."""
    return [
        {
            "daemon": name,
            "time_s": daemon["seconds"],
            "faults": daemon["faults"],
            "first memory_bytes": daemon["samples"][0]["resident_bytes"],
            "last memory_bytes": daemon["samples"][-1]["resident_bytes"],
            "flat": "yes" if report["flat"] else "no",
        }
        for name, daemon in (("estimates", report), ("tracking", report["probing"]))
    ]


def by_case(rows):
    """Give each solver a column, of its median time and its gap to the best known latency."""
    cases = {}
    for row in rows:
        case = cases.setdefault(row["case"], {"case": row["case"], "draws": row["draws"]})
        case[row["solver"]] = f"{row['median_s'] * 1e3:.4g} ms, {row['over_best_known'] - 1:+.2%}"
    return list(cases.values())


def real_stack_figures():
    """Return one phone's cells of the table of a real LTE stack, which no job can measure."""
    page = (ROOT / "docs/benchmark.md").read_text("utf-8")
    line = re.search(r"(?s)### A real LTE stack.*?\n\| 1 \|(.*?)\|\n", page)[1]
    _, steered, unsteered, saving = map(str.strip, line.split("|"))
    return steered, unsteered, saving.split()[0]


def summary(tables):
    """Return the tables "headline", for the README, and "summary", for the benchmark's page."""

    def row(table, **cells):
        """Return the table's first row that has these cells."""
        return next(found for found in tables[table] if cells.items() <= found.items())

    def rounded(cell):
        """Put a cell of `by_case` into words."""
        time_ms, percent = map(float, re.findall(r"[\d.]+", cell))
        return f"{time_ms:.2g} ms, and {percent:.1f}% above"

    cameras = row("frames", cameras="free", way="irsd", surface="auto")
    bare = row("frames", cameras="free", way="bare ZeroMQ", surface="random")
    steered = row("saving", surface="steered")
    unsteered = row("saving", surface="random")
    saving = unsteered["steering saves (95% interval)"].split()[0]
    found = row("few", case="room", readings=64)
    walk = row("tracking", **{"m/s": 1.0})
    beams = row("replay", readings=64)
    solve = row("solvers", case="5, 5, 256, 1")
    turns = row("offload", devices=3, way="turns")
    fixed = row("offload", devices=3, way="the paper's fixed split")
    loop = row("loop")
    lte_steered, lte_unsteered, lte_saving = real_stack_figures()

    # What was measured, irsd's figure, and the figure for comparison.
    lines = [
        (
            "Three cameras at 7 frames a second: the frames that meet a deadline of 200 ms",
            f"**{cameras['on time']}**",
            f"{bare['on time']} for bare ZeroMQ if nobody steers the surface",
        ),
        (
            "One phone offloads tasks over **a real LTE stack**: the mean time of a task",
            f"{lte_steered}, which is **{lte_saving} sooner**",
            f"{lte_unsteered} if nobody steers the surface",
        ),
        (
            "Find a device from 64 noisy power readings: the power lost against the best pattern",
            f"{found['irsd']:.1f} dB",
            f"{found['refined sweep']:.1f} dB for a beam sweep with refinement",
        ),
        (
            "Follow a device that walks at 1 m/s: the power lost",
            f"{walk['irsd']:.1f} dB",
            f"{walk['conical scan']:.1f} dB for a conical scan; "
            f"{walk['held']:.0f} dB for a fixed pattern",
        ),
        (
            "Compute a pattern for 5 devices: the time, and the latency above the best known",
            rounded(solve["fast"]),
            f"{rounded(solve['scipy'])} for SciPy",
        ),
        (
            "Three devices offload real tasks: the mean time of a task",
            f"{steered['mean_latency_s']:.2f} s, which is **{saving} sooner**",
            f"{unsteered['mean_latency_s']:.2f} s if nobody steers the surface",
        ),
        (
            "**Real measurements, replayed:** pick one of 1,891 beams from 64 readings: "
            "the power lost",
            f"{beams['irsd']:.1f} dB",
            f"{beams['coarse then fine']:.1f} dB for a coarse sweep and then a fine one",
        ),
        (
            "Three larger tasks at once, with the surface turned to each device in turn",
            f"{turns['mean_s']:.2f} s, or {turns['over the ideal']:.2f} times the ideal",
            f"{fixed['mean_s']:.2f} s for the paper's one pattern and fixed split",
        ),
        (
            "From an estimate to a confirmed decision",
            f"{loop['median_s'] * 1e3:.1f} ms",
            f"{loop['bare_median_s'] * 1e3:.1f} ms for the serial line alone",
        ),
    ]
    columns = ("What was measured", "irsd", "For comparison")
    rows = [dict(zip(columns, line, strict=True)) for line in lines]
    return {"headline": rows[:HEADLINE_ROWS], "summary": rows}


def write_pages(tables):
    """Put the tables between their marks in the pages, and copy the plots to the docs."""

    def replaced(match):
        name = match[1]
        if name not in tables:
            print(f"the table {name!r} was not measured, and stays as it is")
            return match[0]
        # Without its padding, a table's diff shows only the rows that changed.
        text = re.sub("  +", " ", as_table(tables[name]))
        text = re.sub("-{4,}", "---", text)
        return f"<!-- table: {name} -->\n\n{text}\n\n<!-- end -->"

    for name in PAGES:
        page = ROOT / name
        text = re.sub(
            r"(?s)<!-- table: (.*?) -->.*?<!-- end -->", replaced, page.read_text("utf-8")
        )
        page.write_text(text, "utf-8")
    for picture in SAVED.glob("*.png"):
        shutil.copy(picture, ROOT / "docs/img")


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the outside data sets")
    parser.add_argument("--resume", action="store_true", help="keep the jobs that are saved")
    names = [job.name for job in all_jobs()]
    parser.add_argument(
        "--only", nargs="*", choices=names, metavar="JOB", help="run just these jobs"
    )
    return parser.parse_args()


def main():
    """Return the exit status."""
    options = parse_options()
    if not options.resume:
        shutil.rmtree(SAVED, ignore_errors=True)
    SAVED.mkdir(parents=True, exist_ok=True)

    jobs = jobs_to_run(options.only, options.data)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as Ctrl-C
    try:
        failed = run_jobs([job for job in jobs if not job.timed], UNTIMED_AT_ONCE, options.data)
        failed += run_jobs([job for job in jobs if job.timed], 1, options.data)
    except KeyboardInterrupt:
        print("Stopped. Go on with --resume.")
        return INTERRUPTED

    tables = saved_tables()
    try:
        tables |= summary(tables)
    except KeyError as missing:
        print(f"the summary needs the table {missing}")
    write_pages(tables)
    if failed:
        print(f"FAILED: {', '.join(failed)}. Run them again with --resume.")
        return FAILED
    return 0


if __name__ == "__main__":
    sys.exit(main())
