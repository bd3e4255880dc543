"""Every message that the daemon sends, and its status, as types.

The daemon, the client, the commands and the page's server all use these definitions, so mypy
checks each key. Most are TypedDicts, since they go out as JSON and reach users as plain dicts.
docs/reference/messages.md says what each key means. What a radio sends holds arrays, so it has
classes of its own: `Estimate` and `Reading`, in `inbound.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Literal, NotRequired, TypeAlias, TypedDict, get_args

from irsd.errors import BadInput
from irsd.model.cell import Device
from irsd.model.stored import StoredLabel
from irsd.model.values import number, quoted, truth
from irsd.wire.header import Json

Mode: TypeAlias = Literal["steering", "held", "sounding", "tracking", "sweeping", "idle"]
Where: TypeAlias = Literal["edge", "device", "dropped"]
RoundOutcome: TypeAlias = Literal["applied", "unexplained", "kept", "failed"]

# Why the daemon refused something. A program branches on this, and shows the `reason`.
RefusalCode: TypeAlias = Literal[
    "bad_input",  # the message or the command is wrong
    "stale",  # an estimate is older than max_age_s
    "busy",  # a round, a sweep or a calibration has the surface
    "held",  # an operator holds the pattern, or has just put it on hold
    "no_channel",  # there has been no estimate and no round yet
    "failed",  # a round or a measurement began, and could not finish
    "internal",  # irsd itself failed
]


class Message(TypedDict):
    """What every message has. The sender's `encode` adds it, together with `type`."""

    v: NotRequired[int]


# Decisions


class DeviceDecision(TypedDict):
    """One device's part of a decision. Its `no_irs_` figures are predicted for no surface.

    They are None where the readings do not fix the direct path within 3 dB.
    """

    id: str
    task_bits: float
    offload_bits: float
    edge_hz: float
    rate_bps: float
    latency_s: float
    no_irs_offload_bits: float | None
    no_irs_latency_s: float | None
    power_dbm: float
    no_irs_power_dbm: float | None


class SolverReport(TypedDict):
    name: str
    iterations: int
    converged: bool
    stop_reason: str


class ComplexArray(TypedDict):
    """The real and imaginary parts, as nested lists."""

    re: list[object]
    im: list[object]


class MeasuredPowers(TypedDict):
    """What a round read, in dBm for each device."""

    before: NotRequired[list[float]]  # under the old pattern
    after: list[float]  # under the one that is on now
    rejected: NotRequired[list[float]]  # under a new one that measured worse


class TrackingStatus(TypedDict):
    state: str
    probes: int
    losses: int
    measured_dbm: list[float] | None


class Origin(TypedDict):
    """Where a decision and its pattern came from. Most decisions have none of these keys."""

    cause: NotRequired[str]  # if no new estimate or reading led to it
    round: NotRequired[int]
    measured_dbm: NotRequired[MeasuredPowers]
    tracking: NotRequired[TrackingStatus]
    stored: NotRequired[StoredLabel | None]  # where the patterns are limited to stored ones


class Circumstances(Origin):
    """The part of a decision that is known only once its pattern has been pushed."""

    confirmed: bool
    held: bool
    solver: SolverReport
    timing_s: dict[str, float]


class Prediction(TypedDict):
    """What a pattern gives the devices."""

    seq: int
    latency_s: float
    no_irs_latency_s: float | None  # None if that of any device with a task is
    power_is_measured: bool
    devices: list[DeviceDecision]


class PatternFigures(Prediction):
    """The part of a decision that follows from its pattern."""

    states: list[int]
    detector: NotRequired[ComplexArray]


class DecisionSummary(Prediction, Circumstances):
    """A decision without its bulky keys, as the status has it."""


class DecisionMessage(Message, PatternFigures, Circumstances):
    """The pattern that is on, and what it gives each device."""

    type: Literal["decision"]
    sender: NotRequired[str]


class Withdrawn(Message):
    """The last decision no longer describes the surface."""

    type: Literal["withdrawn"]
    reason: str
    time: float


