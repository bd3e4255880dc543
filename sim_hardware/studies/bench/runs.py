"""What each part of the benchmark runs: its tables' names, and how many draws each one takes.

Each function imports its study when it is called, so that `irsd-sim --help` stays quick.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from irsd import Channel
    from irsd.wire.header import Json
    from irsd.wire.inbound import Estimate
    from sim_hardware.studies.parallel import Workers

# Each table's name and its rows, which may be measured only as they are read.
Tables: TypeAlias = Iterator[tuple[str, Iterable["Json"]]]

# The emulated board has 16 × 16 elements.
BOARD_ELEMENTS = 256


class ChannelFile(NamedTuple):
    """The file of `--channel`: its name, and an estimate for each realisation in it."""

    name: str
    estimates: Sequence[Estimate]

    @property
    def is_wideband(self) -> bool:
        return self.estimates[0].channel.is_wideband

    def single_links(self, antennas: int) -> list[Channel]:
        """Return a channel for each device at the last antennas, if the board is 16 × 16."""
        found = []
        for estimate in self.estimates:
            channel = estimate.channel
            if channel.elements != BOARD_ELEMENTS:
                continue
            for device in range(channel.devices):
                h_d = channel.h_d[..., -antennas:, device : device + 1]
                cascade = channel.cascade[..., -antennas:, device : device + 1, :]
                found.append(channel.like(h_d=h_d, cascade=cascade))
        return found


@dataclass(frozen=True)
class Run:
    """What one call of `irsd-sim bench` gives to all of its parts."""

    pool: Workers
    seed: int
    share: float  # of the full number of draws
    max_elements: int
    channels: ChannelFile | None
    beam_table: Path | None  # measured powers of stored beams
    out: Path | None  # the folder for plots

    @property
    def is_full(self) -> bool:
        return self.share == 1

    def draws(self, full: int) -> int:
        """Return how many draws to take, where a full run takes `full`."""
        return max(round(self.share * full), 1)


# Solvers


def solvers(run: Run) -> Tables:
    """Compare the solvers on drawn channels, or on those of the file."""
    from sim_hardware.studies.bench.solvers import compare, drawn_cases, file_cases

    if run.channels is None:
        cases = drawn_cases(run.share, run.max_elements, run.seed)
    else:
        cases = file_cases(run.channels.name, run.channels.estimates)
    yield "solvers", [row for case in cases for row in compare(case, run.pool)]


def exhaustive(run: Run) -> Tables:
    """Compare `fast` with trying every pattern of a small surface."""
    from sim_hardware.studies.bench.solvers import against_exhaustive

    yield "exhaustive", against_exhaustive(run.draws(50), run.seed, run.pool)


def links(run: Run) -> Tables:
    """Compare the solvers on links with a rate cap and a scheduler."""
    from sim_hardware.studies.bench.real_links import compare

    yield "links", compare(run.draws(20), run.seed, run.pool)


def wideband(run: Run) -> Tables:
    """Compare the solvers on channels with many subcarriers."""
    from sim_hardware.studies.bench.solvers import compare
    from sim_hardware.studies.bench.wideband import growth, taps_case

    yield "wideband", compare(taps_case(run.draws(20), run.seed), run.pool)
    yield "growth", growth(run.seed, max_subcarriers=1024 if run.is_full else 128)


def objectives(run: Run) -> Tables:
    """Measure the objectives "rate" and "power", and wideband sounding."""
    from sim_hardware.studies.bench.wideband import objectives

    file_links = []
    if run.channels is not None and run.channels.is_wideband:
        file_links = run.channels.single_links(antennas=2)
    yield "objectives", objectives(run.draws(24), run.seed, file_links, run.pool)


# Offloading


def frames(run: Run) -> Tables:
    """Count a camera's frames that are on time."""
    from sim_hardware.studies.bench.offload.frames import on_time

    yield "frames", on_time(run.draws(3), run.seed)


def capacity(run: Run) -> Tables:
    """Measure how many frames the uplink and the server can carry."""
    from sim_hardware.studies.bench.offload.frames import capacity

    yield "capacity", capacity(run.draws(3), run.seed)


