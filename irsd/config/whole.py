"""The config as a whole, and what follows from several of its sections."""

import hashlib
import itertools
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from irsd.config import units
from irsd.config.base import Section, folder_of
from irsd.config.network import EdgeSection, MetricsSection, SocketsSection, with_ports
from irsd.config.panels import PanelConfig, by_connection
from irsd.config.radios import RadioConfig, check_radios, patience_s
from irsd.config.sections import (
    CellSection,
    DeviceSection,
    EstimatesSection,
    RawSection,
    RecordingSection,
    SolverSection,
    SoundingSection,
    TasksSection,
)
from irsd.errors import BadInput, Misconfigured
from irsd.files.patterns import read_pattern, read_stored
from irsd.model.cell import Tasks
from irsd.model.channel import LIMITS
from irsd.model.codebook import Codebook, states_warning
from irsd.model.layout import Placement
from irsd.model.stored import StoredPatterns
from irsd.model.values import Ints, quoted
from irsd.sounding.plan import Plan, make_plan, search_scale, stored_plan
from irsd.wire.devices import Defaults, named
from irsd.wire.raw import POWER
from irsd_drivers import Board, Line

# The `version` of the files that this irsd reads.
FORMAT_VERSION = 1
# The most panels in one surface.
MAX_PANELS = 64
# The sections that are lists of tables, and so are written with two brackets.
LISTED_SECTIONS = ("panels", "devices", "radios")
# A round's readings for 256 elements, with `track`: a device that may move must be found quickly.
TRACKED_READINGS = 128


def _with_implied_access(table: dict[str, Any]) -> dict[str, Any]:
    """Return the table with `access = "scheduled"`, if several devices are known by their powers.

    Powers show no interference, so they describe only devices that take turns.
    """
    sounding = table.get("sounding")
    cell = table.get("cell", {})
    lists = [table.get("devices"), table.get("radios")]
    has_several = any(isinstance(entries, list) and len(entries) > 1 for entries in lists)
    reads_powers = isinstance(sounding, dict) and sounding.get("mode") == "power"
    if not (has_several and reads_powers and isinstance(cell, dict)):
        return table
    return table | {"cell": {"access": "scheduled"} | cell}