class Waiting(Message):
    """A demand was taken, and is served once a round or a sweep has ended."""

    type: Literal["waiting"]
    mode: Mode


# Refusals


class Refusal(Message):
    """A message or a command was refused, or a round or a measurement has failed."""

    type: Literal["reject"]
    code: RefusalCode
    reason: str
    seq: int | None
    sender: NotRequired[str]
    probe: NotRequired[int | None]  # of a reading
    round: NotRequired[int]  # that has failed
    mark: NotRequired[str]  # of the client whose sweep has ended
    request: NotRequired[int | None]


class SupersededMessage(Message):
    """A newer estimate took this one's place."""

    type: Literal["superseded"]
    seq: int
    by: int
    sender: NotRequired[str]


# Probes and readings


class Probe(Message):
    """Asks the radio for a reading under the pattern that is now on."""

    type: Literal["probe"]
    probe: int
    round: int
    states: list[int]


class TraceMessage(ComplexArray):
    frequencies_hz: list[float] | None


class Measured(Message):
    """The reading of one pattern of a client's sweep. A lost one has None for its powers."""

    type: Literal["measured"]
    mark: str
    request: int | None
    time: float
    states: list[int]
    devices: list[str] | None
    power_dbm: list[float | None] | None
    doubts_last: bool
    trace: NotRequired[TraceMessage]


class CalibrationProgress(Message):
    """A calibration's `stage` in words, or at its end its report. It has the topic of readings."""

    type: Literal["measured"]
    mark: str
    request: int | None
    time: float
    stage: NotRequired[str]
    calibration: NotRequired["CalibrationReport"]


class MeterReport(TypedDict):
    """What is known of the radio's flaws. A lag that no step has shown is None."""

    noise_db: float
    floor_dbm: float | None
    settle_readings: int | None
    settle_s: float | None
    delay_readings: int | None
    delay_s: float | None
    memory: float | None
    reading_s: float


class SurfaceResponse(TypedDict):
    moves: bool
    strong_dbm: float
    weak_dbm: float
    typical_dbm: float
    lowest_dbm: float | None


class SceneReport(TypedDict):
    is_still: bool
    wander_db: float
    seconds: float


class RoundForecast(TypedDict):
    readings: int
    probe_s: float
    fit_s: float


class PanelFit(TypedDict):
    """A panel's fitted cascade, in wire order."""

    explained: float
    re: list[float]
    im: list[float]


class CalibrationReport(TypedDict):
    surface: SurfaceResponse
    meter: MeterReport
    scene: SceneReport
    round: RoundForecast | None
    fits: list[PanelFit]


# Tasks


class TaskMessage(Message):
    """A `TaskReport` as the daemon publishes it, with the Unix `time` of the task's end."""

    type: Literal["task"]
    time: float
    on_time: bool | None
    device: str
    latency_s: float
    age_s: float
    predicted_s: float | None
    task_bits: float | None
    offload_bits: float | None
    steered: bool | None
    deadline_s: float | None
    where: Where | None
    energy_j: float | None
    wait_s: float | None
    send_s: float | None
    edge_s: float | None
    device_s: float | None


class DeviceTasks(TypedDict):
    """The status of one device's tasks."""

    count: int
    last_s: float
    median_s: float
    p95_s: float
    age_s: float
    predicted_s: float | None
    steered: bool | None
    deadline_s: float | None
    where: Where | None
    on_time: float | None  # the share of the recent ones
    dropped: int
    rate_hz: float  # at which its tasks end now


def served_ids(decision: DecisionSummary | None) -> list[str]:
    """Return the ids of the devices that a decision's pattern was chosen for."""
    if decision is None:
        return []
    return [device["id"] for device in decision["devices"] if device["task_bits"]]


# The status


# The `part` of the fault of an edge server that has gone.
EDGE_SERVER = "the edge server"


class Fault(TypedDict):
    part: str  # a panel's name, "the radio", or "the edge server"
    reason: str


