"""Runs the whole benchmark, and writes its tables into docs/benchmark.md and the README.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`. Each job's rows are saved in
build/benchmark, so a run that was stopped goes on with --resume.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sim_hardware.studies.tables import as_table

ROOT = Path(__file__).resolve().parents[1]
SAVED = ROOT / "build/benchmark"
PAGES = ("README.md", "docs/benchmark.md")
SEED = 1  # constants were tuned on 500 and 900, and tests use 0

# These measure decibels, so several may run at once. The others measure time, and run alone.
UNTIMED = (
    "soak", "entries", "benches", "sounding", "empty", "replay", "absence", "few", "logs", "drawn",
    "curves", "objectives", "exhaustive",
)  # fmt: skip
TIMED = (
    "frames", "capacity", "policies", "overhead",
    "saving", "offload", "walker", "tracking", "live", "solvers", "links", "demand", "faults",
    "tasks", "loop", "recovery", "stored", "wideband", "files", "measure", "pages", "starting",
)  # fmt: skip
AT_ONCE, SOAK_ESTIMATES = 2, 12_000
ENDS = (("first", 0), ("last", -1))
DATA = {
    "few": ("--channel", "factory.mat"),
    "curves": ("--channel", "factory.mat"),
    "objectives": ("--channel", "factory-wideband.mat"),
    "replay": ("--table", "nec-beams.npz"),
    "solvers.factory": ("--channel", "factory.mat"),
    "solvers.factory-wideband": ("--channel", "factory-wideband.mat"),
}


def measure(job, data):
    command = [sys.executable, "-m", "sim_hardware", "bench", "--json", f"--seed={SEED}"]
    command += [f"--only={job.partition('.')[0]}", f"--out={SAVED}"]
    if job == "soak":
        command[3:] = ["soak", "--json", f"--seed={SEED}", f"--estimates={SOAK_ESTIMATES}"]
    if job in DATA:
        if data is None:
            print(f"{job} needs --data, so its table stays as it is")
            return
        command += [DATA[job][0], str(data / DATA[job][1])]
    began, done = time.monotonic(), subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        print(f"{job} FAILED:\n{done.stderr[-2000:]}", flush=True)
        return
    (SAVED / f"{job}.json").write_text(done.stdout)
    print(f"{job} took {time.monotonic() - began:.0f} s", flush=True)


def saved_tables():
    tables = {}
    for path in sorted(SAVED.glob("*.json")):
        variant, found = "".join(path.suffixes[:-1]), json.loads(path.read_text())
        found = {"soak": soak_rows(found)} if path.stem == "soak" else found
        tables |= {name + variant: rows for name, rows in found.items()}
    for name in [name for name in tables if name.startswith(("solvers", "wideband"))]:
        tables[name] = by_case(tables[name])
    for row in tables.get("few", ()):
        del row["fits_s"]  # it does not run alone
    return tables


def soak_rows(report):
    return [
        {"daemon": name, "time_s": own["seconds"], "faults": own["faults"]}
        | {f"{when} memory_bytes": own["samples"][at]["resident_bytes"] for when, at in ENDS}
        | {"flat": "yes" if report["flat"] else "no"}
        for name, own in (("estimates", report), ("tracking", report["probing"]))
    ]


def by_case(rows):
    """Give each solver a column, of its median time and its gap to the best known latency."""
    cases = {}
    for row in rows:
        own = cases.setdefault(row["case"], {"case": row["case"], "draws": row["draws"]})
        own[row["solver"]] = f"{row['median_s'] * 1e3:.4g} ms, {row['over_best_known'] - 1:+.2%}"
    return list(cases.values())


def summary(tables):
    """Return the README's rows, and then those that the benchmark's page adds."""

    def row(table, **keys):
        return next(own for own in tables[table] if keys.items() <= own.items())

    def rounded(cell):
        time_ms, percent = map(float, re.findall(r"[\d.]+", cell))
        return f"{time_ms:.1f} ms, and {percent:.1f}% above"

    steered, random = (row("saving", surface=name) for name in ("steered", "random"))
    found, walk = row("few", case="room", readings=64), row("tracking", **{"m/s": 1.0})
    beams, solve = row("replay", readings=64), row("solvers", case="5, 5, 256, 1")
    turns, fixed = (
        row("offload", devices=3, way="turns"),
        row("offload", devices=3, way="the paper's fixed split"),
    )
    saving = random["steering saves (95% interval)"].split()[0]
    lines = [
        (
            "Three devices offload real tasks: the mean time of a task",
            f"{steered['mean_latency_s']:.2f} s, which is **{saving} sooner**",
            f"{random['mean_latency_s']:.2f} s if nobody steers the surface",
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
            "**Real measurements, replayed:** pick one of 1,891 beams from 64 readings: "
            "the power lost",
            f"{beams['irsd']:.1f} dB",
            f"{beams['coarse then fine']:.1f} dB for a coarse sweep and then a fine one",
        ),
        (
            "Compute a pattern for 5 devices: the time, and the latency above the best known",
            rounded(solve["fast"]),
            f"{rounded(solve['scipy'])} for SciPy",
        ),
        (
            "Three larger tasks at once, with the surface turned to each device in turn",
            f"{turns['mean_s']:.2f} s, or {turns['over the ideal']:.2f} times the ideal",
            f"{fixed['mean_s']:.2f} s for the paper's one pattern and fixed split",
        ),
        (
            "From an estimate to a confirmed decision",
            f"{row('loop')['median_s'] * 1e3:.1f} ms",
            f"{row('loop')['bare_median_s'] * 1e3:.1f} ms for the serial line alone",
        ),
    ]
    rows = [
        dict(zip(("What was measured", "irsd", "For comparison"), own, strict=True))
        for own in lines
    ]
    return {"headline": rows[:5], "summary": rows}


def write(tables):
    def replaced(found):
        if found[1] not in tables:
            print(f"the table {found[1]!r} was not measured, and stays as it is")
            return found[0]
        text = re.sub("-{4,}", "---", re.sub("  +", " ", as_table(tables[found[1]])))
        return f"<!-- table: {found[1]} -->\n\n{text}\n\n<!-- end -->"

    for page in (ROOT / name for name in PAGES):
        text = re.sub(
            r"(?s)<!-- table: (.*?) -->.*?<!-- end -->", replaced, page.read_text("utf-8")
        )
        page.write_text(text, "utf-8")
    for picture in SAVED.glob("*.png"):
        shutil.copy(picture, ROOT / "docs/img")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the outside data sets")
    parser.add_argument("--resume", action="store_true", help="keep the jobs that are saved")
    parser.add_argument("--only", nargs="*", help="run just these jobs")
    options = parser.parse_args()
    if not options.resume:
        shutil.rmtree(SAVED, ignore_errors=True)
    SAVED.mkdir(parents=True, exist_ok=True)
    timed = [*TIMED, *(job for job in DATA if "." in job)]
    for jobs, count in ((UNTIMED, AT_ONCE), (timed, 1)):
        wanted = [job for job in jobs if options.only is None or job in options.only]
        left = [job for job in wanted if not (SAVED / f"{job}.json").exists()]
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(lambda job: measure(job, options.data), left))
    tables = saved_tables()
    try:
        tables |= summary(tables)
    except KeyError as missing:
        print(f"the summary needs the table {missing}")
    write(tables)


if __name__ == "__main__":
    main()
