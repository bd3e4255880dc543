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
from irsd.config.network import EdgeSection, MetricsSection, SocketsSection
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
from irsd.model.codebook import Codebook, doubt_about_states
from irsd.model.layout import Placement
from irsd.model.stored import StoredPatterns
from irsd.model.values import Ints, quoted
from irsd.sounding.plan import Plan, make_plan, search_scale, stored_plan
from irsd.wire.inbound import Defaults, named
from irsd.wire.raw import POWER
from irsd_drivers import Board, Line

FORMAT_VERSION = 1
MAX_PANELS = 64
LISTED = ("panels", "devices", "radios")
TRACKED_READINGS = 128  # for 256 elements: a device that may move must be found quickly


class Config(Section):
    version: int = FORMAT_VERSION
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

    _folder: Path = PrivateAttr(Path())

    @classmethod
    def prepare(cls, table: dict[str, Any]) -> dict[str, Any]:
        # First, because a later format would also have keys that are unknown here.
        if table.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise Misconfigured(
                f"version = {quoted(table['version'])}: this irsd reads version {FORMAT_VERSION}",
                *[f"version = {FORMAT_VERSION}"] * (table["version"] == str(FORMAT_VERSION)),
            )
        for key in LISTED:
            if isinstance(table.get(key), dict):
                raise BadInput(f"write [[{key}]], with two brackets, even for one {key[:-1]}")
        return super().prepare(table)

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        self._folder = folder_of(info)
        if self.elements > LIMITS["N"]:
            raise BadInput(f"{self.elements} elements are past the limit of {LIMITS['N']}")
        if repeated := [name for name in self.panel_names if self.panel_names.count(name) > 1]:
            raise BadInput(f"two panels have the name {repeated[0]!r}")
        self._check_shared_ports()
        check_radios(self.radios, self.sounding.mode if self.sounding else None, len(self.devices))
        self._check_raw()
        for derived in ("codebook", "defaults", "stored", "beams", "safe_states", "sounding_plan"):
            getattr(self, derived)
        return self

    def _check_shared_ports(self) -> None:
        for sharing in by_connection(self.panels):
            for first, second in itertools.combinations([self.panels[n] for n in sharing], 2):
                shared = f"two panels have the port {first.port!r}"
                if (first.driver, first.options) == (second.driver, second.options):
                    raise BadInput(f"{shared}, and no command that tells them apart")
                for key in ("baud", "dtr", "rts"):
                    if getattr(first, key) != getattr(second, key):
                        raise BadInput(f"{shared}, but differ in {key}")

    def _check_raw(self) -> None:
        specs = {} if self.raw is None else self.raw.specs()
        if POWER in specs or "H" in specs:
            mode = None if self.sounding is None else self.sounding.mode
            if mode is None or (mode == "power") != (POWER in specs):
                raise BadInput(f"[raw] {next(iter(specs))} needs [sounding] in a mode that fits")
        elif specs:
            elements = (specs.get("cascade") or specs["G"]).shape[-1]
            if elements != self.elements:
                raise BadInput(f"[raw] has N={elements}, but the panels have {self.elements}")

    @cached_property
    def elements(self) -> int:
        return sum(panel.elements for panel in self.panels)

    @cached_property
    def panel_names(self) -> list[str]:
        return [panel.name or f"panel{number}" for number, panel in enumerate(self.panels, 1)]

    @cached_property
    def spans(self) -> list[slice]:
        """Each panel's part of the surface's elements."""
        ends = np.cumsum([panel.elements for panel in self.panels]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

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
        rows = [panel.reflections(self.cell.carrier_hz) for panel in self.panels]
        if all(np.array_equal(row, rows[0]) for row in rows):
            return Codebook(rows[0])
        return Codebook(
            [row for row, p in zip(rows, self.panels, strict=True) for _ in range(p.elements)]
        )

    @cached_property
    def defaults(self) -> Defaults:
        usual = self.tasks.build()
        devices = named([device.build(usual) for device in self.devices])
        if devices:
            Tasks.of(devices, len(devices))
        return Defaults(self.cell.build(), usual, self.elements, devices)

    @cached_property
    def placements(self) -> list[Placement]:
        return [panel.placement for panel in self.panels]

    @cached_property
    def stored(self) -> StoredPatterns | None:
        """With dead elements as they are stuck."""
        if self.solver.patterns is None:
            return None
        shapes, by_name = (
            [p.shape for p in self.panels],
            [p.board().stores_beams for p in self.panels],
        )
        try:
            stored = read_stored(self.solver.patterns, shapes, all(by_name))
        except BadInput as error:
            raise BadInput(f"[solver] patterns: {error}") from error
        if self.dead and not stored.has_states:
            raise BadInput("dead means nothing where only the beams' names are known: drop it")
        stored.states[:, list(self.dead)] = list(self.dead.values())
        return stored

    @cached_property
    def beams(self) -> list[list[bytes] | None]:
        """For each panel that stores its beams, their words."""
        found: list[list[bytes] | None] = []
        for name, panel, span in zip(self.panel_names, self.panels, self.spans, strict=True):
            if not (board := panel.board()).stores_beams:
                found.append(None)
                continue
            if self.stored is None:
                raise BadInput(f"{name} takes stored beams, so [solver] needs patterns = FILE")
            found.append(own := list(map(panel.wiring().to_wire, self.stored.states[:, span])))
            board.know_beams(own, self.stored.names)
        return found

    def board(self, number: int, line: Line | None = None) -> Board:
        board, beams = self.panels[number].board(line), self.beams[number]
        if beams is not None and self.stored is not None:
            board.know_beams(beams, self.stored.names)
        return board

    def check_takes(self, states: Ints) -> Ints:
        """Return a pattern if every board can be given it."""
        possible = states.copy()
        possible[list(self.dead)] = list(self.dead.values())
        for name, span, beams in zip(self.panel_names, self.spans, self.beams, strict=True):
            if beams is not None and self.stored is not None:
                apart = (self.stored.states[:, span] != possible[span]).sum(axis=1)
                if apart.min():
                    nearest = f". Number {apart.argmin() + 1} differs in {apart.min()} elements"
                    raise BadInput(
                        f"{name} takes only its {len(beams)} stored beams, and this is none of them"
                        + nearest * self.stored.has_states
                        + f". Call one up as with `irsd set --pick {apart.argmin() + 1}`"
                    )
        return states

    @cached_property
    def safe_states(self) -> Ints | None:
        source = self.estimates.safe_pattern
        shapes = [panel.shape for panel in self.panels]
        if source is None:
            return None
        if self.stored is not None and source and source in self.stored.names:
            return self.stored.pattern(self.stored.names.index(source))
        try:
            return self.check_takes(read_pattern(source, shapes, None, self._folder))
        except BadInput as error:
            raise BadInput(f"[estimates] safe_pattern: {error}") from error

    @cached_property
    def sounding_plan(self) -> Plan | None:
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

    def doubts(self) -> list[str]:
        """Return what is valid, but likely not meant."""
        found = [
            f"{name}: {doubt}"
            for name, panel in zip(self.panel_names, self.panels, strict=True)
            if (doubt := doubt_about_states(panel.reflections(self.cell.carrier_hz)))
        ]
        found += units.of_geometry(self.cell.carrier_hz, self.panel_names, self.placements)
        sections: dict[str, Section] = {
            "[cell]": self.cell,
            "[tasks]": self.tasks,
            "[solver]": self.solver,
        }
        for key in ("estimates", "recording", "sounding"):
            sections |= {f"[{key}]": own for own in [getattr(self, key)] if own is not None}
        for key in LISTED:
            sections |= {f"[[{key}]] #{n}": own for n, own in enumerate(getattr(self, key), 1)}
        found += [
            doubt for place, own in sections.items() for doubt in units.of_section(place, own)
        ]
        found += self.doubts_about_link()
        if self.solver.objective != "power" and any(device.suppress for device in self.devices):
            found.append(
                'suppress does nothing for this objective: give objective = "power" in [solver]'
            )
        if self.stored is not None:
            idle = {"name", "effort"} & self.solver.model_fields_set
            idle |= {"group", "save"} & (self.sounding.model_fields_set if self.sounding else set())
            found += [f"{key} does nothing with patterns in [solver]" for key in sorted(idle)]
        if self.raw is not None and self.sockets.secret_key is not None:
            found.append(
                "secret_key puts CURVE on the estimates socket, and GNU Radio's ZeroMQ blocks have "
                "none, so they are shut out. Drop the keys and use loopback, or a tunnel"
            )
        return found

    def doubts_about_link(self, heard: int = 0) -> list[str]:
        """`heard` is how many devices the radio's readings have."""
        count = heard or max(len(self.devices), len(self.radios))
        by_powers = self.sounding is not None and self.sounding.mode == "power"
        if count < 2 or not by_powers or self.defaults.cell.is_scheduled:
            return []
        return [
            f'{count} devices are known by powers alone, and access is "simultaneous". Powers show '
            "no interference, so each device is given the whole band, and latencies come out too "
            'short. On 5G or Wi-Fi, give access = "scheduled" in [cell]'
        ]

    def with_sections(self, sections: dict[str, object]) -> "Config":
        """Return a copy with other sections for the cell, the tasks or the solver."""
        copy = self.model_copy(update=sections)
        for derived in ("codebook", "defaults"):
            vars(copy).pop(derived, None)
            getattr(copy, derived)
        vars(copy).pop("geometry_id", None)
        return copy

    @cached_property
    def geometry_id(self) -> str:
        """The same for all configs whose beams point alike."""
        beams = self.stored and self.stored.states.tobytes()
        known = (self.cell.carrier_hz, self.placements, self.dead, beams)
        return hashlib.sha256(repr(known).encode()).hexdigest()[:16]

    def check_geometry(self, who_needs: str) -> float:
        """Return the carrier, if that and the pitches are known and could be a surface's."""
        if (carrier_hz := self.cell.carrier_hz) is None:
            raise BadInput(f"{who_needs} carrier_hz in [cell]")
        for name, panel in zip(self.panel_names, self.placements, strict=True):
            if panel.pitch_m is None:
                raise BadInput(
                    f"{who_needs} pitch_m = [between rows, between columns] for {name!r}"
                )
        if doubts := units.of_geometry(carrier_hz, self.panel_names, self.placements):
            raise BadInput("; ".join(doubts))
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
