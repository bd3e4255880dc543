"""What a device and the edge server say to each other.

A message is one ZeroMQ frame: a line of JSON, and then any bytes of an item or of a result.

    The device says   The server answers
    Hello             Welcome or Refused. To anything else from a stranger: Unknown
    Ping              Pong
    Request           Grant, when it is the device's turn. While Access is open, none is needed
    Chunk             Ack. Each item then ends with its ResultChunks, with Failed or with Cancelled
    Release           nothing: the device sends less than it asked for
    Cancel            Cancelled, unless a worker has the item already
    Received          more ResultChunks
    Reports           Noted
    Bye               nothing

The server says Access and Steering unasked, whenever they change. Sizes are in bytes. The two
clocks differ, so only `now` is a time on the device's clock, and all other times are spans.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias, TypeVar, get_args

from pydantic import Field, TypeAdapter, ValidationError

from irsd.errors import BadInput
from irsd.offload.limits import MAX_HEADER_BYTES, MAX_PAYLOAD_BYTES
from irsd.wire.messages import TaskReport

PING_EVERY_S = 0.5
MAX_REPORTS = 100  # in one message
# The server sends no more of its results than this ahead of what the device has confirmed. It
# keeps a downlink of 70 Mbit/s busy over a round trip of 28 ms.
RESULT_WINDOW_BYTES = 2**18

Count: TypeAlias = Annotated[int, Field(ge=0, le=2**53)]
Amount: TypeAlias = Annotated[float, Field(ge=0, le=1e15)]
Size: TypeAlias = Annotated[int, Field(ge=1, le=MAX_PAYLOAD_BYTES)]
Text: TypeAlias = Annotated[str, Field(max_length=1000)]


@dataclass(frozen=True, slots=True, kw_only=True)
class _Message:
    v: Literal[2] = 2


@dataclass(frozen=True, slots=True)
class Hello(_Message):
    """Opens a connection. An Offloader keeps its `session` over all of its connections."""

    device: Text
    session: Text
    now: Amount
    type: Literal["hello"] = "hello"


@dataclass(frozen=True, slots=True)
class Ping(_Message):
    """Shows that the device is alive, and measures the round trip."""

    now: Amount
    type: Literal["ping"] = "ping"


@dataclass(frozen=True, slots=True)
class Request(_Message):
    """What the device has to send. It stands until all of that has come, or until the next one."""

    number: Count
    items: Annotated[int, Field(ge=1, le=2**53)]
    size: Annotated[int, Field(ge=1, le=2**53)]
    local_s: Amount | None  # that the device would take for all of it, if it may do any
    elapsed_s: Amount  # since the task began
    deadline_s: Amount | None  # from the task's beginning
    is_first: bool  # of its task
    rate_bps: Amount | None  # the best that the device has seen lately
    round_trip_s: Amount
    type: Literal["request"] = "request"


@dataclass(frozen=True, slots=True)
class Release(_Message):
    """Ends the last request early. It comes behind the last byte, so the link is then clear."""

    type: Literal["release"] = "release"


@dataclass(frozen=True, slots=True)
class Chunk(_Message):
    """A piece of an item, from the byte `start` of its `size`.

    An item that goes out whole and at once brings its `request` along, which saves a message.
    """

    item: Count
    function: Count  # its place in the Welcome's list
    start: Count
    size: Size
    local_s: Amount  # tells a heavy item from one that hangs
    request: Request | None = None
    type: Literal["chunk"] = "chunk"


@dataclass(frozen=True, slots=True)
class Cancel(_Message):
    """The device no longer needs this item's result."""

    item: Count
    type: Literal["cancel"] = "cancel"


@dataclass(frozen=True, slots=True)
class Received(_Message):
    """How many bytes of results have arrived over this connection."""

    total: Count
    type: Literal["received"] = "received"


@dataclass(frozen=True, slots=True)
class Reports(_Message):
    """Tasks that have ended, numbered from `first`. Their ages count back from `now`."""

    now: Amount
    first: Count
    tasks: Annotated[list[TaskReport], Field(max_length=MAX_REPORTS)]
    type: Literal["reports"] = "reports"


@dataclass(frozen=True, slots=True)
class Bye(_Message):
    """The Offloader is closed."""

    type: Literal["bye"] = "bye"


@dataclass(frozen=True, slots=True)
class Offer:
    """One of the server's functions."""

    name: Text  # as the server was given it, which is what `remote=` names
    defined_as: Text  # its own module and name
    source_digest: Text
    obstacle: Text | None  # why no function of a device can count as the very same


@dataclass(frozen=True, slots=True)
class Welcome(_Message):
    """What the server offers. A server that is started again has another `instance`."""

    instance: Text
    workers: Annotated[int, Field(ge=1)]
    offers: list[Offer]
    type: Literal["welcome"] = "welcome"


