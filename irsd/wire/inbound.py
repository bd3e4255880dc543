"""Messages from the radio, estimates and readings, with no I/O."""

import marshal
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.channel import LIMITS, MAX_ENTRIES, MAX_GAIN, Channel, check_shapes
from irsd.model.latency import check_snr
from irsd.model.trace import Trace, Traced
from irsd.model.values import (
    Complexes,
    Floats,
    frozen_complex,
    integer,
    number,
    numeric_array,
    quoted,
)
from irsd.wire.arrays import ArraySpec, decode_specs, encode_arrays, view_arrays
from irsd.wire.header import Frame, Json, as_list, check_version, decode_header, encode
from irsd.wire.tags import refuse_pdu

DEVICE_FIELDS = (
    "id",
    "task_bits",
    "cycles_per_bit",
    "local_hz",
    "weight",
    "tx_power_dbm",
    "suppress",
)
MAX_UNKNOWN_KEYS = 64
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
    devices: Sequence[Device] = ()  # for messages that list none
    # Keys of devices that were not understood, in the order in which they came.
    unknown_keys: list[str] = field(default_factory=list, compare=False, repr=False)
    # Most estimates repeat the layout of the one before.
    last_layout: dict[bytes, Layout] = field(default_factory=dict, compare=False, repr=False)


class Given(NamedTuple):
    """What a message itself said of its K devices and its noise. The config gives the rest.

    `missing` are the places, from 0, of devices that the radio does not hear.
    """

    devices: object
    noise_dbm: float | None
    size: int
    is_power: bool = False
    missing: frozenset[int] = frozenset()

    @property
    def heard(self) -> list[int]:
        return [place for place in range(self.size) if place not in self.missing]

    def all_devices(self, defaults: Defaults) -> Sequence[Device]:
        return _devices(self.devices, self.size, defaults)

    def cell(self, defaults: Defaults) -> Cell:
        cell = defaults.cell
        return cell if self.noise_dbm is None else replace(cell, noise_dbm=self.noise_dbm)

    def as_received(self, devices: Sequence[Device]) -> Sequence[Device]:
        """In a power, a device's own transmit power shows already."""
        if not self.is_power:
            return devices
        return [d if d.tx_power_dbm is None else replace(d, tx_power_dbm=None) for d in devices]


@dataclass(slots=True)
class Estimate:
    seq: int
    channel: Channel
    devices: Sequence[Device]
    cell: Cell
    time: float | None = None
    sender: str | None = None
    wants_detector: bool = True
    given: Given | None = None

    def refusal(self, cause: str) -> "BadMessage":
        return BadMessage(cause, "estimate", self.seq, self.sender)


@dataclass(slots=True)
class Reading:
    """H [M, K] or [F, M, K], or power in dBm [K]. `probe` is None in a plain reading.

    A device that is missing has NaN for its power, until it is left out.
    """

    probe: int | None
    values: Complexes | Floats
    devices: Sequence[Device]
    cell: Cell
    given: Given
    sender: str | None = None
    trace: Trace | None = None

    @property
    def is_power(self) -> bool:
        return self.values.ndim == 1

    def without(self, missing: Collection[int]) -> "Reading":
        if not missing:
            return self
        given = self.given._replace(missing=frozenset(missing))
        devices = [self.devices[place] for place in given.heard]
        values = self.values[..., given.heard]
        return Reading(self.probe, values, devices, self.cell, given, self.sender)

    def refusal(self, cause: str) -> "BadMessage":
        return BadMessage(cause, "reading", self.probe, self.sender)


class BadMessage(BadInput):
    """A refusal, with as much as could be read of whom it concerns."""

    def __init__(
        self, cause: str, kind: str = "message", seq: int | None = None, sender: str | None = None
    ) -> None:
        super().__init__(f"{kind}{'' if seq is None else f' {seq}'}: {cause}")
        self.kind, self.seq, self.sender = kind, seq, sender


class NoValue(BadInput):
    """The radio has answered that it measured nothing, with NaN or infinity."""


