"""Reads and checks what a radio sends, with no I/O.

An estimate holds the whole channel. A reading holds what was received under one pattern: the
complex gains H, or powers. Each comes as a JSON header and a frame for each array.
F counts subcarriers, M antennas, K devices and N elements.
"""

import marshal
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.model.cell import Cell, Device
from irsd.model.channel import LIMITS, MAX_ENTRIES, MAX_GAIN, Channel, check_shapes
from irsd.model.latency import check_snr
from irsd.model.trace import Trace
from irsd.model.values import (
    Complexes,
    Floats,
    frozen_complex,
    integer,
    number,
    numeric_array,
    quoted,
)
from irsd.wire.arrays import decode_specs, view_arrays
from irsd.wire.devices import (
    Defaults,
    Layout,
    decode_devices,
)
from irsd.wire.header import Frame, Json, as_list, check_version, decode_header
from irsd.wire.tags import refuse_pdu

MAX_SENDER_LENGTH = 64  # characters, since it is repeated in answers


class Given(NamedTuple):
    """What a message itself said of its devices and its noise. The config gives the rest."""

    devices: object  # as in the header
    noise_dbm: float | None
    size: int  # K
    is_power: bool = False
    missing: frozenset[int] = frozenset()  # the places, from 0, of devices that are not heard

    @property
    def heard(self) -> list[int]:
        """The places, from 0, of the devices that the radio hears."""
        return [place for place in range(self.size) if place not in self.missing]

    def all_devices(self, defaults: Defaults) -> Sequence[Device]:
        """Return all K devices, the missing ones too."""
        return decode_devices(self.devices, self.size, defaults)

    def cell(self, defaults: Defaults) -> Cell:
        """Return the config's cell, with the message's noise if it gave any."""
        if self.noise_dbm is None:
            return defaults.cell
        return replace(defaults.cell, noise_dbm=self.noise_dbm)

    def as_received(self, devices: Sequence[Device]) -> Sequence[Device]:
        """Return the devices with no transmit power of their own, if the reading includes that."""
        if not self.is_power:
            return devices
        return [
            device if device.tx_power_dbm is None else replace(device, tx_power_dbm=None)
            for device in devices
        ]


@dataclass(slots=True)
class Estimate:
    """A whole channel with its devices, checked and ready to be solved."""

    seq: int
    channel: Channel
    devices: Sequence[Device]
    cell: Cell
    time: float | None = None  # of the measurement, in Unix seconds
    sender: str | None = None
    wants_detector: bool = True
    given: Given | None = None

    def refusal(self, cause: str) -> "BadMessage":
        """Return the error that refuses this estimate."""
        return BadMessage(cause, "estimate", self.seq, self.sender)


@dataclass(slots=True)
class Reading:
    """What the radio received under one pattern."""

    probe: int | None  # that it answers. None in a plain reading, between rounds
    # H [M, K] or [F, M, K], or powers in dBm [K], with NaN for a device that is missing.
    values: Complexes | Floats
    devices: Sequence[Device]
    cell: Cell
    given: Given
    sender: str | None = None
    trace: Trace | None = None

    @property
    def is_power(self) -> bool:
        """Whether the values are powers, and not complex gains."""
        return self.values.ndim == 1

    def without(self, missing: Collection[int]) -> "Reading":
        """Return the reading with the devices at these places, from 0, left out."""
        if not missing:
            return self
        given = self.given._replace(missing=frozenset(missing))
        devices = [self.devices[place] for place in given.heard]
        values = self.values[..., given.heard]
        return Reading(self.probe, values, devices, self.cell, given, self.sender)

    def refusal(self, cause: str) -> "BadMessage":
        """Return the error that refuses this reading."""
        return BadMessage(cause, "reading", self.probe, self.sender)