def policies(run: Run) -> Tables:
    """Compare ways to offload a batch."""
    from sim_hardware.studies.bench.offload.batches import policies

    yield "policies", policies(run.draws(8), run.seed)


def cellular(run: Run) -> Tables:
    """Compare the emulated uplink with a real stack's latencies, and try a slow rate adaptation."""
    from sim_hardware.studies.bench.offload.cellular import against_real_stack, slow_adaptation

    yield "against a real stack", against_real_stack(run.draws(12))
    yield "slow adaptation", slow_adaptation(run.draws(6))


def phones(run: Run) -> Tables:
    """Run rounds in which phones drop, and turns in which they wait."""
    from sim_hardware.studies.bench.phones import rounds, turns

    yield "dropping phones", rounds(run.draws(50), run.seed, run.pool)
    yield "waiting phones", turns(run.draws(30), run.seed, run.pool)


def relay(run: Run) -> Tables:
    """Measure what the IQ relay costs."""
    from sim_hardware.studies.bench.relay import cost

    yield "relay", cost(run.draws(5))


def overhead(run: Run) -> Tables:
    """Measure what offloading itself costs."""
    from sim_hardware.studies.bench.offload.overhead import overheads

    yield "overhead", overheads(run.draws(5), run.seed)


def saving(run: Run) -> Tables:
    """Measure how much sooner tasks end if the surface is steered."""
    from sim_hardware.studies.bench.offload.batches import savings

    yield "saving", savings(run.draws(3), run.seed)


def offload(run: Run) -> Tables:
    """Compare the time of a batch with the ideal."""
    from sim_hardware.studies.bench.offload.batches import against_ideal, few_items

    yield "offload", against_ideal(run.draws(3), run.seed)
    yield "few items", few_items(run.draws(10), run.seed)


def walker(run: Run) -> Tables:
    """Time the tasks of a device that walks."""
    from sim_hardware.studies.bench.offload.batches import of_a_walker

    yield "walker", of_a_walker(run.draws(2), run.seed)


def faults(run: Run) -> Tables:
    """Offload while the server or the link fails."""
    from sim_hardware.studies.bench.offload.faults import of_streams, of_tasks, vanishing

    yield "faults", of_tasks(run.draws(2), run.seed)
    yield "faults in a stream", of_streams(run.draws(2), run.seed)
    yield "vanishing", vanishing(run.draws(5), run.seed)


def tasks(run: Run) -> Tables:
    """Offload many tasks in a row."""
    from sim_hardware.studies.bench.offload.faults import soak

    yield "tasks", soak(run.draws(10_000), run.seed)


# The daemon and its clients


def demand(run: Run) -> Tables:
    """Turn the surface to three devices in turn."""
    from sim_hardware.studies.bench.demand import in_turn

    yield "demand", in_turn(run.draws(5), run.seed)


def loop(run: Run) -> Tables:
    """Time the way from an estimate to its decision."""
    from sim_hardware.studies.bench.loop import time_loops

    yield "loop", time_loops(run.draws(20), run.seed)


def recovery(run: Run) -> Tables:
    """Time the recovery from a board's faults."""
    from sim_hardware.studies.bench.recovery import recovery_times

    yield "recovery", recovery_times(run.draws(5), run.seed)


def entries(run: Run) -> Tables:
    """Sound through each shipped radio entry, and track at a cellular stack's pace."""
    from sim_hardware.studies.bench.clients import through_entries
    from sim_hardware.studies.bench.tracking import at_a_stacks_pace

    yield "entries", through_entries(run.draws(6), run.seed)
    yield "entries, tracking", at_a_stacks_pace(run.draws(10), run.seed, run.pool)


def measure(run: Run) -> Tables:
    """Time `Client.measure`."""
    from sim_hardware.studies.bench.clients import measure_times

    yield "measure", measure_times(run.draws(10), run.seed)


def pages(run: Run) -> Tables:
    """Track a walker with and without open web pages."""
    from sim_hardware.studies.bench.clients import with_pages

    yield "pages", with_pages(run.draws(8), run.seed)


