"""One panel's thread, and every change of its state.

    DOWN ──port opens, board answers──▶ SYNCING ──pattern adopted or restored──▶ UP
      ▲──────────────────────── the link gives up ◀─────────────────────────────┘

Only this thread touches the board, so the loop never waits for a reconnect.
"""

import logging
import threading
import time
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from drivers import BoardError
from irsd.config import PanelConfig
from irsd.daemon.telemetry.logs import Throttle
from irsd.surface.link import Link

log = logging.getLogger(__name__)

RECONNECT_S = 0.1
CHECK_S = 0.25
MAX_CHECK_S = 1.0
MAX_CHECK_SHARE = 0.1  # of the line's time


class State(StrEnum):
    DOWN = "down"
    SYNCING = "syncing"
    UP = "up"


class Held(NamedTuple):
    """The last pattern that a board acknowledged, if any, and whether it is still there."""

    words: bytes | None
    up: bool


def _closed_gate() -> threading.Lock:
    # A bare lock wakes its waiter sooner than an Event does.
    gate = threading.Lock()
    gate.acquire()
    return gate


@dataclass
class Request:
    words: bytes
    check: bool
    done: threading.Lock = field(default_factory=_closed_gate)


class Panel:
    def __init__(self, name: str, config: PanelConfig) -> None:
        self.name = name
        self.config = config
        self.link = Link(config.board(), config.read_back_every_push)
        self.state = State.DOWN
        self.error: str | None = None
        self.outages = 0
        self.tried = threading.Event()
        self._acknowledged: bytes | None = None
        self._to_restore: bytes | None = None
        self._request: Request | None = None
        self._changed = threading.Condition(threading.Lock())
        self._stopping = False
        self._check_at = self._written_at = self._down_since = 0.0
        self._outage_log = Throttle(log, f"outages of {name}", burst=6, window_s=60)
        self._outage_logged = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify()

    def join(self, timeout_s: float) -> None:
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def held(self) -> Held:
        with self._changed:
            return Held(self._acknowledged, self.state is State.UP)

    def request(self, words: bytes, *, insist: bool, check: bool) -> Request | None:
        """Ask for a pattern, or return None if the panel is not up.

        With `insist`, a panel that is lost gets this pattern when it returns. With
        `check`, an unchanged pattern is read back.
        """
        with self._changed:
            if insist:
                self._to_restore = words
            if self.state is not State.UP:
                return None
            self._request = request = Request(words, check)
            self._changed.notify()
            return request

    def _run(self) -> None:
        while not self._stopping:
            request = failure = None
            try:
                if self.state is State.UP:
                    request = self._next_request()
                    self._serve(request)
                else:
                    self._synchronize()
            except Exception as error:  # a plug-in's bug, too, is only an outage
                failure = error
                self._go_down(error)
            self.tried.set()
            if request is not None:
                request.done.release()
            if failure is not None:
                self.link.after_failure(failure)  # closing can take long, so no one waits for it
                with self._changed:
                    self._changed.wait_for(lambda: self._stopping, RECONNECT_S)
        self.link.board.line.close()

    def _synchronize(self) -> None:
        identity = self.link.connect()
        self.state = State.SYNCING
        while True:
            with self._changed:
                wanted = self._to_restore
            words = wanted
            if self.link.board.can_read:
                # A pattern from before the daemon started is adopted, never blanked.
                words = words or self.link.read()
                self.link.keep(words)
            elif words is not None:
                self.link.push(words)
            with self._changed:
                self._acknowledged = words
                if self._to_restore is wanted:
                    self._to_restore, self.state = words, State.UP
                    break
        self._written_at = time.monotonic()
        self._check_at = self._written_at + CHECK_S
        if self.error is None:
            log.info("%s is up: %s", self.name, identity)
        elif self._outage_logged:
            away_s = time.monotonic() - self._down_since
            log.info("%s is up after %.1f s: %s", self.name, away_s, identity)
        self.error = None

    def _next_request(self) -> Request | None:
        """Wait for a request, or until it is time for a check."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._request or self._stopping, self._check_at - time.monotonic()
            )
            request, self._request = self._request, None
        return request

    def _serve(self, request: Request | None) -> None:
        # A due check goes first, or a steady stream of requests would starve it.
        unchanged = request is None or request.words == self._acknowledged
        asked = request is not None and request.check and unchanged
        if (asked or time.monotonic() >= self._check_at) and not self._stopping:
            self._check()
        if request is not None and not unchanged:
            self._push(request.words)

    def _push(self, words: bytes) -> None:
        with self._changed:
            # With no read-back, only a push can show that a board has come back.
            wanted = self._to_restore = self._to_restore or words
        self.link.push(words)
        self._written_at = time.monotonic()
        with self._changed:
            self._acknowledged = words
            if self._to_restore is wanted:
                self._to_restore = words

    def _check(self) -> None:
        began, refresh_s = time.monotonic(), self.config.refresh_s
        retries = self.link.events["retries"]
        if self._acknowledged is None:
            self.link.board.hello()
        elif refresh_s is not None and began - self._written_at >= refresh_s:
            self.link.push(self._acknowledged)
            self._written_at = began
        else:
            self.link.keep(self._acknowledged)
        now = time.monotonic()
        cost_s = now - began if retries == self.link.events["retries"] else 0.0
        self._check_at = now + min(max(CHECK_S, cost_s / MAX_CHECK_SHARE), MAX_CHECK_S)

    def _go_down(self, error: Exception) -> None:
        began = self.error is None
        self.error = (
            str(error) if isinstance(error, BoardError) else f"the driver failed: {error!r}"
        )
        with self._changed:
            self.state = State.DOWN
            waiting, self._request = self._request, None
        if waiting is not None:
            waiting.done.release()
        if began:
            self.outages += 1
            self._down_since = time.monotonic()
            self._outage_logged = self._outage_log.warn(f"{self.name} is down: {self.error}")
