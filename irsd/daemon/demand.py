"""Who has work now, as a client has said. No I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from irsd.config.base import refuse_unknown_keys
from irsd.errors import BadInput
from irsd.model.cell import Device, Tasks
from irsd.model.channel import LIMITS
from irsd.model.values import quoted
from irsd.wire.header import Json, as_list
from irsd.wire.inbound import DEVICE_FIELDS, device_keys

Work = Mapping[str, Json]  # by id, the keys that stand in for a device's own


@dataclass(frozen=True)
class Demand:
    """With no `work`, each device has the task of its message or of the config.

    `aim` is the last work that was not empty. Rounds and the tracker keep to that while nobody
    has a task, since they need someone to measure a pattern for.
    """

    work: Work | None = None
    aim: Work | None = None

    def after(self, listed: object, devices: Sequence[Device]) -> "Demand":
        """Return the demand that a client has sent for those devices, or raise BadInput."""
        if listed is None:
            return Demand()
        if len(entries := as_list(listed)) > LIMITS["K"]:
            raise BadInput(f"the demand lists {len(entries)}, past the limit of {LIMITS['K']}")
        ids, work = [device.id for device in devices], dict[str, Json]()
        for entry in entries:
            if not isinstance(entry, dict) or entry.get("id") is None:
                raise BadInput(f"a demand lists objects that each have an id, not {quoted(entry)}")
            refuse_unknown_keys(entry, DEVICE_FIELDS)
            keys = device_keys(entry)
            if (name := keys["id"]) not in ids:
                known = ", ".join(map(quoted, ids))
                raise BadInput(f"no device has the id {quoted(name)}. The ids are {known}")
            if name in work:
                raise BadInput(f"the demand lists {quoted(name)} twice")
            work[name] = keys
        working = _with(work, devices)
        Tasks.of(working, len(working))
        return Demand(work, work if _has_tasks(working) else self.aim)

    def of(self, devices: Sequence[Device]) -> Sequence[Device]:
        return _with(self.work, devices)

    def aimed(self, devices: Sequence[Device]) -> Sequence[Device]:
        return own if _has_tasks(own := _with(self.aim, devices)) else devices

    def wants_nothing(self, devices: Sequence[Device]) -> bool:
        """For devices that `of` has returned."""
        return self.work is not None and not _has_tasks(devices)

    def report(self) -> list[Json] | None:
        return None if self.work is None else list(self.work.values())


def _with(work: Work | None, devices: Sequence[Device]) -> Sequence[Device]:
    if work is None:
        return devices
    changed = []
    for device in devices:
        try:
            changed.append(replace(device, **work.get(device.id or "", {"task_bits": 0.0})))
        except BadInput as error:
            raise BadInput(f"device {quoted(device.id)}: {error}") from error
    return changed


def _has_tasks(devices: Sequence[Device]) -> bool:
    return any(device.task_bits for device in devices)