class Config(Section):
    """A whole config file, with a field for each section.

    The surface is all its panels together. Its N elements are those of each panel in turn.
    """

    version: int = FORMAT_VERSION
    first_port: int | None = None
    cell: CellSection = CellSection()
    tasks: TasksSection = TasksSection()
    devices: list[DeviceSection] = Field(default_factory=list, max_length=LIMITS["K"])
    panels: list[PanelConfig] = Field(min_length=1, max_length=MAX_PANELS)
    solver: SolverSection = SolverSection()
    sockets: SocketsSection = SocketsSection()
    metrics: MetricsSection = MetricsSection()
    edge: EdgeSection = EdgeSection()
    estimates: EstimatesSection = EstimatesSection()
    raw: RawSection | None = None
    recording: RecordingSection | None = None
    sounding: SoundingSection | None = None
    radios: list[RadioConfig] = Field(default_factory=list, max_length=LIMITS["K"])
    emulator: dict[str, Any] = Field(default_factory=dict)  # which `irsd-sim` checks

    _folder: Path = PrivateAttr(Path())

    @classmethod
    def prepare(cls, table: dict[str, Any]) -> dict[str, Any]:
        # First, because a later format would also have keys that are unknown here.
        version = table.get("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            problem = f"version = {quoted(version)}: this irsd reads version {FORMAT_VERSION}"
            if version == str(FORMAT_VERSION):
                raise Misconfigured(problem, f"version = {FORMAT_VERSION}")
            raise Misconfigured(problem)
        for key in LISTED_SECTIONS:
            if isinstance(table.get(key), dict):
                raise BadInput(f"write [[{key}]], with two brackets, even for one {key[:-1]}")
        return super().prepare(with_ports(_with_implied_access(table)))

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        self._folder = folder_of(info)
        if self.elements > LIMITS["N"]:
            raise BadInput(f"{self.elements} elements are past the limit of {LIMITS['N']}")
        for name in self.panel_names:
            if self.panel_names.count(name) > 1:
                raise BadInput(f"two panels have the name {name!r}")
        self._check_shared_ports()
        check_radios(self.radios, self._sounding_mode, len(self.devices))
        self._check_raw()
        # Each of these checks its keys and files as it is computed, so a mistake shows on loading.
        for derived in ("codebook", "defaults", "stored", "beams", "safe_states", "sounding_plan"):
            getattr(self, derived)
        return self

    def _check_shared_ports(self) -> None:
        for indices in by_connection(self.panels):
            panels = [self.panels[index] for index in indices]
            for first, second in itertools.combinations(panels, 2):
                shared = f"two panels have the port {first.port!r}"
                if (first.driver, first.options) == (second.driver, second.options):
                    raise BadInput(f"{shared}, and no command that tells them apart")
                for key in ("baud", "dtr", "rts"):
                    if getattr(first, key) != getattr(second, key):
                        raise BadInput(f"{shared}, but differ in {key}")

    def _check_raw(self) -> None:
        """Check that raw readings fit the sounding mode, or that raw estimates fit the surface."""
        if self.raw is None:
            return
        specs = self.raw.specs()
        if POWER in specs or "H" in specs:
            mode = self._sounding_mode
            has_powers = POWER in specs
            if mode is None or (mode == "power") != has_powers:
                raise BadInput(f"[raw] {next(iter(specs))} needs [sounding] in a mode that fits")
            return
        elements = (specs.get("cascade") or specs["G"]).shape[-1]
        if elements != self.elements:
            raise BadInput(f"[raw] has N={elements}, but the panels have {self.elements}")

    @property
    def _sounding_mode(self) -> str | None:
        return None if self.sounding is None else self.sounding.mode

    @cached_property
    def elements(self) -> int:
        """N, the count of elements in all panels."""
        return sum(panel.elements for panel in self.panels)

    @cached_property
    def panel_names(self) -> list[str]:
        """Each panel's `name`, or else panel1, panel2 and so on."""
        return [panel.name or f"panel{number}" for number, panel in enumerate(self.panels, 1)]

    @cached_property
    def spans(self) -> list[slice]:
        """Each panel's part of the surface's elements."""
        edges = itertools.accumulate((panel.elements for panel in self.panels), initial=0)
        return [slice(start, end) for start, end in itertools.pairwise(edges)]

    @cached_property
    def dead(self) -> dict[int, int]:
        """The state of each dead element, by its index in the surface."""
        return {
            span.start + number - 1: panel.dead_state
            for panel, span in zip(self.panels, self.spans, strict=True)
            for number in panel.dead
        }

    @cached_property
    def codebook(self) -> Codebook:
        """What each state reflects: one row for all elements, or one each if the panels differ."""
        by_panel = [panel.reflections(self.cell.carrier_hz) for panel in self.panels]
        if all(np.array_equal(reflections, by_panel[0]) for reflections in by_panel):
            return Codebook(by_panel[0])
        by_element = []
        for reflections, panel in zip(by_panel, self.panels, strict=True):
            by_element += [reflections] * panel.elements
        return Codebook(by_element)

    @cached_property
    def defaults(self) -> Defaults:
        """What holds for a message that does not say: the cell, and the devices' tasks."""
        default_device = self.tasks.build()
        devices = named([device.build(default_device) for device in self.devices])
        if devices:
            Tasks.of(devices, len(devices))  # which checks them together
        return Defaults(self.cell.build(), default_device, self.elements, devices)

    @cached_property
    def placements(self) -> list[Placement]:
        """Where each panel's elements are in space."""
        return [panel.placement for panel in self.panels]

    @cached_property
    def stored(self) -> StoredPatterns | None:
        """The patterns in `[solver] patterns`, with each dead element in its stuck state."""
        if self.solver.patterns is None:
            return None
        shapes = [panel.shape for panel in self.panels]
        names_suffice = all(panel.board().stores_beams for panel in self.panels)
        try:
            stored = read_stored(self.solver.patterns, shapes, names_suffice)
        except BadInput as error:
            raise BadInput(f"[solver] patterns: {error}") from error
        if self.dead and not stored.has_states:
            raise BadInput("dead means nothing where only the beams' names are known: drop it")
        stored.states[:, list(self.dead)] = list(self.dead.values())
        return stored

    @cached_property
    def beams(self) -> list[list[bytes] | None]:
        """For each panel, the words of the beams that its board stores, or else None."""
        beams_by_panel: list[list[bytes] | None] = []
        for name, panel, span in zip(self.panel_names, self.panels, self.spans, strict=True):
            board = panel.board()
            if not board.stores_beams:
                beams_by_panel.append(None)
                continue
            if self.stored is None:
                raise BadInput(f"{name} takes stored beams, so [solver] needs patterns = FILE")
            wiring = panel.wiring()
            beams = [wiring.to_wire(states) for states in self.stored.states[:, span]]
            board.know_beams(beams, self.stored.names)  # so that it refuses what it cannot call up
            beams_by_panel.append(beams)
        return beams_by_panel

    def board(self, number: int, line: Line | None = None) -> Board:
        """Return the driver of a panel, counted from 0. It knows its board's stored beams."""
        board = self.panels[number].board(line)
        beams = self.beams[number]
        if beams is not None and self.stored is not None:
            board.know_beams(beams, self.stored.names)
        return board

    def check_boards_accept(self, states: Ints) -> Ints:
        """Return a pattern [N] if every board can be given it, or raise BadInput.

        A board that stores its beams takes only those.
        """
        if self.stored is None:
            return states
        reachable = states.copy()
        reachable[list(self.dead)] = list(self.dead.values())
        for name, span, beams in zip(self.panel_names, self.spans, self.beams, strict=True):
            if beams is None:
                continue
            differences = (self.stored.states[:, span] != reachable[span]).sum(axis=1)
            if differences.min() == 0:
                continue
            nearest = differences.argmin() + 1
            problem = f"{name} takes only its {len(beams)} stored beams, and this is none of them"
            if self.stored.has_states:
                problem += f". Number {nearest} differs in {differences.min()} elements"
            raise BadInput(f"{problem}. Call one up as with `irsd set --pick {nearest}`")
        return states

    @cached_property
    def safe_states(self) -> Ints | None:
        """The states [N] of `[estimates] safe_pattern`, if there is one."""
        source = self.estimates.safe_pattern
        if source is None:
            return None
        if self.stored is not None and source and source in self.stored.names:
            return self.stored.pattern(self.stored.names.index(source))
        shapes = [panel.shape for panel in self.panels]
        try:
            return self.check_boards_accept(read_pattern(source, shapes, None, self._folder))
        except BadInput as error:
            raise BadInput(f"[estimates] safe_pattern: {error}") from error

    @cached_property
    def sounding_plan(self) -> Plan | None:
        """The plan of a sounding round, or None with no `[sounding]`."""
        if self.sounding is None:
            return None
        rows, cols = self.sounding.group
        readings = self.sounding.readings
        if self.stored is not None:
            return stored_plan(self.sounding.mode, readings, self.placements, self.stored)
        if readings is None and self.sounding.track:
            readings = round(TRACKED_READINGS * search_scale(self.elements))
        return make_plan(self.sounding.mode, readings, self.placements, (rows, cols), self.dead)

    @property
    def patience_s(self) -> float:
        """How long a probe waits for its reading."""
        return 0.0 if self.sounding is None else patience_s(self.sounding.timeout_s, self.radios)

    def warnings(self) -> list[str]:
        """Return a warning for each thing that is valid, but likely not meant."""
        warnings = []
        for name, panel in zip(self.panel_names, self.panels, strict=True):
            if warning := states_warning(panel.reflections(self.cell.carrier_hz)):
                warnings.append(f"{name}: {warning}")
        warnings += self._warnings_about_geometry()
        for place, section in self._sections_with_units().items():
            warnings += units.warnings_about_section(place, section)
        warnings += self.warnings_about_link()
        warnings += self._warnings_about_idle_keys()
        if self.raw is not None and self.sockets.secret_key is not None:
            warnings.append(
                "secret_key puts CURVE on the estimates socket, and GNU Radio's ZeroMQ blocks have "
                "none, so they are shut out. Drop the keys and use loopback, or a tunnel"
            )
        return warnings

    def _warnings_about_geometry(self) -> list[str]:
        return units.warnings_about_geometry(
            self.cell.carrier_hz, self.panel_names, self.placements
        )

    def _sections_with_units(self) -> dict[str, Section]:
        """Return the sections whose values may be in a wrong unit, by their place in the file."""
        sections: dict[str, Section] = {}
        for key in ("cell", "tasks", "solver", "estimates", "recording", "sounding"):
            section = getattr(self, key)
            if section is not None:
                sections[f"[{key}]"] = section
        for key in LISTED_SECTIONS:
            for number, section in enumerate(getattr(self, key), 1):
                sections[f"[[{key}]] #{number}"] = section
        return sections

    def _warnings_about_idle_keys(self) -> list[str]:
        """Return a warning for each key that is given, and has no effect."""
        warnings = []
        if self.solver.objective != "power" and any(device.suppress for device in self.devices):
            warnings.append(
                'suppress does nothing for this objective: give objective = "power" in [solver]'
            )
        if self.stored is not None:
            idle_keys = {"name", "effort"} & self.solver.model_fields_set
            if self.sounding is not None:
                idle_keys |= {"group", "save"} & self.sounding.model_fields_set
            warnings += [
                f"{key} does nothing with patterns in [solver]" for key in sorted(idle_keys)
            ]
        return warnings

    def warnings_about_link(self, heard: int = 0) -> list[str]:
        """Return a warning if devices send at once, and their interference is not measured.

        `heard` is how many devices the radio's readings have. With 0, those of the config count.
        """
        count = heard or max(len(self.devices), len(self.radios))
        if count < 2 or self._sounding_mode != "power" or self.defaults.cell.is_scheduled:
            return []
        return [
            f'{count} devices are known by powers alone, and access is "simultaneous". Powers show '
            "no interference, so each device is given the whole band, and latencies come out too "
            'short. On 5G or Wi-Fi, give access = "scheduled" in [cell]'
        ]

    def with_sections(self, sections: dict[str, object]) -> "Config":
        """Return a copy with other sections for the cell, the tasks or the solver."""
        copy = self.model_copy(update=sections)
        # The copy has this one's cached properties. Computing them anew also checks the sections.
        for derived in ("codebook", "defaults"):
            vars(copy).pop(derived, None)
            getattr(copy, derived)
        vars(copy).pop("geometry_id", None)
        return copy

    @cached_property
    def geometry_id(self) -> str:
        """A digest that is the same for all configs whose beams point alike."""
        beams = self.stored and self.stored.states.tobytes()
        geometry = (self.cell.carrier_hz, self.placements, self.dead, beams)
        return hashlib.sha256(repr(geometry).encode()).hexdigest()[:16]

    def check_geometry(self, who_needs: str) -> float:
        """Return the carrier in Hz, if that and the pitches are known and could be a surface's.

        `who_needs` begins the error's text, as in "a beam needs".
        """
        carrier_hz = self.cell.carrier_hz
        if carrier_hz is None:
            raise BadInput(f"{who_needs} carrier_hz in [cell]")
        for name, panel in zip(self.panel_names, self.placements, strict=True):
            if panel.pitch_m is None:
                raise BadInput(
                    f"{who_needs} pitch_m = [between rows, between columns] for {name!r}"
                )
        if warnings := self._warnings_about_geometry():
            raise BadInput("; ".join(warnings))
        return carrier_hz

    def check_for_daemon(self) -> None:
        """Check what matters only to the daemon itself, not to the commands that share its file."""
        self.sockets.load_keys()
        if self.solver.name == "no-irs":
            raise BadInput(
                "[solver] name = 'no-irs' is for files: a daemon cannot take its surface away. "
                "Every decision has no_irs_latency_s"
            )
        if self.recording is not None and not self.recording.path.parent.is_dir():
            raise BadInput(f"[recording] there is no folder {self.recording.path.parent}")
