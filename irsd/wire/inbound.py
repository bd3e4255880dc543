"""Messages from the radio, estimates and readings, with no I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.channel import LIMITS, MAX_GAIN, Channel, check_shapes
from irsd.model.latency import check_snr
from irsd.model.values import Complexes, Floats, frozen_complex, integer, number, quoted
from irsd.wire.arrays import ArraySpec, decode_specs, encode_arrays, view_arrays
from irsd.wire.header import Frame, Json, as_list, check_version, decode_header, encode

DEVICE_FIELDS = ("id", "task_bits", "cycles_per_bit", "local_hz", "weight")
MAX_SENDER_LENGTH = 64

# A dict gives only some keys, and the daemon's config the rest.
Devices = Sequence[Device | Mapping[str, object]]


class Layout(NamedTuple):
    """What the header of an estimate says of its arrays and devices, checked."""

    specs: dict[str, ArraySpec]
    devices: Sequence[Device]


@dataclass(frozen=True)
class Defaults:
    """What a message is completed with and checked against. `elements` None accepts any N."""

    cell: Cell
    device: Device
    elements: int | None = None
    # Most estimates repeat the layout of the one before.
    last_layout: dict[str, Layout] = field(default_factory=dict, compare=False, repr=False)


@dataclass(slots=True)
class Estimate:
    seq: int
    channel: Channel
    devices: Sequence[Device]
    cell: Cell
    time: float | None = None
    sender: str | None = None

    def refusal(self, cause: str) -> "BadMessage":
        return BadMessage(cause, "estimate", self.seq, self.sender)


@dataclass(slots=True)
class Reading:
    """H [M, K], or power in dBm [K]. `probe` is None in a plain reading."""

    probe: int | None
    values: Complexes | Floats
    devices: Sequence[Device]
    cell: Cell
    sender: str | None = None

    @property
    def is_power(self) -> bool:
        return self.values.ndim == 1

    def refusal(self, cause: str) -> "BadMessage":
        return BadMessage(cause, "reading", self.probe, self.sender)


class BadMessage(BadInput):
    """A refusal, with as much as could be read of whom it concerns."""

    def __init__(
        self, cause: str, kind: str = "message", seq: int | None = None, sender: str | None = None
    ) -> None:
        super().__init__(f"{kind}{'' if seq is None else f' {seq}'}: {cause}")
        self.kind, self.seq, self.sender = kind, seq, sender


def decode(frames: Sequence[Frame], defaults: Defaults) -> Estimate | Reading:
    """Return a message that is safe to act on, or raise BadMessage."""
    kind, seq, sender = "message", None, None
    try:
        header = decode_header(frames[0])
        if header.get("type") in ("estimate", "reading"):
            kind = header["type"]
        sender = _sender(header)
        key = "probe" if kind == "reading" else "seq"
        if header.get(key) is not None:
            seq = integer(key, header[key], -(2**63), 2**64)
        check_version(header)
        if kind == "reading":
            return _reading(seq, header, frames[1:], defaults)
        if kind != "estimate":
            raise BadInput(f"unknown type {quoted(header.get('type'))}, expected 'estimate'")
        if seq is None:
            raise BadInput("seq is missing")
        return _estimate(seq, sender, header, frames[1:], defaults)
    except BadInput as error:
        raise BadMessage(str(error), kind, seq, sender) from error


def _estimate(
    seq: int, sender: str | None, header: Json, frames: Sequence[Frame], defaults: Defaults
) -> Estimate:
    specs, devices = _layout(header.get("arrays"), header.get("devices"), defaults)
    cell = _cell(header, defaults.cell)
    time = None if header.get("time") is None else number("time", header["time"], 0, 1e11)
    channel = Channel.from_arrays(view_arrays(specs, frames))
    check_snr(channel.peak_gain, cell)
    return Estimate(seq, channel, devices, cell, time, sender)


def _layout(arrays: object, devices: object, defaults: Defaults) -> Layout:
    key = repr((arrays, devices))  # unlike ==, this tells true from 1
    if (layout := defaults.last_layout.get(key)) is None:
        specs = decode_specs(arrays)
        sizes = check_shapes({name: spec.shape for name, spec in specs.items()})
        if defaults.elements not in (None, sizes["N"]):
            raise BadInput(
                f"the shapes give N={sizes['N']} elements, but the surface has {defaults.elements}"
            )
        layout = Layout(specs, _devices(devices, sizes["K"], defaults.device))
        defaults.last_layout.clear()
        defaults.last_layout[key] = layout
    return layout


def _reading(
    probe: int | None, header: Json, frames: Sequence[Frame], defaults: Defaults
) -> Reading:
    cell = _cell(header, defaults.cell)
    values: Complexes | Floats
    if "power_dbm" in header:
        view_arrays({}, frames)
        powers = as_list(header["power_dbm"])
        if not 1 <= len(powers) <= LIMITS["K"]:
            raise BadInput(f"power_dbm has {len(powers)} values, expected 1 to {LIMITS['K']}")
        values = np.array([number("power_dbm", power, -300, 300) for power in powers])
        peak = 10 ** ((float(values.max()) - cell.tx_power_dbm) / 20)
    else:
        specs = decode_specs(header.get("arrays"))
        if list(specs) != ["H"]:
            raise BadInput(f"a reading holds power_dbm or the array H, not {list(specs)}")
        antennas, devices = specs["H"].shape
        if not (1 <= antennas <= LIMITS["M"] and 1 <= devices <= LIMITS["K"]):
            raise BadInput(
                f"H has shape [{antennas}, {devices}], outside the limits of "
                f"[{LIMITS['M']}, {LIMITS['K']}]"
            )
        values, peak = frozen_complex("H", view_arrays(specs, frames)["H"], MAX_GAIN)
    check_snr(peak, cell)
    listed = _devices(header.get("devices"), values.shape[-1], defaults.device)
    return Reading(probe, values, listed, cell, _sender(header))


def _sender(header: Json) -> str | None:
    sender = header.get("sender")
    usable = isinstance(sender, str) and len(sender) <= MAX_SENDER_LENGTH and sender.isprintable()
    return sender if usable else None


def _cell(header: Json, cell: Cell) -> Cell:
    noise_dbm = header.get("noise_dbm")
    return cell if noise_dbm is None else replace(cell, noise_dbm=noise_dbm)


def _devices(listed: object, count: int, default: Device) -> Sequence[Device]:
    if listed is None or listed == []:
        return default_devices(count, default)
    entries = as_list(listed)
    if len(entries) != count:
        raise BadInput(f"devices lists {len(entries)}, but the shapes give K={count}")
    devices = []
    for index, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise BadInput(f"devices must list objects, not {quoted(entry)}")
        given: Json = {key: entry[key] for key in DEVICE_FIELDS if entry.get(key) is not None}
        if type(given.get("id")) is int:
            given["id"] = str(given["id"])
        try:
            devices.append(replace(default, **given))
        except BadInput as error:
            raise BadInput(f"device {index + 1}: {error}") from error
    Tasks.of(devices, count)
    return named(devices)


@lru_cache(maxsize=LIMITS["K"])
def default_devices(count: int, default: Device) -> Sequence[Device]:
    return tuple(named([default] * count))


def named(devices: Sequence[Device]) -> list[Device]:
    """Call each device that has no id `ue` and its position."""
    taken = {device.id for device in devices}
    result = list(devices)
    for index, device in enumerate(devices):
        if device.id is None:
            name = f"ue{index + 1}"
            while name in taken:
                name += "'"
            result[index] = replace(device, id=name)
    return result


def encode_estimate(
    seq: int, channel: Channel, devices: Devices | None = None, **optional: object
) -> list[bytes]:
    """Return an estimate's frames. `optional` is `time`, `noise_dbm` and `sender`."""
    return _encode("estimate", {"seq": seq, **optional}, channel.arrays, devices)


def encode_reading(
    probe: int | None,
    values: ArrayLike,
    devices: Devices | None = None,
    **optional: object,
) -> list[bytes]:
    """Return a reading's frames: of H if `values` is complex or a matrix, else of powers."""
    array = np.asarray(values)
    header = {"probe": probe, **optional}
    if array.ndim == 2 or np.iscomplexobj(array):
        return _encode("reading", header, {"H": np.atleast_1d(array)}, devices)
    return _encode("reading", header | {"power_dbm": array.tolist()}, {}, devices)


def _encode(
    kind: str, header: Json, arrays: Mapping[str, ArrayLike], devices: Devices | None
) -> list[bytes]:
    listed, frames = encode_arrays(arrays)
    header["arrays"] = listed or None
    if devices is not None:
        header["devices"] = list(map(_device_entry, devices))
    return [encode(kind, {key: v for key, v in header.items() if v is not None}), *frames]


def _device_entry(device: object) -> Json:
    if isinstance(device, Device):
        return {key: getattr(device, key) for key in DEVICE_FIELDS}
    if not isinstance(device, Mapping):
        raise BadInput(f"devices must hold irsd.Device or dicts, not {quoted(device)}")
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in device.items()}