class BadMessage(BadInput):
    """A refusal, with as much as could be read of whom it concerns.

    `seq` is an estimate's number, or that of a reading's probe.
    """

    def __init__(
        self, cause: str, kind: str = "message", seq: int | None = None, sender: str | None = None
    ) -> None:
        subject = kind if seq is None else f"{kind} {seq}"
        super().__init__(f"{subject}: {cause}")
        self.kind = kind
        self.seq = seq
        self.sender = sender


class NoValue(BadInput):
    """The radio has answered that it measured nothing, with NaN or infinity."""


def decode(frames: Sequence[Frame], defaults: Defaults) -> Estimate | Reading:
    """Return a message that is safe to act on, or raise BadMessage."""
    # These are read first, so that a refusal can name them.
    kind = "message"
    seq = None
    sender = None
    try:
        if frames[0][:1] != b"{":
            refuse_pdu(frames[-1])
        header = decode_header(frames[0])
        if header.get("type") in ("estimate", "reading"):
            kind = header["type"]
        sender = _sender(header)
        seq_key = "probe" if kind == "reading" else "seq"
        if header.get(seq_key) is not None:
            seq = integer(seq_key, header[seq_key], -(2**63), 2**64)

        check_version(header)
        if kind == "reading":
            return _reading(seq, sender, header, frames[1:], defaults)
        if kind != "estimate":
            raise BadInput(f"unknown type {quoted(header.get('type'))}, expected 'estimate'")
        if seq is None:
            raise BadInput("seq is missing")
        return _estimate(seq, sender, header, frames[1:], defaults)
    except BadInput as error:
        raise BadMessage(str(error), kind, seq, sender) from error


def _sender(header: Json) -> str | None:
    """Return the name that the sender gave itself, if it is fit to be repeated."""
    sender = header.get("sender")
    if isinstance(sender, str) and len(sender) <= MAX_SENDER_LENGTH and sender.isprintable():
        return sender
    return None


def _estimate(
    seq: int, sender: str | None, header: Json, frames: Sequence[Frame], defaults: Defaults
) -> Estimate:
    subcarriers = header.get("subcarriers")
    specs, devices = _layout(header.get("arrays"), header.get("devices"), subcarriers, defaults)
    given = Given(header.get("devices"), header.get("noise_dbm"), len(devices))
    cell = given.cell(defaults)
    time = None if header.get("time") is None else number("time", header["time"], 0, 1e11)
    channel = Channel.from_arrays(view_arrays(specs, frames), subcarriers is not None)
    check_snr(channel.peak_gain, cell)
    detector = header.get("detector")
    if detector not in (None, True, False):
        raise BadInput(f"detector must be true or false, not {quoted(detector)}")
    wants_detector = detector in (None, True)
    return Estimate(seq, channel, devices, cell, time, sender, wants_detector, given)


def _layout(arrays: Any, devices: Any, subcarriers: Any, defaults: Defaults) -> Layout:
    """Check these three keys of an estimate's header, unless the last estimate had the same."""
    cache_key = marshal.dumps((arrays, devices, subcarriers), 2)  # unlike ==, tells true from 1
    layout = defaults.last_layout.get(cache_key)
    if layout is not None:
        return layout

    specs = decode_specs(arrays, subcarriers)
    shapes = {name: spec.shape for name, spec in specs.items()}
    sizes = check_shapes(shapes, subcarriers is not None)
    if defaults.elements not in (None, sizes["N"]):
        raise BadInput(
            f"the shapes give N={sizes['N']} elements, but the surface has {defaults.elements}"
        )
    layout = Layout(specs, decode_devices(devices, sizes["K"], defaults))
    defaults.last_layout.clear()
    defaults.last_layout[cache_key] = layout
    return layout


