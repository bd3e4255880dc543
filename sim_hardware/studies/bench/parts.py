"""The one list of the benchmark's parts, for `irsd-sim bench` and tools/benchmark.py.

To add a part, write its function in `runs.py`, and give it a row in `PARTS`. `irsd-sim --help`
imports both modules, so neither may import anything heavy at its top.
"""

from collections.abc import Callable
from typing import NamedTuple

from sim_hardware.studies.bench import runs


class DataFile(NamedTuple):
    """An outside data set: the option of `irsd-sim bench` that takes it, and its file's name."""

    option: str
    name: str


FACTORY = DataFile("--channel", "factory.mat")
FACTORY_WIDEBAND = DataFile("--channel", "factory-wideband.mat")
NEC_BEAMS = DataFile("--table", "nec-beams.npz")


class Part(NamedTuple):
    """One choice of `irsd-sim bench --only`."""

    name: str
    run: Callable[[runs.Run], runs.Tables]
    # A part that measures time must run alone. One that measures decibels may share the machine.
    timed: bool
    # What its published tables need. With --channel left out, it prints fewer rows.
    data: DataFile | None = None
    # It is published once more for each of these.
    also_on: tuple[DataFile, ...] = ()

    @property
    def needs_table(self) -> bool:
        """Whether it cannot run without `--table`."""
        return self.data is not None and self.data.option == "--table"


PARTS = (
    Part("solvers", runs.solvers, timed=True, also_on=(FACTORY, FACTORY_WIDEBAND)),
    Part("exhaustive", runs.exhaustive, timed=False),
    Part("links", runs.links, timed=True),
    Part("demand", runs.demand, timed=True),
    Part("frames", runs.frames, timed=True),
    Part("capacity", runs.capacity, timed=True),
    Part("policies", runs.policies, timed=True),
    Part("cellular", runs.cellular, timed=True),
    Part("phones", runs.phones, timed=False),
    Part("relay", runs.relay, timed=True),
    Part("overhead", runs.overhead, timed=True),
    Part("saving", runs.saving, timed=True),
    Part("offload", runs.offload, timed=True),
    Part("walker", runs.walker, timed=True),
    Part("faults", runs.faults, timed=True),
    Part("tasks", runs.tasks, timed=True),
    Part("loop", runs.loop, timed=True),
    Part("recovery", runs.recovery, timed=True),
    Part("sounding", runs.sounding, timed=False),
    Part("curves", runs.curves, timed=False, data=FACTORY),
    Part("few", runs.few, timed=False, data=FACTORY),
    Part("tracking", runs.tracking, timed=True),
    Part("benches", runs.benches, timed=False),
    Part("drawn", runs.drawn, timed=False),
    Part("absence", runs.absence, timed=False),
    Part("empty", runs.empty, timed=False),
    Part("live", runs.live, timed=True),
    Part("wideband", runs.wideband, timed=True),
    Part("objectives", runs.objectives, timed=False, data=FACTORY_WIDEBAND),
    Part("stored", runs.stored, timed=True),
    Part("replay", runs.replay, timed=False, data=NEC_BEAMS),
    Part("logs", runs.logs, timed=False),
    Part("files", runs.files, timed=True),
    Part("entries", runs.entries, timed=False),
    Part("measure", runs.measure, timed=True),
    Part("pages", runs.pages, timed=True),
    Part("starting", runs.starting, timed=True),
)
