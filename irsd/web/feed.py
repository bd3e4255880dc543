"""One thread listens to the daemon for all pages, so that their number costs it nothing."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from pydantic_core import to_json

from irsd.client import Client
from irsd.model.channel import LIMITS
from irsd.wire.header import Json
from irsd.wire.outbound import DECISION, MEASURED, TASK, WITHDRAWN

STATUS_EVERY_S, UNWATCHED_STATUS_EVERY_S = 0.2, 1.0
POINT_EVERY_S, KEPT_POINTS = 0.08, 1500  # two minutes of a tracker's decisions
BACKLOG = 256  # events for one listener, of which the oldest are dropped
GONE_AFTER_S = 3.0
_BULKY = ("states", "detector", "trace", "mark", "request")


@dataclass(eq=False)
class Listener:
    """One that is `brief` gets a dozen decisions a second at most, with no patterns."""

    is_brief: bool
    events: deque[bytes] = field(default_factory=lambda: deque(maxlen=BACKLOG))
    status: bytes = b""  # only the newest matters

    def take(self) -> bytes:
        status, self.status = self.status, b""
        return b"".join([self.events.popleft() for _ in range(len(self.events))]) + status


class Feed:
    def __init__(self, connect: Callable[[float], Client]) -> None:
        self.listeners: tuple[Listener, ...] = ()
        self.is_closed = False
        self._connect, self._status = connect, b""
        self._past: deque[bytes] = deque(maxlen=KEPT_POINTS)
        self._kept_at: dict[str, float] = {}
        self._read_at, self._was_current = 0.0, False
        self._thread = threading.Thread(target=self._run, name="feed", daemon=True)

    def start(self) -> None:
        self._thread.start()

    @contextlib.contextmanager
    def listening(self, is_brief: bool) -> Iterator[Listener]:
        """Call it on one thread. A brief listener first gets the recent past."""
        listener = Listener(is_brief, status=self._status)
        listener.events.append(b"".join(self._past.copy()) * is_brief)
        self.listeners += (listener,)
        try:
            yield listener
        finally:
            self.listeners = tuple(other for other in self.listeners if other is not listener)

    def _run(self) -> None:
        while not self.is_closed:
            try:
                with self._connect(GONE_AFTER_S) as client:
                    self._follow(client)
            except (OSError, ValueError) as error:
                self._withdraw_unless(False, "the daemon is gone")
                self._tell_status("gone", {"reason": str(error), "time": time.time()})
                time.sleep(STATUS_EVERY_S)

    def _follow(self, client: Client) -> None:
        asked_at = 0.0
        while not self.is_closed:
            if self.listeners or time.monotonic() > asked_at + UNWATCHED_STATUS_EVERY_S:
                asked_at = time.monotonic()
                self._take_status(client.status())
            for message in client.published(STATUS_EVERY_S):
                if message["type"] == DECISION:
                    self._tell("decision", message | {"time": time.time()})
                    self._was_current = True
                elif message["type"] == MEASURED and message.get("power_dbm"):
                    self._read_at = message["time"]
                    self._tell("reading", message)
                elif message["type"] == WITHDRAWN:
                    self._withdraw_unless(False, message["reason"])
                elif message["type"] == TASK:
                    self._tell(TASK, message, message["device"])

    def _take_status(self, status: Json) -> None:
        """A reading that is no decision's and no sweep's shows only in the status."""
        now, seen = time.time(), status["measured"]
        self._tell_status("status", status | {"time": now})
        self._withdraw_unless(status["decision_is_current"], status.get("withdrawn"))
        is_decisions = seen and status["decision"] and seen["age_s"] >= status["decision_age_s"]
        if (
            seen
            and not is_decisions
            and (at := now - seen["age_s"]) > self._read_at + POINT_EVERY_S
        ):
            self._read_at = at
            self._tell("reading", {"time": at, "power_dbm": seen["power_dbm"]})

    def _withdraw_unless(self, is_current: bool, reason: str | None) -> None:
        if self._was_current and not is_current:
            self._tell("withdrawn", {"time": time.time(), "reason": reason})
        self._was_current = is_current

    def _tell_status(self, kind: str, body: Json) -> None:
        self._status = _event(kind, body)
        for listener in self.listeners:
            listener.status = self._status

    def _tell(self, kind: str, body: Json, whose: str = "") -> None:
        if whole := [listener for listener in self.listeners if not listener.is_brief]:
            event = _event(kind, {key: value for key, value in body.items() if key != "mark"})
            for listener in whole:
                listener.events.append(event)
        if time.monotonic() > self._kept_at.get(kind + whose, 0.0) + POINT_EVERY_S:
            if len(self._kept_at) > 2 * LIMITS["K"]:
                self._kept_at.clear()
            self._kept_at[kind + whose] = time.monotonic()
            self._past.append(_event(kind, {k: v for k, v in body.items() if k not in _BULKY}))
            for listener in self.listeners:
                listener.events.extend([self._past[-1]] * listener.is_brief)


def _event(kind: str, body: Json) -> bytes:
    data = to_json(body | {"type": kind}, inf_nan_mode="null")
    return b"event: %b\ndata: %b\n\n" % (kind.encode(), data)
