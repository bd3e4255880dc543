"""The cell, its devices and their tasks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd.errors import BadInput
from irsd.model.values import Floats, number, quoted, truth

MAX_ID_LENGTH = 128

# Wide enough for any testbed, and narrow enough that no product of them overflows.
_RANGES = {
    "bandwidth_hz": (1e-3, 1e15),
    "tx_power_dbm": (-300.0, 300.0),
    "noise_dbm": (-300.0, 300.0),
    "edge_hz": (0.0, 1e21),
    "task_bits": (0.0, 1e15),
    "cycles_per_bit": (1e-6, 1e12),
    "local_hz": (1e-3, 1e21),
    "weight": (0.0, 1e15),
}


def _store_as_floats(record: object, *names: str) -> None:
    for name in names:
        value, (low, high) = getattr(record, name), _RANGES[name]
        if type(value) is not float or not low <= value <= high:
            object.__setattr__(record, name, number(name, value, low, high))


@dataclass(frozen=True)
class Cell:
    """The access point and its edge server. The defaults are the paper's.

    `noise_dbm` is per antenna, and includes inter-cell interference.
    """

    bandwidth_hz: float = 1e6
    tx_power_dbm: float = 0.0
    noise_dbm: float = -114.0
    edge_hz: float = 50e9

    def __post_init__(self) -> None:
        _store_as_floats(self, "bandwidth_hz", "tx_power_dbm", "noise_dbm", "edge_hz")


def snr_scale(cell: Cell) -> float:
    """Return √(p/σ²), which turns an amplitude gain into the root of an SNR."""
    return float(10 ** ((cell.tx_power_dbm - cell.noise_dbm) / 20))


def noise_amplitude(cell: Cell) -> float:
    """Return σ, in √W."""
    return float(10 ** ((cell.noise_dbm - 30) / 20))


@dataclass(frozen=True)
class Device:
    """A device and its task: the paper's L, c, fˡ and ϖ.

    `tx_power_dbm` stands in for the cell's. The objective "power" weakens a device to `suppress`.
    """

    task_bits: float = 300_000
    cycles_per_bit: float = 750
    local_hz: float = 5e8
    id: str | None = None
    weight: float = 1.0
    tx_power_dbm: float | None = None
    suppress: bool = False

    def __post_init__(self) -> None:
        _store_as_floats(self, "task_bits", "cycles_per_bit", "local_hz", "weight")
        if self.tx_power_dbm is not None:
            _store_as_floats(self, "tx_power_dbm")
        if self.suppress is not False:
            object.__setattr__(self, "suppress", truth("suppress", self.suppress))
        if self.id is None:
            return
        if not (isinstance(self.id, str) and 0 < len(self.id) <= MAX_ID_LENGTH):
            raise BadInput(
                f"id must be text of 1 to {MAX_ID_LENGTH} characters, not {quoted(self.id)}"
            )
        if not self.id.isascii() and any("\ud800" <= char <= "\udfff" for char in self.id):
            raise BadInput(f"id {quoted(self.id)} is not valid Unicode")


@dataclass(slots=True)
class Tasks:
    """The devices as one table [5, K], whose weights sum to 1, and their own powers, if any has."""

    table: Floats
    tx_power_dbm: list[float | None] | None = None

    @classmethod
    def of(cls, devices: Sequence[Device], count: int) -> "Tasks":
        """Check that there are `count` distinct devices, and tabulate them."""
        if not isinstance(devices, (list, tuple, Sequence)):
            raise BadInput(f"devices must be a list of irsd.Device, not {quoted(devices)}")
        if len(devices) != count:
            raise BadInput(f"devices lists {len(devices)}, but the channel has K={count}")
        ids: set[str] = set()
        total, has_own_power = 0.0, False
        for device in devices:
            if not isinstance(device, Device):
                raise BadInput(f"devices must hold irsd.Device, not {quoted(device)}")
            if device.id is not None:
                if device.id in ids:
                    raise BadInput(f"devices: id {quoted(device.id)} is repeated")
                ids.add(device.id)
            total += device.weight
            has_own_power |= device.tx_power_dbm is not None
        if total == 0:
            raise BadInput("devices: every weight is 0")
        table = np.empty((5, count))
        table.T[:] = [
            (
                d.task_bits,
                d.cycles_per_bit,
                d.local_hz,
                d.weight / total,
                -1.0 if d.suppress else 1.0,
            )
            for d in devices
        ]
        return cls(table, [d.tx_power_dbm for d in devices] if has_own_power else None)

    def boosts(self, cell: Cell) -> Floats | float:
        """Return each device's amplitude [K] over that of the cell's transmit power."""
        if self.tx_power_dbm is None:
            return 1.0
        own = [cell.tx_power_dbm if dbm is None else dbm for dbm in self.tx_power_dbm]
        return np.asarray(10 ** ((np.array(own) - cell.tx_power_dbm) / 20))

    @property
    def bits(self) -> Floats:
        return self._row(0)

    @property
    def cycles_per_bit(self) -> Floats:
        return self._row(1)

    @property
    def local_hz(self) -> Floats:
        return self._row(2)

    @property
    def weights(self) -> Floats:
        return self._row(3)

    @property
    def signs(self) -> Floats:
        """-1 for a device to suppress, and else 1."""
        return self._row(4)

    def _row(self, index: int) -> Floats:
        row: Floats = self.table[index]
        return row