def starting(run: Run) -> Tables:
    """Time the daemon's first start, and its second."""
    from sim_hardware.studies.bench.starting import starts

    yield "starting", starts(run.seed)


def files(run: Run) -> Tables:
    """Measure the time and the memory that large files take."""
    from sim_hardware.studies.bench.large_files import large_files

    yield "files", large_files(run.share)


# Sounding


def sounding(run: Run) -> Tables:
    """Run a round in each mode through the daemon."""
    from sim_hardware.studies.bench.sounding import sounding_targets

    yield "sounding", sounding_targets(run.draws(3), run.seed)


def curves(run: Run) -> Tables:
    """Plot the gain against the number of power readings."""
    from sim_hardware.studies.bench import sounding_curves

    count = run.draws(10)
    cases = sounding_curves.rayleigh_cases(count, run.seed)
    if run.channels is not None and not run.channels.is_wideband:
        cases |= sounding_curves.file_case(run.channels.name, run.channels.estimates[:count])
    figure = sounding_curves.gain_against_readings(cases, run.pool)
    if run.out is not None:
        figure.save(run.out)
    yield "curves", sounding_curves.as_rows(figure)


def few(run: Run) -> Tables:
    """Compare a round of few readings with the methods of other labs."""
    from sim_hardware.studies.bench.few_readings import few_readings

    file_links = []
    if run.channels is not None and not run.channels.is_wideband:
        file_links = run.channels.single_links(antennas=1)
    yield "few", few_readings(run.draws(60), run.seed, file_links, run.is_full, run.pool)


def benches(run: Run) -> Tables:
    """Sound and track with each named flaw of a meter or a room."""
    from sim_hardware.studies.bench.flawed_benches import rounds, tracks

    yield "benches", rounds(run.draws(20), run.seed, run.pool)
    yield "benches, tracking", tracks(run.draws(12), run.seed, run.pool)


def drawn(run: Run) -> Tables:
    """Sound with flaws that are drawn at random."""
    from sim_hardware.studies.bench.flawed_benches import drawn

    yield "drawn", drawn(run.draws(60), run.seed, run.pool)


def empty(run: Run) -> Tables:
    """Count the beams that are found in a room with no device."""
    from sim_hardware.studies.bench.empty_room import false_beams

    yield "empty", false_beams(run.draws(400), run.seed, run.pool)


def stored(run: Run) -> Tables:
    """Solve, sound and track among stored beams."""
    from sim_hardware.studies.bench.stored import rounds, solves

    yield "stored, solves", solves(run.draws(60), run.seed)
    yield "stored", rounds(run.draws(30), run.seed, run.pool)


def replay(run: Run) -> Tables:
    """Sound and track on a real board's measured beams."""
    from sim_hardware.studies.bench.replay import rounds, tracks

    assert run.beam_table is not None
    yield "replay", rounds(run.beam_table, run.draws(2), run.seed, run.pool)
    yield "replay, tracking", tracks(run.beam_table, run.draws(2), run.seed)


def logs(run: Run) -> Tables:
    """Judge what `irsd fit` recommends from made-up logs."""
    from sim_hardware.studies.bench.logs import made_up

    yield "logs", made_up(run.draws(100), run.seed, run.pool)


# Tracking


def tracking(run: Run) -> Tables:
    """Follow walkers on a simulated clock."""
    from sim_hardware.studies.bench import tracking as study

    yield "tracking", study.against_peers(run.draws(20), run.seed, run.pool)
    yield "walking start", study.walking_starts(run.draws(30), run.seed, run.pool)
    yield "two walkers", study.walkers_in_turn(run.draws(20), run.seed, run.pool)
    yield "tracking's cost", study.processor_time(run.draws(5), run.seed)


def absence(run: Run) -> Tables:
    """Find a device again that has been away."""
    from sim_hardware.studies.bench.tracking import absences

    yield "absence", absences(run.draws(6), run.seed, run.pool)


def live(run: Run) -> Tables:
    """Track in real time through the daemon."""
    from sim_hardware.studies.bench.live_tracking import in_real_time

    yield "live", in_real_time(run.draws(4), run.seed)
