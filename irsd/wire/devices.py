"""The devices of a radio's message, completed from the daemon's config."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

from irsd.errors import BadInput
from irsd.model.cell import Cell, Device, Tasks
from irsd.model.channel import LIMITS
from irsd.model.values import quoted
from irsd.wire.arrays import ArraySpec
from irsd.wire.header import Json, as_list

# The keys that an entry of a message's `devices` may have.
DEVICE_FIELDS = (
    "id",
    "task_bits",
    "cycles_per_bit",
    "local_hz",
    "weight",
    "tx_power_dbm",
    "suppress",
)
# Other keys are kept for a warning. These bound the memory that a sender can take with them.
MAX_UNKNOWN_KEYS = 64
MAX_KEY_LENGTH = 64


class Layout(NamedTuple):
    """What the header of an estimate says of its arrays and devices, checked."""

    specs: dict[str, ArraySpec]
    devices: Sequence[Device]


@dataclass(frozen=True)
class Defaults:
    """What a message is completed with and checked against. It comes from the config."""

    cell: Cell
    device: Device  # for the keys that a listed device leaves out
    elements: int | None = None  # the surface's N. None accepts any
    devices: Sequence[Device] = ()  # for messages that list none
    # Keys of devices that were not understood, in the order in which they came.
    unknown_keys: list[str] = field(default_factory=list, compare=False, repr=False)
    # A cache of one entry, since most estimates repeat the layout of the one before.
    last_layout: dict[bytes, Layout] = field(default_factory=dict, compare=False, repr=False)


def decode_devices(listed: object, count: int, defaults: Defaults) -> Sequence[Device]:
    """Return the `count` devices of a message whose header has this for its `devices`."""
    if listed is None or listed == []:
        return configured_devices(count, defaults)
    entries = as_list(listed)
    if len(entries) != count:
        raise BadInput(f"devices lists {len(entries)}, but the shapes give K={count}")
    devices = []
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, dict):
            raise BadInput(f"devices must list objects, not {quoted(entry)}")
        for key in entry.keys() - DEVICE_FIELDS:
            _note_unknown(key[:MAX_KEY_LENGTH], defaults.unknown_keys)
        try:
            devices.append(Device(**(vars(defaults.device) | device_keys(entry))))
        except BadInput as error:
            raise BadInput(f"device {number}: {error}") from error
    Tasks.of(devices, count)  # checks that they go together
    return named(devices)


def _note_unknown(key: str, unknown_keys: list[str]) -> None:
    if key not in unknown_keys and len(unknown_keys) < MAX_UNKNOWN_KEYS:
        unknown_keys.append(key)


def device_keys(entry: Json) -> Json:
    """Return the keys of a Device that an entry of a message gives. A whole number may be an id."""
    keys: Json = {key: entry[key] for key in DEVICE_FIELDS if entry.get(key) is not None}
    if type(keys.get("id")) is int:
        keys["id"] = str(keys["id"])
    return keys


def configured_devices(count: int, defaults: Defaults) -> Sequence[Device]:
    """Return the devices of a message that lists none: the config's, or else default ones."""
    if not defaults.devices:
        return default_devices(count, defaults.device)
    if len(defaults.devices) != count:
        raise BadInput(
            f"the config lists {len(defaults.devices)} [[devices]], but this has K={count}"
        )
    return defaults.devices


@lru_cache(maxsize=LIMITS["K"])
def default_devices(count: int, default: Device) -> Sequence[Device]:
    """Return so many copies of a device, called ue1, ue2 and so on."""
    return tuple(named([default] * count))


def named(devices: Sequence[Device]) -> list[Device]:
    """Return the devices, where each that had no id is called `ue` and its position from 1."""
    taken = {device.id for device in devices}
    result = list(devices)
    for index, device in enumerate(devices):
        if device.id is None:
            name = f"ue{index + 1}"
            while name in taken:
                name += "'"
            result[index] = replace(device, id=name)
    return result