def decode(frames: Sequence[Frame], defaults: Defaults) -> Estimate | Reading:
    """Return a message that is safe to act on, or raise BadMessage."""
    kind, seq, sender = "message", None, None
    try:
        if frames[0][:1] != b"{":
            refuse_pdu(frames[-1])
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
    specs, devices = _layout(
        header.get("arrays"), header.get("devices"), header.get("subcarriers"), defaults
    )
    given = Given(header.get("devices"), header.get("noise_dbm"), len(devices))
    cell = given.cell(defaults)
    time = None if header.get("time") is None else number("time", header["time"], 0, 1e11)
    channel = Channel.from_arrays(view_arrays(specs, frames), header.get("subcarriers") is not None)
    check_snr(channel.peak_gain, cell)
    if (detector := header.get("detector")) not in (None, True, False):
        raise BadInput(f"detector must be true or false, not {quoted(detector)}")
    return Estimate(seq, channel, devices, cell, time, sender, detector in (None, True), given)


def _layout(arrays: Any, devices: Any, subcarriers: Any, defaults: Defaults) -> Layout:
    key = marshal.dumps((arrays, devices, subcarriers), 2)  # unlike ==, this tells true from 1
    if (layout := defaults.last_layout.get(key)) is None:
        specs = decode_specs(arrays, subcarriers)
        sizes = check_shapes(
            {name: spec.shape for name, spec in specs.items()}, subcarriers is not None
        )
        if defaults.elements not in (None, sizes["N"]):
            raise BadInput(
                f"the shapes give N={sizes['N']} elements, but the surface has {defaults.elements}"
            )
        layout = Layout(specs, _devices(devices, sizes["K"], defaults))
        defaults.last_layout.clear()
        defaults.last_layout[key] = layout
    return layout


def _reading(
    probe: int | None, header: Json, frames: Sequence[Frame], defaults: Defaults
) -> Reading:
    given = Given(header.get("devices"), header.get("noise_dbm"), 0, "power_dbm" in header)
    cell = given.cell(defaults)
    values: Complexes | Floats
    if given.is_power:
        gains = _gains(header, frames, 1)[0] if frames and "arrays" in header else None
        view_arrays({}, frames if gains is None else ())
        powers = as_list(header["power_dbm"])
        if not 1 <= len(powers) <= LIMITS["K"]:
            raise BadInput(f"power_dbm has {len(powers)} values, expected 1 to {LIMITS['K']}")
        numbers = [] if header.get("missing") is None else as_list(header["missing"])
        missing = frozenset(integer("missing", own, 1, len(powers)) - 1 for own in numbers)
        given = given._replace(size=len(powers), missing=missing)
        if not (heard := [powers[place] for place in given.heard]):
            raise NoValue("every device is missing")
        if any(p is None or (isinstance(p, float) and not math.isfinite(p)) for p in heard):
            raise NoValue("power_dbm holds NaN or infinity")
        values = np.full(len(powers), math.nan)
        values[given.heard] = [number("power_dbm", power, -300, 300) for power in heard]
        peak = 10 ** ((max(heard) - cell.tx_power_dbm) / 20)
        if gains is not None and gains.shape[-1] != len(values):
            raise BadInput(f"H has K={gains.shape[-1]}, but power_dbm has {len(values)} values")
    else:
        gains, peak = _gains(header, frames, defaults.elements or 1)
        values, given = gains, given._replace(size=gains.shape[-1])
    check_snr(peak, cell)
    listed = given.as_received(given.all_devices(defaults))
    trace = None if gains is None else _trace(gains, header.get("frequencies_hz"))
    return Reading(probe, values, listed, cell, given, _sender(header), trace)


def _trace(gains: Complexes, listed: object) -> Trace:
    gains = gains if gains.ndim == 3 else gains[None]
    if listed is None:
        return Trace(gains)
    hz = numeric_array("frequencies_hz", as_list(listed))
    if hz.shape != (len(gains),) or not ((hz >= 0) & (hz < 1e15)).all():
        raise BadInput(f"frequencies_hz must list one for each of H's {len(gains)} subcarriers")
    return Trace(gains, hz.astype(float))


def _gains(header: Json, frames: Sequence[Frame], elements: int) -> tuple[Complexes, float]:
    specs = decode_specs(header.get("arrays"), header.get("subcarriers"))
    if list(specs) != ["H"]:
        raise BadInput(f"a reading holds power_dbm or the array H, not {list(specs)}")
    antennas, devices = specs["H"].shape[-2:]
    if not (1 <= antennas <= LIMITS["M"] and 1 <= devices <= LIMITS["K"]):
        raise BadInput(
            f"H has shape [{antennas}, {devices}], outside the limits of "
            f"[{LIMITS['M']}, {LIMITS['K']}]"
        )
    if (entries := math.prod(specs["H"].shape) * elements) > MAX_ENTRIES:
        raise BadInput(f"F·M·K·N = {entries} is past the limit of {MAX_ENTRIES}")
    if not np.isfinite(view := view_arrays(specs, frames)["H"]).all():
        raise NoValue("H holds NaN or infinity")
    return frozen_complex("H", view, MAX_GAIN)


