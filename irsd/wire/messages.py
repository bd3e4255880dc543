"""The daemon's messages, as types."""

from dataclasses import dataclass, fields
from typing import Literal, TypeAlias, get_args

from irsd.errors import BadInput
from irsd.model.cell import Device
from irsd.model.values import number, quoted, truth
from irsd.wire.header import Json

Where: TypeAlias = Literal["edge", "device", "dropped"]


@dataclass(frozen=True, slots=True)
class TaskReport:
    """How long one task took, as its device measured. A camera's frame is a task too.

    What the reporter does not know is None.
    """

    device: str
    latency_s: float
    age_s: float = 0.0  # since the task ended
    predicted_s: float | None = None
    task_bits: float | None = None
    offload_bits: float | None = None
    steered: bool | None = None
    deadline_s: float | None = None
    where: Where | None = None  # a frame's result came from
    energy_j: float | None = None
    # The parts of a frame's latency.
    wait_s: float | None = None
    send_s: float | None = None
    edge_s: float | None = None
    device_s: float | None = None

    @classmethod
    def from_json(cls, given: Json) -> "TaskReport":
        """Return the report that a message holds, or raise BadInput."""
        device = given.get("device")
        if device is None:
            raise BadInput("a task's report needs its device")
        if type(device) is int:
            device = str(device)
        Device(id=device)  # checks the id

        checked: Json = {
            "device": device,
            "latency_s": number("latency_s", given.get("latency_s"), 0, 1e6),
            "age_s": number("age_s", given.get("age_s", 0), 0, 1e9),
        }
        for key in OPTIONAL_TASK_KEYS:
            value = given.get(key)
            if value is None:
                continue
            if key == "steered":
                checked[key] = truth(key, value)
            elif key == "where":
                checked[key] = _checked_where(value)
            else:
                checked[key] = number(key, value, 0, 1e15)
        return cls(**checked)

    def to_json(self) -> Json:
        """Return the keys of the message that the daemon publishes."""
        body = {key: getattr(self, key) for key in _TASK_KEYS}
        return body | {"on_time": self.on_time}

    @property
    def on_time(self) -> bool | None:
        """Whether the task met its deadline, or None if it had none."""
        if self.where == "dropped":
            return False
        if self.deadline_s is None:
            return None
        return self.latency_s <= self.deadline_s

    @property
    def counted_s(self) -> float:
        """The latency that statistics count. A dropped frame counts as its whole deadline.

        Otherwise a link would look the quicker, the sooner its frames were given up.
        """
        if self.where == "dropped" and self.deadline_s is not None:
            return max(self.latency_s, self.deadline_s)
        return self.latency_s


_TASK_KEYS = tuple(field.name for field in fields(TaskReport))
OPTIONAL_TASK_KEYS = tuple(field.name for field in fields(TaskReport) if field.default is None)


def _checked_where(value: object) -> object:
    if value not in get_args(Where):
        raise BadInput(f"where must be one of {', '.join(get_args(Where))}, not {quoted(value)}")
    return value
