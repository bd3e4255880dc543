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

# The emulator marks a port as its own with a link of the port's name and this suffix.
EMULATED = ".emulated"

# In metres: the distances between rows and between columns, and a panel's place in the surface.
Pitch = Annotated[list[Annotated[float, Field(ge=1e-6, le=10)]], Field(min_length=2, max_length=2)]
Point = Annotated[list[Annotated[float, Field(ge=-1e3, le=1e3)]], Field(min_length=2, max_length=2)]


class PanelConfig(Grid):
    """One `[[panels]]` table: a grid of elements, and the board that drives it."""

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

    options: Any = None  # no key of the table: `prepare` gathers the driver's own keys here

    @classmethod
    def prepare(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Add the driver's default rows, cols and bits, and gather its own keys in `options`."""
        common_keys = set(cls.model_fields) - {"options"}
        if not isinstance(table.get("driver"), str):
            refuse_unknown_keys(table, common_keys)
            return table  # validation then names the mistake in `driver`
        driver = find_driver(table["driver"])
        driver_keys = {field.name for field in dataclasses.fields(driver.options_type)}
        refuse_unknown_keys(table, common_keys | driver_keys)

        given = {key: table[key] for key in driver_keys & set(table)}
        options: object = TypeAdapter(driver.options_type).validate_python(given)
        defaults = dataclasses.asdict(driver.default_geometry) if driver.default_geometry else {}
        return defaults | table | {"options": options}

    @field_validator("port")
    @classmethod
    def _port_beside_config(cls, port: str, info: ValidationInfo) -> str:
        if "\0" in port:
            raise BadInput("a port's name cannot hold a zero byte")
        return port_beside_config(port, info)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_value_for_each_state("phases_deg", self.phases_deg)
        self._check_value_for_each_state("gains_db", self.gains_db)
        if self.tiles and {*ORDER_KEYS, "map"} & self.model_fields_set:
            raise BadInput("tiles give the whole wiring: drop order, mirror, serpentine and map")
        for number in self.dead:
            if not 1 <= number <= self.elements:
                raise BadInput(f"dead lists {number}, but elements are 1 to {self.elements}")
        if self.dead_state >= self.states:
            raise BadInput(f"dead_state must be from 0 to {self.states - 1}")
        self.wiring()  # which checks tiles and words
        board = self.board()
        board.line.check()
        if self.read_back_every_push and not board.can_read:
            raise BadInput("read_back_every_push needs a board with a read-back")
        return self

    def _check_value_for_each_state(self, key: str, values: list[float] | None) -> None:
        if values is None:
            return
        if len(values) != self.states:
            raise BadInput(f"{key} lists {len(values)} states, expected {self.states}")
        if self.calibration is not None:
            raise BadInput(f"give either {key} or calibration, not both")

    @property
    def elements(self) -> int:
        """How many elements the panel has."""
        return self.rows * self.cols

    @property
    def states(self) -> int:
        """How many states each element has."""
        return 1 << self.bits

    @property
    def shape(self) -> Geometry:
        """The panel's rows, columns and bits."""
        return Geometry(self.rows, self.cols, self.bits)

    @property
    def wire_shape(self) -> Geometry:
        """The shape that the driver is told.

        A wire may have more places than the panel has elements. It then has the driver's default
        shape if that fits, and is one row otherwise.
        """
        places = len(self.places())
        if places == self.elements:
            return self.shape
        default = find_driver(self.driver).default_geometry
        if default is not None and default.elements == places:
            return dataclasses.replace(default, bits=self.bits)
        return Geometry(1, places, self.bits)

    @property
    def placement(self) -> Placement:
        """Where the elements are in space, as far as the config or the driver knows."""
        pitch = self.pitch_m or find_driver(self.driver).default_pitch_m
        pitch_m = (pitch[0], pitch[1]) if pitch else None
        centre_m = (self.centre_m[0], self.centre_m[1]) if self.centre_m else None
        return Placement(self.rows, self.cols, pitch_m, centre_m)

    @property
    def real_port(self) -> str:
        """The device that the port's name means just now."""
        return device_of(self.port)

    @property
    def is_emulated(self) -> bool:
        """Whether the port is the emulator's, which leaves a second link to it beside the port."""
        mark = Path(self.port + EMULATED)
        return mark.is_symlink() and device_of(str(mark)) == self.real_port

    def line(self) -> Line:
        """Return the serial line to the board, not yet open."""
        return Line(self.port, self.baud, self.timeout_s, dtr=self.dtr, rts=self.rts)

    def board(self, line: Line | None = None) -> Board:
        """Return the board's driver, on the given line or on a new one."""
        driver = find_driver(self.driver)
        return driver(line or self.line(), self.wire_shape, self.options)

    def places(self) -> Ints:
        if self.tiles:
            return nested_places(self.tiles, self.rows, self.cols)
        return super().places()

    def wiring(self) -> Wiring:
        """Return the translation between the panel's states and the words on its wire."""
        words = self._word_of_each_state()
        return Wiring(self.places(), np.array(words))

    def _word_of_each_state(self) -> list[int]:
        states = list(range(self.states))
        if self.words == "binary":
            return states
        if self.words == "gray":
            return [state ^ (state >> 1) for state in states]
        are_integers = isinstance(self.words, list) and all(
            type(word) is int for word in self.words
        )
        if not are_integers or sorted(self.words) != states:
            raise BadInput(
                f"words must be 'binary', 'gray', or list each of 0 to {self.states - 1} once"
            )
        return list(self.words)

    def reflections(
        self, carrier_hz: float | None, say: Callable[[str], None] = lambda _: None
    ) -> Complexes:
        """Return each state's reflection coefficient [S]: 10^(gain_db / 20) exp(j phase).

        `say` gets any remarks on a calibration file.
        """
        if self.calibration is not None:
            return read_calibration(self.calibration, self.states, carrier_hz, say)
        phasors = Codebook.uniform(self.bits).reflections
        if self.phases_deg is not None:
            phasors = np.exp(1j * np.radians(self.phases_deg))
        reflections: Complexes = phasors * 10 ** (np.array(self.gains_db or 0.0) / 20)
        return reflections


def by_connection(panels: Sequence[PanelConfig]) -> list[list[int]]:
    """Return the panels' indices, with those that share a connection together."""
    # One look at each name: a board may be plugged in between two.
    devices = {panel.port: panel.real_port for panel in panels}
    sharing: dict[str, list[int]] = {}
    for index, panel in enumerate(panels):
        sharing.setdefault(devices[panel.port], []).append(index)
    return list(sharing.values())
