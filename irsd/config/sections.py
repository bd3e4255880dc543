"""The sections about the cell, the solver and the estimates."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from irsd.config.base import FilePath, Section, refuse_unknown_keys
from irsd.errors import BadInput
from irsd.files.common.saving import check_destination
from irsd.model.cell import Cell, Device
from irsd.model.channel import LIMITS, check_shapes
from irsd.solvers.solve import DEFAULT_SOLVER, MAX_EFFORT, STORED, check_serves, check_solver_name
from irsd.sounding.plan import MAX_READINGS, Mode
from irsd.wire.arrays import ArraySpec, decode_specs, subcarriers_of
from irsd.wire.raw import POWER


class CellSection(Section):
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
        return Cell(**self.model_dump(exclude={"carrier_hz"}))


class TasksSection(Section):
    task_bits: float = Device.task_bits
    cycles_per_bit: float = Device.cycles_per_bit
    local_hz: float = Device.local_hz

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.build()
        return self

    def build(self) -> Device:
        return Device(self.task_bits, self.cycles_per_bit, self.local_hz)


class DeviceSection(Section):
    """What it leaves out comes from `[tasks]`."""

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
        return replace(default, **self.model_dump(exclude_none=True))


class SolverSection(Section):
    name: str = DEFAULT_SOLVER
    objective: str = "latency"
    # The loop feeds the watchdog between solves, so a solve may not take for ever.
    deadline_s: float = Field(default=0.1, gt=0, le=10)
    effort: int = Field(default=0, ge=0, le=MAX_EFFORT)
    seed: int = Field(default=0, ge=0, lt=2**63)
    patterns: FilePath | None = None

    @field_validator("name")
    @classmethod
    def _known(cls, name: str) -> str:
        return check_solver_name(name)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_serves(self.name, self.objective)
        return self

    @property
    def wanted(self) -> str:
        return self.name if self.patterns is None else STORED


class EstimatesSection(Section):
    max_age_s: float | None = Field(default=None, gt=0)
    idle_after_s: float = Field(default=5.0, gt=0)
    safe_pattern: str | None = None


class RawSection(Section):
    arrays: list[dict[str, Any]] = Field(min_length=1)
    subcarriers: int | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        shapes = {name: spec.shape for name, spec in self.specs().items()}
        wideband = subcarriers_of(self.specs()) is not None
        if list(shapes) == ["H"]:
            check_shapes({"h_d": shapes["H"], "cascade": (*shapes["H"], 1)}, wideband)
        elif list(shapes) != [POWER]:
            check_shapes(shapes, wideband)
        return self

    def specs(self) -> dict[str, ArraySpec]:
        for entry in self.arrays:
            refuse_unknown_keys(entry, ("name", "shape", "order"))
        if [entry.get("name") for entry in self.arrays] != [POWER]:
            direct = [
                entry.get("shape") for entry in self.arrays if entry.get("name") in ("h_d", "H")
            ]
            shown = [shape[0] for shape in direct if isinstance(shape, list) and len(shape) == 3]
            listed = [entry | {"dtype": "complex64"} for entry in self.arrays]
            return decode_specs(
                listed, next(iter(shown), None) if self.subcarriers is None else self.subcarriers
            )
        shape = self.arrays[0].get("shape")
        if shape not in [[count] for count in range(1, LIMITS["K"] + 1)]:
            raise BadInput(f"{POWER} needs shape = [K], with K from 1 to {LIMITS['K']}")
        return {POWER: ArraySpec(np.dtype("<f4"), (int(self.arrays[0]["shape"][0]),), "C")}


class RecordingSection(Section):
    path: FilePath
    max_bytes: int = Field(default=2**30, ge=1024)
    when_full: Literal["stop", "keep-newest"] = "stop"


class SoundingSection(Section):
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