@dataclass(frozen=True, slots=True)
class Refused(_Message):
    """The server does not take the last message, or this device."""

    reason: Text
    type: Literal["refused"] = "refused"


@dataclass(frozen=True, slots=True)
class Unknown(_Message):
    """The server has forgotten this connection, so the device must make a new one."""

    type: Literal["unknown"] = "unknown"


@dataclass(frozen=True, slots=True)
class Pong(_Message):
    """Echoes the `now` of a Hello or of a Ping."""

    echo: Amount
    type: Literal["pong"] = "pong"


@dataclass(frozen=True, slots=True)
class Access(_Message):
    """Whether the device may send at once, or must wait for a Grant."""

    is_open: bool
    type: Literal["access"] = "access"


@dataclass(frozen=True, slots=True)
class Share(_Message):
    """The part of its items to offload, as a baseline of `irsd compare` has it. None ends that."""

    share: Annotated[float, Field(ge=0, le=1)] | None
    type: Literal["share"] = "share"


@dataclass(frozen=True, slots=True)
class Grant(_Message):
    """A turn to send so many bytes. A `size` of 0 ends the turn after the present item."""

    request: Count
    size: Amount
    type: Literal["grant"] = "grant"


@dataclass(frozen=True, slots=True)
class Ack(_Message):
    """How many bytes of items have arrived over this connection."""

    total: Count
    type: Literal["ack"] = "ack"


@dataclass(frozen=True, slots=True)
class ResultChunk(_Message):
    """A piece of an item's result. The item waited `queued_s` for a worker, and took `edge_s`."""

    item: Count
    start: Count
    size: Size
    queued_s: Amount
    edge_s: Amount
    type: Literal["result"] = "result"


@dataclass(frozen=True, slots=True)
class Failed(_Message):
    """The item has no result."""

    item: Count
    reason: Text
    type: Literal["failed"] = "failed"


@dataclass(frozen=True, slots=True)
class Cancelled(_Message):
    """The server has let go of the item."""

    item: Count
    type: Literal["cancelled"] = "cancelled"


@dataclass(frozen=True, slots=True)
class Steering(_Message):
    """Whether the surface serves this device now, and what keeps the daemon from steering."""

    is_steered: bool
    trouble: Text | None
    type: Literal["steering"] = "steering"


@dataclass(frozen=True, slots=True)
class Noted(_Message):
    """The server has the first so many reports of this session."""

    count: Count
    type: Literal["noted"] = "noted"


FromDevice: TypeAlias = Hello | Ping | Request | Release | Chunk | Cancel | Received | Reports | Bye
FromServer: TypeAlias = (
    Welcome
    | Refused
    | Unknown
    | Pong
    | Access
    | Share
    | Grant
    | Ack
    | ResultChunk
    | Failed
    | Cancelled
    | Steering
    | Noted
)

_FROM_DEVICE: TypeAdapter[FromDevice] = TypeAdapter(
    Annotated[FromDevice, Field(discriminator="type")]
)
_FROM_SERVER: TypeAdapter[FromServer] = TypeAdapter(
    Annotated[FromServer, Field(discriminator="type")]
)
_WRITERS: dict[type, TypeAdapter[Any]] = {
    kind: TypeAdapter(kind) for kind in (*get_args(FromDevice), *get_args(FromServer))
}

M = TypeVar("M")


def pack(message: FromDevice | FromServer, payload: bytes | memoryview = b"") -> bytes:
    """Return the frame for a message."""
    return b"\n".join([_WRITERS[type(message)].dump_json(message), payload])


def unpack_from_device(frame: bytes) -> tuple[FromDevice, memoryview]:
    """Return a device's message and its payload, or raise BadInput."""
    return _unpack(_FROM_DEVICE, frame)


def unpack_from_server(frame: bytes) -> tuple[FromServer, memoryview]:
    """Return the server's message and its payload, or raise BadInput."""
    return _unpack(_FROM_SERVER, frame)


def _unpack(reader: TypeAdapter[M], frame: bytes) -> tuple[M, memoryview]:
    end = frame.find(b"\n", 0, MAX_HEADER_BYTES)
    if end < 0:
        raise BadInput("this is no message of irsd's offloading")
    try:
        message = reader.validate_json(frame[:end])
    except ValidationError as error:
        first = error.errors()[0]
        if first["loc"][-1:] == ("v",):
            raise BadInput("the device and the server run different versions of irsd") from error
        place = ".".join(map(str, first["loc"])) or "the header"
        raise BadInput(f"{place}: {first['msg'][:200]}") from error
    return message, memoryview(frame)[end + 1 :]
