"""Turns what the daemon publishes into server-sent events.

One thread listens to the daemon for all pages, so that their number costs the daemon nothing.
"""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from pydantic_core import to_json

from irsd.client import Client
from irsd.web.points import POINT_EVERY_S, Points
from irsd.wire.messages import Published, Status

# The daemon is asked for its status this often while anyone listens.
STATUS_EVERY_S = 0.2
# The same while nobody does.
UNWATCHED_STATUS_EVERY_S = 1.0
# So many events wait for one listener. Beyond that, the oldest are dropped.
BACKLOG = 256
# A daemon that does not answer for this long is gone.
GONE_AFTER_S = 3.0
# A brief event lacks these keys.
_BULKY_KEYS = ("states", "detector", "trace", "mark", "request")


@dataclass(eq=False)
class Listener:
    """The events that wait for one open stream.

    A brief one gets only the points of a chart, with no patterns.
    """

    is_brief: bool
    events: deque[bytes] = field(default_factory=lambda: deque(maxlen=BACKLOG))
    status: bytes = b""  # only the newest matters

    def take(self) -> bytes:
        """Remove and return all that waits. The feed's thread may add more meanwhile."""
        status = self.status
        self.status = b""
        events = [self.events.popleft() for _ in range(len(self.events))]
        return b"".join(events) + status


class Feed:
    """The thread that follows the daemon. `connect(timeout_s)` gives it a client."""

    def __init__(self, connect: Callable[[float], Client]) -> None:
        # Replaced and never changed, so that the thread reads it with no lock.
        self.listeners: tuple[Listener, ...] = ()
        self.is_closed = False  # set it to end the thread, and every stream

        self._connect = connect
        self._status_event = b""
        self._points = Points()
        self._last_reading_at = 0.0  # in Unix time
        self._has_current_decision = False
        self._thread = threading.Thread(target=self._run, name="feed", daemon=True)

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    @contextlib.contextmanager
    def listening(self, is_brief: bool) -> Iterator[Listener]:
        """Add a listener for the length of the block. A brief one first gets the recent past.

        Call it from one thread only.
        """
        listener = Listener(is_brief, status=self._status_event)
        if is_brief:
            listener.events.append(self._points.recent())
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
                self._withdraw_decision("the daemon is gone")
                self._send_status("gone", {"reason": str(error), "time": time.time()})
                time.sleep(STATUS_EVERY_S)

    def _follow(self, client: Client) -> None:
        asked_at = 0.0
        while not self.is_closed:
            if self.listeners or time.monotonic() > asked_at + UNWATCHED_STATUS_EVERY_S:
                asked_at = time.monotonic()
                self._take_status(client.status())
            for message in client.published(STATUS_EVERY_S):
                self._take_message(message)

    def _take_message(self, message: Published) -> None:
        if message["type"] == "decision":
            is_point = self._points.wants_decision(message)
            self._send("decision", {**message, "time": time.time()}, is_point)
            self._has_current_decision = True
        elif message["type"] == "measured":
            if message.get("power_dbm"):  # a calibration's progress has the type, but no powers
                self._last_reading_at = message["time"]
                self._send("reading", message, self._points.is_due("reading"))
        elif message["type"] == "withdrawn":
            self._withdraw_decision(message["reason"])
        elif message["type"] == "task":
            self._send("task", message, self._points.wants_task(message))

    def _take_status(self, status: Status) -> None:
        now = time.time()
        self._send_status("status", {**status, "time": now})
        if status["decision_is_current"]:
            self._has_current_decision = True
        else:
            self._withdraw_decision(status["withdrawn"])
        self._send_unpublished_reading(status, now)

    def _send_unpublished_reading(self, status: Status, now: float) -> None:
        """Send a reading that is no decision's and no sweep's, which shows only in the status."""
        reading = status["measured"]
        if reading is None:
            return
        decision_age_s = status["decision_age_s"]
        if decision_age_s is not None and reading["age_s"] >= decision_age_s:
            return  # a decision has come since
        read_at = now - reading["age_s"]
        if read_at > self._last_reading_at + POINT_EVERY_S:
            self._last_reading_at = read_at
            powers = {"devices": reading["devices"], "power_dbm": reading["power_dbm"]}
            self._send("reading", {"time": read_at, **powers}, is_point=True)

    def _withdraw_decision(self, reason: str | None) -> None:
        """Say that the last decision no longer describes the surface, unless that was said."""
        if self._has_current_decision:
            self._send("withdrawn", {"time": time.time(), "reason": reason}, is_point=True)
            self._points.decision_withdrawn()
        self._has_current_decision = False

    def _send_status(self, kind: str, body: Mapping[str, object]) -> None:
        self._status_event = _event(kind, body)
        for listener in self.listeners:
            listener.status = self._status_event

    def _send(self, kind: str, body: Mapping[str, object], is_point: bool) -> None:
        """Send an event whole to some listeners, and to the brief ones if it `is_point`."""
        whole_listeners = [listener for listener in self.listeners if not listener.is_brief]
        if whole_listeners:
            event = _event(kind, {key: value for key, value in body.items() if key != "mark"})
            for listener in whole_listeners:
                listener.events.append(event)
        if not is_point:
            return
        point = _event(kind, {key: value for key, value in body.items() if key not in _BULKY_KEYS})
        self._points.keep(point)
        for listener in self.listeners:
            if listener.is_brief:
                listener.events.append(point)


def _event(kind: str, body: Mapping[str, object]) -> bytes:
    """Return one server-sent event. Its JSON has the kind too, as `type`."""
    data = to_json({**body, "type": kind}, inf_nan_mode="null")
    return b"event: %b\ndata: %b\n\n" % (kind.encode(), data)
