"""`irsd-sim bench`: runs its parts, and lays their rows out as tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from irsd import Cell, Channel
from irsd.wire.header import Json
from irsd.wire.inbound import Estimate
from sim_hardware.studies.bench import (
    clients,
    demand,
    empty_room,
    links,
    logs,
    real_links,
    replay,
    solvers,
    starting,
    stored,
    tracking,
    wideband,
    worse_benches,
)
from sim_hardware.studies.bench.few_readings import few_readings
from sim_hardware.studies.bench.large_files import large_files
from sim_hardware.studies.bench.loop import time_loop
from sim_hardware.studies.bench.offload import batches, faults, frames, overhead
from sim_hardware.studies.bench.recovery import recovery_times
from sim_hardware.studies.bench.sounding import sounding_targets
from sim_hardware.studies.bench.sounding_curves import gain_against_readings
from sim_hardware.studies.parallel import Workers, workers

# Boards, and the pause before each estimate, in which the processor goes to sleep.
LOOPS = ((1, 0.0), (1, 0.02), (4, 0.0), (4, 0.02))


@dataclass(frozen=True)
class Settings:
    """`share` scales the number of draws. `file` is a name with its realisations."""

    parts: Sequence[str]
    share: float
    max_elements: int
    file: tuple[str, Sequence[Estimate]] | None
    out: Path | None
    seed: int
    table: Path | None = None

    def count(self, full: int) -> int:
        return max(round(self.share * full), 1)


def run_bench(settings: Settings) -> Iterator[tuple[str, list[Json]]]:
    with workers() as pool:
        if "solvers" in settings.parts:
            cases = _cases(settings)
            yield "solvers", [row for case in cases for row in solvers.compare(case, pool)]
        if "exhaustive" in settings.parts:
            rows = solvers.against_exhaustive(settings.share, settings.seed, pool)
            yield "exhaustive", list(rows)
        if "links" in settings.parts:
            yield "links", list(real_links.compare(settings.count(20), settings.seed, pool))
        if "demand" in settings.parts:
            yield "demand", list(demand.in_turn(settings.count(5), settings.seed))
        if "frames" in settings.parts:
            yield "frames", list(frames.on_time(settings.count(3), settings.seed))
        if "capacity" in settings.parts:
            yield "capacity", list(frames.capacity(settings.count(3), settings.seed))
        if "saving" in settings.parts:
            yield "saving", list(batches.savings(settings.count(3), settings.seed))
        if "offload" in settings.parts:
            yield "offload", list(batches.against_ideal(settings.count(3), settings.seed))
            yield "few items", list(batches.few_items(settings.count(10), settings.seed))
        if "policies" in settings.parts:
            yield "policies", list(batches.policies(settings.count(8), settings.seed))
        if "overhead" in settings.parts:
            yield "overhead", list(overhead.overheads(settings.count(5), settings.seed))
        if "walker" in settings.parts:
            yield "walker", list(batches.of_a_walker(settings.count(2), settings.seed))
        if "faults" in settings.parts:
            yield "faults", list(faults.of_tasks(settings.count(2), settings.seed))
            yield "faults in a stream", list(faults.of_streams(settings.count(2), settings.seed))
            yield "vanishing", list(faults.vanishing(settings.count(5), settings.seed))
        if "tasks" in settings.parts:
            yield "tasks", list(faults.soak(settings.count(10_000), settings.seed))
        if "loop" in settings.parts:
            yield "loop", [time_loop(*loop, settings.count(20), settings.seed) for loop in LOOPS]
        if "recovery" in settings.parts:
            yield "recovery", list(recovery_times(settings.count(5), settings.seed))
        if "sounding" in settings.parts:
            yield "sounding", list(sounding_targets(settings.count(3), settings.seed))
        if "curves" in settings.parts:
            yield "curves", _curves(settings, pool)
        count, seed, full = settings.count, settings.seed, settings.share == 1
        if "few" in settings.parts:
            outside = [] if _is_wideband(settings) else _single_links(settings, 1)
            yield "few", list(few_readings(count(60), seed, outside, full, pool))
        if "tracking" in settings.parts:
            yield "tracking", list(tracking.against_peers(count(20), seed, pool))
            yield "walking start", list(tracking.walking_starts(count(30), seed, pool))
            yield "two walkers", list(tracking.walkers_in_turn(count(20), seed, pool))
            yield "tracking's cost", list(tracking.processor_time(count(5), seed))
        if "empty" in settings.parts:
            yield "empty", list(empty_room.false_beams(count(400), seed, pool))
        if "benches" in settings.parts:
            yield "benches", list(worse_benches.rounds(count(20), seed, pool))
            yield "benches, tracking", list(worse_benches.tracks(count(12), seed, pool))
        if "drawn" in settings.parts:
            yield "drawn", list(worse_benches.drawn(count(60), seed, pool))
        if "absence" in settings.parts:
            yield "absence", list(tracking.absences(count(6), seed, pool))
        if "live" in settings.parts:
            yield "live", list(tracking.in_real_time(count(4), seed))
        if "wideband" in settings.parts:
            yield "wideband", solvers.compare(wideband.taps_case(count(20), seed), pool)
            yield "growth", list(wideband.growth(seed, 1024 if full else 128))
        if "objectives" in settings.parts:
            outside = _single_links(settings, 2) if _is_wideband(settings) else []
            yield "objectives", list(wideband.objectives(count(24), seed, outside, pool))
        if "stored" in settings.parts:
            yield "stored, solves", list(stored.solves(count(60), seed))
            yield "stored", list(stored.rounds(count(30), seed, pool))
        if "replay" in settings.parts and settings.table is not None:
            yield "replay", list(replay.rounds(settings.table, count(2), seed, pool))
            yield "replay, tracking", list(replay.tracks(settings.table, count(2), seed))
        if "logs" in settings.parts:
            yield "logs", list(logs.made_up(count(100), seed, pool))
        if "files" in settings.parts:
            yield "files", list(large_files(settings.share))
        if "entries" in settings.parts:
            yield "entries", list(clients.through_entries(count(6), seed))
            yield "entries, tracking", list(tracking.at_a_stacks_pace(count(10), seed, pool))
        if "measure" in settings.parts:
            yield "measure", list(clients.own_readings(count(10), seed))
        if "pages" in settings.parts:
            yield "pages", list(clients.with_pages(count(8), seed))
        if "starting" in settings.parts:
            yield "starting", list(starting.starts(seed))


def _is_wideband(settings: Settings) -> bool:
    return settings.file is not None and settings.file[1][0].channel.is_wideband


def _single_links(settings: Settings, antennas: int) -> list[Channel]:
    """Return each device of the file at its last antennas, if it is of a 16 × 16 board."""
    channels = [estimate.channel for estimate in (settings.file or ("", ()))[1]]
    return [
        c.like(
            h_d=c.h_d[..., -antennas:, k : k + 1], cascade=c.cascade[..., -antennas:, k : k + 1, :]
        )
        for c in channels
        for k in range(c.devices)
        if c.elements == 256
    ]


def _cases(settings: Settings) -> Iterator[solvers.Case]:
    if settings.file is None:
        yield from solvers.drawn_cases(settings.share, settings.max_elements, settings.seed)
        return
    name, estimates = settings.file
    draws = [(estimate.channel, estimate.devices) for estimate in estimates]
    cell: Cell = estimates[0].cell
    for bits in (1, 2):
        yield solvers.Case(f"{name}, {bits}", draws, bits, cell)


def _curves(settings: Settings, pool: Workers) -> list[Json]:
    count = settings.count(10)
    panels = {
        f"Rayleigh, {name}": [links.rayleigh_link(direct, settings.seed, n) for n in range(count)]
        for name, direct in links.DIRECT_PATHS.items()
    }
    if settings.file is not None and not _is_wideband(settings):
        name, estimates = settings.file
        panels[f"{name}, device 1 at antenna 1"] = [
            Channel(e.channel.h_d[:1, :1], e.channel.cascade[:1, :1]) for e in estimates[:count]
        ]
    figure = gain_against_readings(panels, pool)
    if settings.out is not None:
        figure.save(settings.out)
    return [
        {"case": curve.panel, "method": curve.scheme}
        | {f"dB at {x}": round(y, 2) for x, y in zip(curve.x, curve.y, strict=True)}
        for curve in figure.curves
    ]
