"""Writes a radio's estimates and readings as frames: a JSON header, then one for each array."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.cell import Device
from irsd.model.channel import Channel
from irsd.model.trace import Traced
from irsd.model.values import quoted
from irsd.wire.arrays import encode_arrays
from irsd.wire.header import Json, encode

# A dict gives only some keys, and the daemon's config the rest.
Devices: TypeAlias = Sequence[Device | Mapping[str, object]]


def encode_estimate(
    seq: int, channel: Channel, devices: Devices | None = None, **optional: object
) -> list[bytes]:
    """Return an estimate's frames. `optional` is `time`, `noise_dbm`, `sender` and `detector`."""
    subcarriers = channel.subcarriers if channel.is_wideband else None
    header = {"seq": seq, "subcarriers": subcarriers, **optional}
    return _frames("estimate", header, channel.arrays, devices)


def encode_reading(
    probe: int | None,
    values: ArrayLike | Traced,
    devices: Devices | None = None,
    **optional: object,
) -> list[bytes]:
    """Return a reading's frames: of H if `values` is complex or a matrix, else of powers.

    H is [M, K] or [F, M, K], and powers are in dBm [K]. A power that is masked, as by
    `numpy.ma`, is that of a device which is missing.
    """
    trace = None
    if isinstance(values, Traced):
        values, trace = values
    array = np.asarray(values)
    header = {"probe": probe, **optional}
    if trace is not None and trace.frequencies_hz is not None:
        header["frequencies_hz"] = np.round(trace.frequencies_hz).astype(int).tolist()

    if array.ndim >= 2 or np.iscomplexobj(array):
        if array.ndim == 3:
            header["subcarriers"] = len(array)
        return _frames("reading", header, {"H": np.atleast_1d(array)}, devices)

    header["power_dbm"] = array.tolist()
    arrays = {}
    if trace is None:
        header["subcarriers"] = None
    else:
        header["subcarriers"] = len(trace.gains)
        arrays["H"] = trace.gains
    if hasattr(values, "mask") and np.ma.is_masked(values):  # numpy.ma loads slowly
        powers = np.ma.asarray(values).tolist()
        header["power_dbm"] = powers
        header["missing"] = [number for number, power in enumerate(powers, 1) if power is None]
    return _frames("reading", header, arrays, devices)


def device_entry(device: object) -> Json:
    """Return a Device, or a dict of some of its keys, as an entry of a header's `devices`."""
    if isinstance(device, Device):
        return {key: value for key, value in vars(device).items() if value is not None}
    if not isinstance(device, Mapping):
        raise BadInput(f"devices must hold irsd.Device or dicts, not {quoted(device)}")
    return {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in device.items()
    }


def _frames(
    kind: str, header: Json, arrays: Mapping[str, ArrayLike], devices: Devices | None
) -> list[bytes]:
    """Return a message's frames. Keys of the header that are None are left out."""
    entries, array_frames = encode_arrays(arrays)
    header["arrays"] = entries or None
    if devices is not None:
        header["devices"] = list(map(device_entry, devices))
    given = {key: value for key, value in header.items() if value is not None}
    return [encode(kind, given), *array_frames]
