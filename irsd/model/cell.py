"""The cell, its devices and their tasks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd.errors import BadInput
from irsd.model.values import Bools, Floats, number, quoted, truth

MAX_ID_LENGTH = 128
ACCESS = ("simultaneous", "scheduled")

# Wide enough for any testbed, and narrow enough that no product of them overflows.
_RANGES = {
    "bandwidth_hz": (1e-3, 1e15),
    "tx_power_dbm": (-300.0, 300.0),
    "noise_dbm": (-300.0, 300.0),
    "edge_hz": (0.0, 1e21),
    "efficiency": (1e-6, 1.0),
    "max_bits_per_hz": (1e-6, 1e3),
    "round_trip_s": (0.0, 1e6),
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

    `noise_dbm` is per antenna, and includes inter-cell interference. With `access` "scheduled",
    the devices that have a task share the time equally, and do not interfere. The link reaches
    `efficiency` times Shannon's rate, up to `max_bits_per_hz`. Any offloading, however small,
    costs `round_trip_s`.
    """

    bandwidth_hz: float = 1e6
    tx_power_dbm: float = 0.0
    noise_dbm: float = -114.0
    edge_hz: float = 50e9
    access: str = ACCESS[0]
    efficiency: float = 1.0
    max_bits_per_hz: float | None = None
    round_trip_s: float = 0.0

    def __post_init__(self) -> None:
        _store_as_floats(self, "bandwidth_hz", "tx_power_dbm", "noise_dbm", "edge_hz")
        _store_as_floats(self, "efficiency", "round_trip_s")
        if self.max_bits_per_hz is not None:
            _store_as_floats(self, "max_bits_per_hz")
        if not isinstance(self.access, str) or self.access not in ACCESS:
            raise BadInput(
                f"access {quoted(self.access)} is unknown: choose from {', '.join(ACCESS)}"
            )

    @property
    def is_scheduled(self) -> bool:
        return self.access == "scheduled"


def with_papers_link(cell: Cell) -> Cell:
    """Return the cell with all devices sending at once, at Shannon's rate."""
    return Cell(cell.bandwidth_hz, cell.tx_power_dbm, cell.noise_dbm, cell.edge_hz)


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
    """The devices as one table [5, K], and their own powers, if any has one."""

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
        total, has_own_power, has_idle = 0.0, False, False
        for device in devices:
            if not isinstance(device, Device):
                raise BadInput(f"devices must hold irsd.Device, not {quoted(device)}")
            if device.id is not None:
                if device.id in ids:
                    raise BadInput(f"devices: id {quoted(device.id)} is repeated")
                ids.add(device.id)
            total += device.weight
            has_own_power |= device.tx_power_dbm is not None
            has_idle |= device.task_bits == 0
        if total == 0:
            raise BadInput("devices: every weight is 0")
        table = np.empty((5, count))
        table.T[:] = [
            (
                d.task_bits,
                d.cycles_per_bit,
                d.local_hz,
                d.weight / total,
                (-d.weight if d.suppress else d.weight) / total,
            )
            for d in devices
        ]
        tasks = cls(table, [d.tx_power_dbm for d in devices] if has_own_power else None)
        if has_idle:
            tasks._leave_out_idle()
        return tasks

    def _leave_out_idle(self) -> None:
        """A device with no task counts in no mean. One to suppress needs no task for that."""
        has_task, is_suppressed = self.bits > 0, self.signs < 0
        if (has_task & ~is_suppressed).any():
            self.table[4] = self.signs * _shares(self.weights, has_task | is_suppressed)
        if has_task.any():
            self.table[3] = _shares(self.weights, has_task)

    def senders(self, objective: str) -> Bools:
        """Those with a task [K]. Where a pattern is not chosen for tasks, none need be given."""
        has_task = self.bits > 0
        return has_task | (objective in ("rate", "power") and not has_task.any())

    def beyond(self, round_trip_s: float) -> "Tasks":
        """Return what is left of each task once a round trip has passed in local work."""
        if not round_trip_s:
            return self
        table = self.table.copy()
        table[0] = np.maximum(self.bits - round_trip_s * self.local_hz / self.cycles_per_bit, 0)
        return Tasks(table, self.tx_power_dbm)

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
        """They sum to 1."""
        return self._row(3)

    @property
    def power_weights(self) -> Floats:
        """For the objective "power": negative for a device to suppress."""
        return self._row(4)

    @property
    def signs(self) -> Floats:
        """-1 for a device to suppress, and else 1."""
        return np.copysign(1.0, self.power_weights)

    def _row(self, index: int) -> Floats:
        row: Floats = self.table[index]
        return row


def _shares(weights: Floats, counted: Bools) -> Floats:
    """If only devices of weight 0 are left, they count alike."""
    own = weights * counted
    return np.asarray(own / own.sum() if own.any() else counted / counted.sum())