def _reading(
    probe: int | None, sender: str | None, header: Json, frames: Sequence[Frame], defaults: Defaults
) -> Reading:
    is_power = "power_dbm" in header
    given = Given(header.get("devices"), header.get("noise_dbm"), 0, is_power)
    cell = given.cell(defaults)

    values: Complexes | Floats
    if is_power:
        gains = _gains_beside_powers(header, frames)
        values, given, strongest_dbm = _powers(header, given)
        peak_gain = 10 ** ((strongest_dbm - cell.tx_power_dbm) / 20)
        if gains is not None and gains.shape[-1] != len(values):
            raise BadInput(f"H has K={gains.shape[-1]}, but power_dbm has {len(values)} values")
    else:
        gains, peak_gain = _gains(header, frames, defaults.elements or 1)
        values = gains
        given = given._replace(size=gains.shape[-1])
    check_snr(peak_gain, cell)

    devices = given.as_received(given.all_devices(defaults))
    trace = None if gains is None else _trace(gains, header.get("frequencies_hz"))
    return Reading(probe, values, devices, cell, given, sender, trace)


def _powers(header: Json, given: Given) -> tuple[Floats, Given, float]:
    """Return the powers in dBm [K], `given` with K and who is missing, and the highest power."""
    listed = as_list(header["power_dbm"])
    count = len(listed)
    if not 1 <= count <= LIMITS["K"]:
        raise BadInput(f"power_dbm has {count} values, expected 1 to {LIMITS['K']}")
    positions = [] if header.get("missing") is None else as_list(header["missing"])
    missing = frozenset(integer("missing", position, 1, count) - 1 for position in positions)
    given = given._replace(size=count, missing=missing)

    heard_dbm = [listed[place] for place in given.heard]
    if any(map(_is_no_value, heard_dbm)):
        raise NoValue("power_dbm holds NaN or infinity")
    powers_dbm = np.full(count, math.nan)
    powers_dbm[given.heard] = [number("power_dbm", power, -300, 300) for power in heard_dbm]
    return powers_dbm, given, max(heard_dbm, default=-300.0)


def _is_no_value(power: object) -> bool:
    return power is None or (isinstance(power, float) and not math.isfinite(power))


def _gains_beside_powers(header: Json, frames: Sequence[Frame]) -> Complexes | None:
    """Return the H that a reading of powers may carry as its trace."""
    if frames and "arrays" in header:
        gains, _ = _gains(header, frames, 1)
        return gains
    view_arrays({}, frames)  # refuses frames that the header does not list
    return None


def _gains(header: Json, frames: Sequence[Frame], elements: int) -> tuple[Complexes, float]:
    """Return H and its peak. The channel that is fitted to it is `elements` times as large."""
    specs = decode_specs(header.get("arrays"), header.get("subcarriers"))
    if list(specs) != ["H"]:
        raise BadInput(f"a reading holds power_dbm or the array H, not {list(specs)}")
    antennas, devices = specs["H"].shape[-2:]
    if not (1 <= antennas <= LIMITS["M"] and 1 <= devices <= LIMITS["K"]):
        raise BadInput(
            f"H has shape [{antennas}, {devices}], outside the limits of "
            f"[{LIMITS['M']}, {LIMITS['K']}]"
        )
    entries = math.prod(specs["H"].shape) * elements
    if entries > MAX_ENTRIES:
        raise BadInput(f"F·M·K·N = {entries} is past the limit of {MAX_ENTRIES}")
    gains = view_arrays(specs, frames)["H"]
    if not np.isfinite(gains).all():
        raise NoValue("H holds NaN or infinity")
    return frozen_complex("H", gains, MAX_GAIN)


def _trace(gains: Complexes, frequencies: object) -> Trace:
    """Return H as a trace [F, M, K], with the header's frequencies if it has any."""
    if gains.ndim != 3:
        gains = gains[None]
    if frequencies is None:
        return Trace(gains)
    hz = numeric_array("frequencies_hz", as_list(frequencies))
    if hz.shape != (len(gains),) or not ((hz >= 0) & (hz < 1e15)).all():
        raise BadInput(f"frequencies_hz must list one for each of H's {len(gains)} subcarriers")
    return Trace(gains, hz.astype(float))
