"""The sections about the cell, its devices, the solver, estimates, recording and sounding.

docs/reference/config.md says what each key means. A section with a `build` method is checked by
building its object, so the rules are those of `irsd.model`.
"""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from irsd.config.base import FilePath, Section, refuse_unknown_keys
from irsd.errors import BadInput
from irsd.files.common.saving import check_destination
from irsd.model.cell import Cell, Device
from irsd.model.channel import LIMITS, check_shapes
from irsd.model.keeping import USUAL_KEEP_SNR_DB
from irsd.model.values import number
from irsd.solvers.solve import DEFAULT_SOLVER, MAX_EFFORT, STORED, check_serves, check_solver_name
from irsd.sounding.plan import MAX_READINGS, Mode
from irsd.wire.arrays import ArraySpec, decode_specs, subcarriers_of
from irsd.wire.raw import POWER


class CellSection(Section):
    """`[cell]`: the radio link, and the speed of the edge server."""

    bandwidth_hz: float = Cell.bandwidth_hz
    tx_power_dbm: float = Cell.tx_power_dbm
    noise_dbm: float = Cell.noise_dbm
    edge_hz: float = Cell.edge_hz
    carrier_hz: float | None = Field(default=None, gt=0)
    access: str = Cell.access
    efficiency: float = Cell.efficiency
    max_bits_per_hz: float | None = Cell.max_bits_per_hz
    round_trip_s: float = Cell.round_trip_s

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.build()
        return self

    def build(self) -> Cell:
        """Return the cell that the solvers take."""
        return Cell(**self.model_dump(exclude={"carrier_hz"}))


class TasksSection(Section):
    """`[tasks]`: the task and the processor of a device that states none of its own."""

    task_bits: float = Device.task_bits
    cycles_per_bit: float = Device.cycles_per_bit
    local_hz: float = Device.local_hz

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.build()
        return self

    def build(self) -> Device:
        """Return the default device."""
        return Device(self.task_bits, self.cycles_per_bit, self.local_hz)


class DeviceSection(Section):
    """One `[[devices]]` table. What it leaves out comes from `[tasks]`."""

    id: str | None = None
    task_bits: float | None = None
    cycles_per_bit: float | None = None
    local_hz: float | None = None
    weight: float | None = None
    tx_power_dbm: float | None = None
    suppress: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.build(Device())
        return self

    def build(self, default: Device) -> Device:
        """Return the default device, with this table's keys in place of its own."""
        return replace(default, **self.model_dump(exclude_none=True))


class SolverSection(Section):
    """`[solver]`: what chooses the pattern, for which objective, and in how much time."""

    name: str = DEFAULT_SOLVER
    objective: str = "latency"
    # The loop feeds the watchdog between solves, so a solve may not take for ever.
    deadline_s: float = Field(default=0.1, gt=0, le=10)
    effort: int = Field(default=0, ge=0, le=MAX_EFFORT)
    seed: int = Field(default=0, ge=0, lt=2**63)
    patterns: FilePath | None = None
    keep_snr_db: float | Literal[False] | None = None

    @field_validator("keep_snr_db", mode="plain")
    @classmethod
    def _decibels_or_off(cls, value: object) -> float | Literal[False] | None:
        if value is None or value is False:
            return value
        if value is True:
            raise BadInput("give an SNR in dB, such as 3, or false for none")
        return number("it", value, -100, 100)

    @field_validator("name")
    @classmethod
    def _known(cls, name: str) -> str:
        return check_solver_name(name)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_serves(self.name, self.objective)
        return self

    def floor_db(self, cell: Cell) -> float | None:
        """Return the SNR that waiting devices keep in a cell, or None if they keep none."""
        if self.keep_snr_db is None:
            return USUAL_KEEP_SNR_DB if cell.is_scheduled else None
        return None if self.keep_snr_db is False else self.keep_snr_db

    @property
    def wanted(self) -> str:
        """The name of the solver to run. With `patterns`, it is the one that picks among them."""
        return self.name if self.patterns is None else STORED


class EstimatesSection(Section):
    """`[estimates]`: when a channel estimate is too old, and what happens once none come."""

    max_age_s: float | None = Field(default=None, gt=0)
    idle_after_s: float = Field(default=5.0, gt=0)
    safe_pattern: str | None = None


class RawSection(Section):
    """`[raw]`: the arrays in a message that has no header, as GNU Radio sends them."""

    arrays: list[dict[str, Any]] = Field(min_length=1)
    subcarriers: int | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        specs = self.specs()
        shapes = {name: spec.shape for name, spec in specs.items()}
        is_wideband = subcarriers_of(specs) is not None
        if list(shapes) == ["H"]:  # a reading, which has the shape of a direct channel
            check_shapes({"h_d": shapes["H"], "cascade": (*shapes["H"], 1)}, is_wideband)
        elif list(shapes) != [POWER]:
            check_shapes(shapes, is_wideband)
        return self

    def specs(self) -> dict[str, ArraySpec]:
        """Return the type, shape and order of each array in a message, by its name."""
        for array in self.arrays:
            refuse_unknown_keys(array, ("name", "shape", "order"))
        if [array.get("name") for array in self.arrays] == [POWER]:
            return {POWER: _power_spec(self.arrays[0].get("shape"))}
        arrays = [array | {"dtype": "complex64"} for array in self.arrays]
        return decode_specs(arrays, self._stated_subcarriers())

    def _stated_subcarriers(self) -> object:
        """Return `subcarriers`, or else the F of a direct channel or a reading [F, M, K]."""
        if self.subcarriers is not None:
            return self.subcarriers
        for array in self.arrays:
            shape = array.get("shape")
            if array.get("name") in ("h_d", "H") and isinstance(shape, list) and len(shape) == 3:
                return shape[0]
        return None


def _power_spec(shape: object) -> ArraySpec:
    """Return the spec of a message that holds one float for each of K devices."""
    for devices in range(1, LIMITS["K"] + 1):
        if shape == [devices]:
            return ArraySpec(np.dtype("<f4"), (devices,), "C")
    raise BadInput(f"{POWER} needs shape = [K], with K from 1 to {LIMITS['K']}")


class RecordingSection(Section):
    """`[recording]`: the file in which the daemon records its work."""

    path: FilePath
    max_bytes: int = Field(default=2**30, ge=1024)
    when_full: Literal["stop", "keep-newest"] = "stop"


class SoundingSection(Section):
    """`[sounding]`: how the daemon learns the channel, from readings under probe patterns."""

    mode: Mode
    readings: int | None = Field(default=None, ge=1, le=MAX_READINGS)
    group: list[Annotated[int, Field(ge=1, le=LIMITS["N"])]] = Field(
        default_factory=lambda: [1, 1], min_length=2, max_length=2
    )
    settle_s: float = Field(default=0.0, ge=0, le=60)
    interval_s: float | None = Field(default=None, gt=0)
    timeout_s: float = Field(default=1.0, gt=0, le=600)
    drift_db: float | None = Field(default=None, gt=0)
    save: FilePath | None = None
    track: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.save is not None:
            check_destination(self.save, (".npz", ".mat"))
        return self
