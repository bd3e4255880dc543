"""A demand: which devices have work now, as a client has said. No I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from irsd.config.base import refuse_unknown_keys
from irsd.errors import BadInput
from irsd.model.cell import Device, Tasks
from irsd.model.channel import LIMITS
from irsd.model.values import quoted
from irsd.wire.devices import DEVICE_FIELDS, device_keys
from irsd.wire.header import Json, as_list

# For each device that has work, by its id: the keys that replace those of the config.
Work: TypeAlias = Mapping[str, Json]


@dataclass(frozen=True)
class Demand:
    """The demand in force. With `work` None there is none, and each device has its usual task."""

    work: Work | None = None
    # The last work that was not empty. Rounds and the tracker keep to it while nobody has a task,
    # since they need someone to measure a pattern for.
    last_work: Work | None = None

    def replaced_by(self, listed: object, devices: Sequence[Device]) -> "Demand":
        """Return the demand after a client has sent this list, or raise BadInput."""
        if listed is None:
            return Demand()
        work = _checked_work(as_list(listed), [device.id for device in devices])
        working = _with_work(work, devices)
        Tasks.of(working, len(working))  # raises if every weight is 0
        return Demand(work, work if _has_tasks(working) else self.last_work)

    def applied_to(self, devices: Sequence[Device]) -> Sequence[Device]:
        """Return the devices with the tasks of this demand."""
        return _with_work(self.work, devices)

    def targets_among(self, devices: Sequence[Device]) -> Sequence[Device]:
        """Return the devices with the tasks that probing should aim at. Someone always has one."""
        targets = _with_work(self.last_work, devices)
        return targets if _has_tasks(targets) else devices

    def is_idle(self, devices: Sequence[Device]) -> bool:
        """Tell whether this demand leaves none of these devices, from `applied_to`, a task."""
        return self.work is not None and not _has_tasks(devices)

    def report(self) -> list[Json] | None:
        """Return the status's `demand`."""
        return None if self.work is None else list(self.work.values())


def _checked_work(entries: list[object], ids: list[str | None]) -> Work:
    if len(entries) > LIMITS["K"]:
        raise BadInput(f"the demand lists {len(entries)}, past the limit of {LIMITS['K']}")
    work: dict[str, Json] = {}
    for entry in entries:
        if not isinstance(entry, dict) or entry.get("id") is None:
            raise BadInput(f"a demand lists objects that each have an id, not {quoted(entry)}")
        refuse_unknown_keys(entry, DEVICE_FIELDS)
        keys = device_keys(entry)
        device_id = keys["id"]
        if device_id not in ids:
            known = ", ".join(map(quoted, ids))
            raise BadInput(f"no device has the id {quoted(device_id)}. The ids are {known}")
        if device_id in work:
            raise BadInput(f"the demand lists {quoted(device_id)} twice")
        work[device_id] = keys
    return work


def _with_work(work: Work | None, devices: Sequence[Device]) -> Sequence[Device]:
    if work is None:
        return devices
    changed = []
    for device in devices:
        keys = work.get(device.id or "", {"task_bits": 0.0})
        try:
            changed.append(replace(device, **keys))
        except BadInput as error:
            raise BadInput(f"device {quoted(device.id)}: {error}") from error
    return changed


def _has_tasks(devices: Sequence[Device]) -> bool:
    return any(device.task_bits for device in devices)