def _sender(header: Json) -> str | None:
    sender = header.get("sender")
    usable = isinstance(sender, str) and len(sender) <= MAX_SENDER_LENGTH and sender.isprintable()
    return sender if usable else None


def _devices(listed: object, count: int, defaults: Defaults) -> Sequence[Device]:
    if listed is None or listed == []:
        return configured_devices(count, defaults)
    entries = as_list(listed)
    if len(entries) != count:
        raise BadInput(f"devices lists {len(entries)}, but the shapes give K={count}")
    devices = []
    for index, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise BadInput(f"devices must list objects, not {quoted(entry)}")
        for key in entry.keys() - DEVICE_FIELDS:
            if (
                key[:64] not in defaults.unknown_keys
                and len(defaults.unknown_keys) < MAX_UNKNOWN_KEYS
            ):
                defaults.unknown_keys.append(key[:64])
        try:
            devices.append(Device(**vars(defaults.device) | device_keys(entry)))
        except BadInput as error:
            raise BadInput(f"device {index + 1}: {error}") from error
    Tasks.of(devices, count)
    return named(devices)


def device_keys(entry: Json) -> Json:
    """Return the keys of a Device that an entry of a message gives."""
    keys: Json = {key: entry[key] for key in DEVICE_FIELDS if entry.get(key) is not None}
    if type(keys.get("id")) is int:
        keys["id"] = str(keys["id"])
    return keys


def configured_devices(count: int, defaults: Defaults) -> Sequence[Device]:
    if defaults.devices and len(defaults.devices) != count:
        raise BadInput(
            f"the config lists {len(defaults.devices)} [[devices]], but this has K={count}"
        )
    return defaults.devices or default_devices(count, defaults.device)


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
    """Return an estimate's frames. `optional` is `time`, `noise_dbm`, `sender` and `detector`."""
    band = channel.subcarriers if channel.is_wideband else None
    return _encode(
        "estimate", {"seq": seq, "subcarriers": band, **optional}, channel.arrays, devices
    )


def encode_reading(
    probe: int | None,
    values: ArrayLike | Traced,
    devices: Devices | None = None,
    **optional: object,
) -> list[bytes]:
    """Return a reading's frames: of H if `values` is complex or a matrix, else of powers.

    A power that is masked, as by `numpy.ma`, is that of a device which is missing.
    """
    values, trace = values if isinstance(values, Traced) else (values, None)
    array = np.asarray(values)
    header = {"probe": probe, **optional}
    if trace is not None and trace.frequencies_hz is not None:
        header["frequencies_hz"] = np.round(trace.frequencies_hz).astype(int).tolist()
    if array.ndim == 3:
        header["subcarriers"] = len(array)
    if array.ndim >= 2 or np.iscomplexobj(array):
        return _encode("reading", header, {"H": np.atleast_1d(array)}, devices)
    header |= {"power_dbm": array.tolist(), "subcarriers": trace and len(trace.gains)}
    if hasattr(values, "mask") and np.ma.is_masked(values):  # numpy.ma loads slowly
        powers = header["power_dbm"] = np.ma.asarray(values).tolist()
        header["missing"] = [place for place, own in enumerate(powers, 1) if own is None]
    return _encode("reading", header, {} if trace is None else {"H": trace.gains}, devices)


def _encode(
    kind: str, header: Json, arrays: Mapping[str, ArrayLike], devices: Devices | None
) -> list[bytes]:
    listed, frames = encode_arrays(arrays)
    header["arrays"] = listed or None
    if devices is not None:
        header["devices"] = list(map(device_entry, devices))
    return [encode(kind, {key: v for key, v in header.items() if v is not None}), *frames]


def device_entry(device: object) -> Json:
    if isinstance(device, Device):
        return {key: value for key, value in vars(device).items() if value is not None}
    if not isinstance(device, Mapping):
        raise BadInput(f"devices must hold irsd.Device or dicts, not {quoted(device)}")
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in device.items()}
