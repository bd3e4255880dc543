"""Measured powers of stored beams, replayed in place of a channel."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsd import Channel
from irsd.errors import BadInput
from irsd.files.common.containers import open_arrays
from irsd.model.stored import StoredPatterns
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.readings import amplitudes
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.world.fading import Replay
from sim_hardware.world.meter import Flaws
from sim_hardware.world.radio import Radio


@dataclass(frozen=True)
class Table:
    """The measured power of each stored pattern in each scene, such as a turntable's angles.

    `power_dbm` is [P, C], for P patterns and C scenes.
    """

    stored: StoredPatterns
    power_dbm: Floats

    @classmethod
    def of_file(cls, path: Path, stored: StoredPatterns | None = None) -> "Table":
        """Read a table. A file with no `states` is of the `stored` patterns, in their order."""
        with open_arrays(path) as arrays:
            if "power_dbm" not in arrays or ("states" not in arrays and stored is None):
                raise BadInput(
                    f"{path} needs power_dbm [P, C] and states [P, N], and has {list(arrays)[:20]}"
                )
            power_dbm = arrays["power_dbm"].load()
            if "states" in arrays and (stored is None or stored.has_states):
                states = arrays["states"].load()
                if states.dtype.kind == "c" or not np.isin(states, range(16)).all():
                    raise BadInput(f"{path}: states must be whole numbers from 0 to 15")
                stored = StoredPatterns(states.reshape(len(states), -1).astype(np.uint8))
        assert stored is not None
        if (
            power_dbm.ndim not in (1, 2)
            or len(power_dbm) != len(stored)
            or power_dbm.dtype.kind == "c"
        ):
            raise BadInput(
                f"{path}: power_dbm is {power_dbm.dtype} {list(power_dbm.shape)}, "
                f"expected a real row for each of {len(stored)} patterns"
            )
        return cls(stored, power_dbm.reshape(len(stored), -1).astype(float))

    @property
    def scenes(self) -> int:
        return int(self.power_dbm.shape[1])

    def to_and_fro(self, first: int, step_s: float) -> Callable[[float], int]:
        """Return what gives the scene at a time."""
        order = [*range(self.scenes), *range(self.scenes - 2, 0, -1)]
        return lambda time_s: order[(first + int(max(time_s, 0) / step_s)) % len(order)]

    def read(self, states: Ints, scene: int) -> float:
        """Return a pattern's power in dBm, or NaN if it was never measured."""
        place = self.stored.place(states)
        return np.nan if place is None else float(self.power_dbm[place, scene])

    def loss_db(self, states: Ints, scene: int) -> float:
        """Return how much weaker a pattern is than the scene's best."""
        return float(np.nanmax(self.power_dbm[:, scene]) - self.read(states, scene))


class TableRadio(Radio):
    """A radio that looks up what the boards have latched, in the scene that a time gives.

    The table has a real meter's noise already, so only a bench other than the ideal adds flaws.
    """

    def __init__(
        self,
        table: Table,
        surface: EmulatedSurface,
        scene_at: Callable[[float], int],
        seed: int = 0,
    ) -> None:
        self._table = table
        self._scene_at = scene_at
        config = surface.config
        width = table.stored.states.shape[1]
        if width != config.elements:
            raise BadInput(f"the table has {width} elements, but the panels have {config.elements}")
        if config.sounding is None or config.sounding.mode != "power":
            raise BadInput('a table has powers, so it needs mode = "power" in [sounding]')
        # A radio needs a world. This one only sets the level that the meter's flaws refer to.
        usual = amplitudes(np.nanmedian(table.power_dbm).reshape(1, 1), config.defaults.cell)
        world = Replay([Channel(usual, np.full((1, 1, width), usual / width**0.5))])
        super().__init__(world, surface, [config.defaults.device], seed)
        if surface.bench.meter == Flaws():
            self.meter = self._new_meter(Flaws(noise_db=0, step_db=1e-3), "power", 1)

    def _combined(self, time_s: float, over_s: float = 0.0) -> Complexes:
        level_dbm = self._table.read(
            self._surface.states(self._began + time_s), self._scene_at(time_s)
        )
        return amplitudes(np.full((1, 1), level_dbm), self._cell) + 0j
