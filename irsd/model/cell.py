"""The cell (an access point with its edge server), its devices, and their tasks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsd.errors import BadInput
from irsd.model.values import Bools, Floats, number, quoted, truth

# The most characters in a device's id.
MAX_ID_LENGTH = 128
# How devices share the uplink: all at once, as in the paper, or in turns.
ACCESS = ("simultaneous", "scheduled")

# The rows of `Tasks.table`.
BITS = 0
CYCLES_PER_BIT = 1
LOCAL_HZ = 2
WEIGHT = 3
POWER_WEIGHT = 4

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
    """Check the named fields of a frozen dataclass against their ranges, and make them floats."""
    for name in names:
        value = getattr(record, name)
        low, high = _RANGES[name]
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
    access: str = "simultaneous"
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
        """Whether the devices take turns, and so do not interfere."""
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
    """A device and its task.

    `task_bits`, `cycles_per_bit`, `local_hz` and `weight` are the paper's L, c, fˡ and ϖ.
    `tx_power_dbm`, if given, replaces the cell's. If `suppress` is set, the objective "power"
    weakens this device's signal.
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
    """The devices' tasks as one table, with a column for each device."""

    table: Floats  # [5, K], with the rows BITS to POWER_WEIGHT
    tx_power_dbm: list[float | None] | None = None  # each device's, if any has its own

    @classmethod
    def of(cls, devices: Sequence[Device], count: int) -> "Tasks":
        """Check that there are `count` distinct devices, and tabulate them."""
        if not isinstance(devices, (list, tuple, Sequence)):
            raise BadInput(f"devices must be a list of irsd.Device, not {quoted(devices)}")
        if len(devices) != count:
            raise BadInput(f"devices lists {len(devices)}, but the channel has K={count}")
        ids: set[str] = set()
        total_weight = 0.0
        has_own_power = False
        has_idle = False
        for device in devices:
            if not isinstance(device, Device):
                raise BadInput(f"devices must hold irsd.Device, not {quoted(device)}")
            if device.id is not None:
                if device.id in ids:
                    raise BadInput(f"devices: id {quoted(device.id)} is repeated")
                ids.add(device.id)
            total_weight += device.weight
            if device.tx_power_dbm is not None:
                has_own_power = True
            if device.task_bits == 0:
                has_idle = True
        if total_weight == 0:
            raise BadInput("devices: every weight is 0")
        table = np.empty((5, count))
        table.T[:] = [
            (
                device.task_bits,
                device.cycles_per_bit,
                device.local_hz,
                device.weight / total_weight,
                (-device.weight if device.suppress else device.weight) / total_weight,
            )
            for device in devices
        ]
        tasks = cls(table)
        if has_own_power:
            tasks.tx_power_dbm = [device.tx_power_dbm for device in devices]
        if has_idle:
            tasks._leave_out_idle()
        return tasks

    def _leave_out_idle(self) -> None:
        """Give weight 0 to the devices with no task. One to suppress keeps its power weight."""
        has_task = self.bits > 0
        is_suppressed = self.signs < 0
        if (has_task & ~is_suppressed).any():
            power_weights = _normalized(self.weights, has_task | is_suppressed)
            self.table[POWER_WEIGHT] = self.signs * power_weights
        if has_task.any():
            self.table[WEIGHT] = _normalized(self.weights, has_task)

    def senders(self, objective: str) -> Bools:
        """Return which devices send [K]: those with a task.

        The objectives "rate" and "power" need no tasks. If none is given, all devices send.
        """
        has_task = self.bits > 0
        if objective in ("rate", "power") and not has_task.any():
            return np.ones_like(has_task)
        return has_task

    def beyond(self, round_trip_s: float) -> "Tasks":
        """Return what is left of each task once a round trip has passed in local work."""
        if not round_trip_s:
            return self
        table = self.table.copy()
        bits_done = round_trip_s * self.local_hz / self.cycles_per_bit
        table[BITS] = np.maximum(self.bits - bits_done, 0)
        return Tasks(table, self.tx_power_dbm)

    def boosts(self, cell: Cell) -> Floats | float:
        """Return each device's amplitude [K] over that of the cell's transmit power."""
        if self.tx_power_dbm is None:
            return 1.0
        powers_dbm = [cell.tx_power_dbm if dbm is None else dbm for dbm in self.tx_power_dbm]
        return np.asarray(10 ** ((np.array(powers_dbm) - cell.tx_power_dbm) / 20))

    @property
    def bits(self) -> Floats:
        """The size of each task [K]: the paper's L."""
        return self._row(BITS)

    @property
    def cycles_per_bit(self) -> Floats:
        """The processor cycles that a bit of each task takes [K]: the paper's c."""
        return self._row(CYCLES_PER_BIT)

    @property
    def local_hz(self) -> Floats:
        """Each device's own cycles a second [K]: the paper's fˡ."""
        return self._row(LOCAL_HZ)

    @property
    def weights(self) -> Floats:
        """Each device's weight in a mean [K]: the paper's ϖ. They sum to 1."""
        return self._row(WEIGHT)

    @property
    def power_weights(self) -> Floats:
        """The weights [K] for the objective "power": negative for a device to suppress."""
        return self._row(POWER_WEIGHT)

    @property
    def signs(self) -> Floats:
        """-1 for a device to suppress, and else 1."""
        return np.copysign(1.0, self.power_weights)

    def _row(self, index: int) -> Floats:
        row: Floats = self.table[index]
        return row


def _normalized(weights: Floats, counted: Bools) -> Floats:
    """Return weights [K] that sum to 1 over the counted devices. If all are 0, equal ones."""
    counted_weights = np.where(counted, weights, 0.0)
    if counted_weights.any():
        return np.asarray(counted_weights / counted_weights.sum())
    return np.asarray(counted / counted.sum())