class PanelStatus(TypedDict):
    name: str
    driver: str
    port: str
    rows: int
    cols: int
    bits: int
    pitch_m: Sequence[float] | None
    centre_m: Sequence[float] | None
    dead: list[int]
    emulated: bool
    up: bool
    confirmed: bool
    stores_beams: bool
    on_trust: bool
    error: str | None
    outages: int
    pushes: int
    retries: int
    resets: int
    repairs: int


class FitReport(TypedDict):
    kind: str
    explained: float
    held_out_error_db: float
    shrinkage: list[float]
    unresolved_elements: list[int]
    seconds: float


class RoundReport(TypedDict):
    """How a round ended."""

    round: int
    outcome: RoundOutcome
    reason: str | None
    probes: int
    meter_readings: int  # those of the probes that the meter took beyond the budget
    by_tracker: bool  # whether the tracker found the device, in place of a fit
    fit: FitReport | None
    measured_dbm: MeasuredPowers | None


class SoundingStatus(TypedDict):
    mode: str
    state: str
    has_radio: bool
    heard_age_s: float | None  # since the radio last gave a reading
    round: int
    probes: int
    expected_readings: int | None
    seconds_left: float | None
    is_learning_meter: bool  # that has not passed at once
    readings: int
    group: list[int]
    drift_db: float | None
    meter: MeterReport | None
    last: RoundReport | None
    tracking: TrackingStatus | None


class LastReading(TypedDict):
    devices: list[str]
    power_dbm: list[float]
    age_s: float


class RecordingStatus(TypedDict):
    path: str
    active: bool
    reason: str | None


class LinkStatus(TypedDict):
    """The keys of the cell, as they are in force."""

    bandwidth_hz: float
    tx_power_dbm: float
    noise_dbm: float
    edge_hz: float
    access: str
    efficiency: float
    max_bits_per_hz: float | None
    round_trip_s: float


class EdgeStatus(TypedDict):
    """What the edge server runs."""

    policy: str
    functions: list[str]
    workers: int


class Status(Message):
    """The daemon's answer to `status`, and to most other commands."""

    type: Literal["status"]
    version: str
    mode: Mode
    held: bool
    holds: int
    faults: list[Fault]
    idle: bool
    uptime_s: float
    estimates: dict[str, int]  # by their outcome
    dropped_peers: dict[str, int]  # by the cause
    last_estimate_age_s: float | None

    confirmed: bool
    states: list[int]
    serving: list[int] | None
    panels: list[PanelStatus]
    stored: StoredLabel | None
    stored_patterns: int | None
    geometry_id: str

    decision: DecisionSummary | None
    decision_is_current: bool
    decision_age_s: float | None
    withdrawn: str | None
    measured: LastReading | None

    solver: str
    configured_solver: str
    objective: str
    link: LinkStatus
    warnings: list[str]
    recording: RecordingStatus | None
    sounding: SoundingStatus | None

    devices: list[str] | None
    weights: dict[str, float]
    missing: list[str]
    demand: list[Json] | None  # each device's keys, as the client gave them
    tasks: dict[str, DeviceTasks]
    edge: EdgeStatus | None
    imposed_share: float | None


# What the daemon publishes, but for decisions and tasks, which it encodes beforehand.
Announcement: TypeAlias = (
    Refusal | SupersededMessage | Withdrawn | Probe | Measured | CalibrationProgress
)

# What `Client.published` yields.
Published: TypeAlias = (
    DecisionMessage
    | Refusal
    | SupersededMessage
    | Withdrawn
    | Measured
    | CalibrationProgress
    | TaskMessage
)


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
    def from_json(cls, given: Mapping[str, object]) -> "TaskReport":
        """Return the report that a message holds, or raise BadInput."""
        device = given.get("device")
        if device is None:
            raise BadInput("a task's report needs its device")
        if type(device) is int:
            device = str(device)
        Device(id=device)  # type: ignore[arg-type]  # checks the id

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
