"""`[[panels]]`: one board, its wiring and its codebook."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from irsd.config.base import FilePaths, port_beside_config, refuse_unknown_keys
from irsd.config.wiring import ORDER_KEYS, Grid, Wiring, nested_places
from irsd.errors import BadInput
from irsd.files.calibration import MAX_GAIN_DB, read_calibration
from irsd.model.codebook import MAX_BITS, Codebook
from irsd.model.layout import Placement
from irsd.model.values import Complexes, Ints
from irsd_drivers import Board, Geometry, Line
from irsd_drivers.registry import find_driver
from irsd_drivers.system import device_of

EMULATED = ".emulated"  # after a port's name

Pitch = Annotated[list[Annotated[float, Field(ge=1e-6, le=10)]], Field(min_length=2, max_length=2)]
Point = Annotated[list[Annotated[float, Field(ge=-1e3, le=1e3)]], Field(min_length=2, max_length=2)]


class PanelConfig(Grid):
    driver: str
    port: str = Field(min_length=1)
    bits: int = Field(ge=1, le=MAX_BITS)
    name: str | None = Field(default=None, min_length=1, max_length=64)
    baud: int = Field(default=115_200, ge=300, le=100_000_000)
    timeout_s: float = Field(default=0.15, ge=0.005, le=2)
    dtr: bool | None = None
    rts: bool | None = None
    read_back_every_push: bool = False
    refresh_s: float | None = Field(default=None, ge=0.05)

    pitch_m: Pitch | None = None
    centre_m: Point | None = None

    tiles: list[Grid] = Field(default_factory=list, max_length=8)
    words: Any = "binary"
    dead: list[int] = Field(default_factory=list)
    dead_state: int = Field(default=0, ge=0)

    phases_deg: list[float] | None = None
    gains_db: list[Annotated[float, Field(le=MAX_GAIN_DB)]] | None = None
    calibration: FilePaths | None = None

    options: Any = None  # no key: it gathers the driver's own

    @classmethod
    def prepare(cls, table: dict[str, Any]) -> dict[str, Any]:
        common = set(cls.model_fields) - {"options"}
        if not isinstance(table.get("driver"), str):
            refuse_unknown_keys(table, common)
            return table
        driver = find_driver(table["driver"])
        own = {field.name for field in dataclasses.fields(driver.options_type)}
        refuse_unknown_keys(table, common | own)
        given = {key: table[key] for key in own & set(table)}
        geometry = dataclasses.asdict(driver.default_geometry) if driver.default_geometry else {}
        options: object = TypeAdapter(driver.options_type).validate_python(given)
        return geometry | table | {"options": options}

    @field_validator("port")
    @classmethod
    def _port_beside_config(cls, port: str, info: ValidationInfo) -> str:
        if "\0" in port:
            raise BadInput("a port's name cannot hold a zero byte")
        return port_beside_config(port, info)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("phases_deg", "gains_db"):
            values = getattr(self, key)
            if values is not None and len(values) != self.states:
                raise BadInput(f"{key} lists {len(values)} states, expected {self.states}")
            if values is not None and self.calibration is not None:
                raise BadInput(f"give either {key} or calibration, not both")
        if self.tiles and {*ORDER_KEYS, "map"} & self.model_fields_set:
            raise BadInput("tiles give the whole wiring: drop order, mirror, serpentine and map")
        if wrong := [number for number in self.dead if not 1 <= number <= self.elements]:
            raise BadInput(f"dead lists {wrong[0]}, but elements are 1 to {self.elements}")
        if self.dead_state >= self.states:
            raise BadInput(f"dead_state must be from 0 to {self.states - 1}")
        self.wiring()
        board = self.board()
        board.line.check()
        if self.read_back_every_push and not board.can_read:
            raise BadInput("read_back_every_push needs a board with a read-back")
        return self

    @property
    def elements(self) -> int:
        return self.rows * self.cols

    @property
    def states(self) -> int:
        return 1 << self.bits

    @property
    def shape(self) -> Geometry:
        return Geometry(self.rows, self.cols, self.bits)

    @property
    def wire_shape(self) -> Geometry:
        """What the driver is told. A wire with more places than elements is one row."""
        places, usual = len(self.places()), find_driver(self.driver).default_geometry
        if places == self.elements:
            return self.shape
        if usual is not None and usual.elements == places:
            return dataclasses.replace(usual, bits=self.bits)
        return Geometry(1, places, self.bits)

    @property
    def placement(self) -> Placement:
        pitch = self.pitch_m or find_driver(self.driver).default_pitch_m
        centre = (self.centre_m[0], self.centre_m[1]) if self.centre_m else None
        return Placement(self.rows, self.cols, (pitch[0], pitch[1]) if pitch else None, centre)

    @property
    def real_port(self) -> str:
        """The device that the port's name means just now."""
        return device_of(self.port)

    @property
    def is_emulated(self) -> bool:
        """The emulator leaves a second link to its pseudo-terminal, beside the port."""
        mark = Path(self.port + EMULATED)
        return mark.is_symlink() and device_of(str(mark)) == self.real_port

    def line(self) -> Line:
        return Line(self.port, self.baud, self.timeout_s, dtr=self.dtr, rts=self.rts)

    def board(self, line: Line | None = None) -> Board:
        return find_driver(self.driver)(line or self.line(), self.wire_shape, self.options)

    def places(self) -> Ints:
        return nested_places(self.tiles, self.rows, self.cols) if self.tiles else super().places()

    def wiring(self) -> Wiring:
        states = list(range(self.states))
        words = self.words
        if words in ("binary", "gray"):
            words = states if words == "binary" else [state ^ (state >> 1) for state in states]
        whole = isinstance(words, list) and all(type(word) is int for word in words)
        if not whole or sorted(words) != states:
            raise BadInput(
                f"words must be 'binary', 'gray', or list each of 0 to {self.states - 1} once"
            )
        return Wiring(self.places(), np.array(words))

    def reflections(
        self, carrier_hz: float | None, say: Callable[[str], None] = lambda _: None
    ) -> Complexes:
        """Return what each state reflects [S]."""
        if self.calibration is not None:
            return read_calibration(self.calibration, self.states, carrier_hz, say)
        phases = Codebook.uniform(self.bits).reflections
        if self.phases_deg is not None:
            phases = np.exp(1j * np.radians(self.phases_deg))
        reflections: Complexes = phases * 10 ** (np.array(self.gains_db or 0.0) / 20)
        return reflections


def by_connection(panels: Sequence[PanelConfig]) -> list[list[int]]:
    """Return the panels' indices, with those that share a connection together."""
    # One look at each name: a board may be plugged in between two.
    devices = {panel.port: panel.real_port for panel in panels}
    sharing: dict[str, list[int]] = {}
    for index, panel in enumerate(panels):
        sharing.setdefault(devices[panel.port], []).append(index)
    return list(sharing.values())
