"""One panel's thread, which brings its board to the pattern that is wanted, and keeps it there.

    DOWN ──port opens, board answers──▶ SYNCING ──pattern adopted or restored──▶ UP
      ▲──────────────────────── the link gives up ◀─────────────────────────────┘

Only the first attempt at a push is made by the caller, which saves two wake-ups. Retries, checks
and reconnects are the thread's, so the loop never waits for them longer than it chooses to.
"""

import logging
import threading
import time
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

from irsd.config import PanelConfig
from irsd.surface.link import Connection, Link
from irsd.throttle import Throttle
from irsd_drivers import Board, BoardError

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
    """The last pattern that a board acknowledged. `confirmed`: it is on, and is the one wanted."""

    words: bytes | None
    up: bool
    confirmed: bool


class Panel:
    def __init__(
        self, name: str, config: PanelConfig, board: Board, connection: Connection
    ) -> None:
        self.name = name
        self.config = config
        self.link = Link(board, connection, config.read_back_every_push)
        self.state = State.DOWN
        self.error: str | None = None
        self.outages = 0
        self.tried = threading.Event()
        self._wanted: bytes | None = None
        self._acknowledged: bytes | None = None
        self._turn = connection.turn
        self._changed = threading.Condition(threading.Lock())
        self._under_way: Callable[[], None] | None = None
        self._failed: Exception | None = None
        self._check_is_asked = self._stopping = False
        self._check_at = self._written_at = self._down_since = 0.0
        self._outage_log = Throttle(log, f"outages of {name}", burst=6, window_s=60)
        self._outage_logged = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()

    def join(self, timeout_s: float) -> None:
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    @property
    def is_pushing(self) -> bool:
        return self._under_way is not None

    def held(self) -> Held:
        with self._changed:
            up, words = self.state is State.UP, self._acknowledged
            return Held(words, up, up and words is not None and self._is_settled())

    def want(self, words: bytes | None, check: bool = False) -> None:
        """Set the pattern to converge on; `settle` must follow. `check` reads an old one back."""
        with self._changed:
            was_settled, self._wanted = self._is_settled(), words
            if self.state is not State.UP:
                return
            if words is None or words == self._acknowledged:
                self._check_is_asked |= check
                if check:
                    self._changed.notify_all()
                return
            if not (
                was_settled and time.monotonic() < self._check_at and self._turn.acquire(False)
            ):
                self._changed.notify_all()
                return
        try:
            self._under_way = self.link.begin_push(words)
        except Exception as error:
            self._failed = error
        if self._under_way is None:
            self._hand_over()

    def settle(self, deadline: float) -> None:
        """Wait until the board holds the wanted pattern, or is lost, or it is that late."""
        finish, self._under_way = self._under_way, None
        if finish is not None:
            try:
                finish()
            except Exception as error:
                self._failed = error
                self._hand_over()
            else:
                self._acknowledged, self._written_at = self._wanted, time.monotonic()
                self._turn.release()
                return
        with self._changed:
            self._changed.wait_for(
                lambda: self.state is not State.UP or self._is_settled(),
                deadline - time.monotonic(),
            )

    def _hand_over(self) -> None:
        self._turn.release()
        with self._changed:
            self._changed.notify_all()

    def _is_settled(self) -> bool:
        unsure = self._check_is_asked or self.link.in_doubt or self._failed is not None
        return self._wanted in (None, self._acknowledged) and not unsure

    def _run(self) -> None:
        while not self._stopping:
            try:
                if self.state is State.UP:
                    self._await_work()
                with self._turn:
                    if self.state is State.UP:
                        self._work()
                    else:
                        self._synchronize()
            except Exception as error:  # a plug-in's bug, too, is only an outage
                self._go_down(error)
                with self._turn:
                    self.link.after_failure(error)
                with self._changed:
                    self._changed.wait_for(lambda: self._stopping, RECONNECT_S)
        with self._turn:
            self.link.board.line.close()

    def _synchronize(self) -> None:
        identity = self.link.connect()
        self.state = State.SYNCING
        while self.state is State.SYNCING:
            wanted = self._wanted
            words = wanted or self._acknowledged
            if self.link.board.can_read:
                # A pattern from before the daemon started is adopted, never blanked.
                if words := words or self.link.read() or None:
                    self.link.keep(words)
            elif words is not None:
                self.link.push(words)
            self.link.recovered()
            self._written_at = time.monotonic()
            self._check_at = self._written_at + CHECK_S
            with self._changed:
                self._acknowledged = words
                if self._wanted == wanted:
                    self.state = State.UP
        if self.error is None:
            log.info("%s is up: %s", self.name, identity)
        elif self._outage_logged:
            away_s = time.monotonic() - self._down_since
            log.info("%s is up after %.1f s: %s", self.name, away_s, identity)
        self.error = None
        self.tried.set()

    def _await_work(self) -> None:
        with self._changed:
            self._changed.wait_for(
                lambda: self._stopping or not self._is_settled(), self._check_at - time.monotonic()
            )

    def _work(self) -> None:
        asked, failed = self._check_is_asked, self._failed
        # A due check goes first, or a steady stream of patterns would starve it.
        if (asked or time.monotonic() >= self._check_at) and not (failed or self._stopping):
            self._check()
        words = self._wanted or self._acknowledged
        if words is not None and (failed or words != self._acknowledged):
            # Once bytes have left, the old pattern may be gone, even if it is wanted again.
            self.link.in_doubt = True
            self.link.push(words, failed)
            self._written_at = time.monotonic()
        with self._changed:
            self._acknowledged, self._failed, self.link.in_doubt = words, None, False
            self._check_is_asked &= not asked
            self._changed.notify_all()

    def _check(self) -> None:
        began, refresh_s = time.monotonic(), self.config.refresh_s
        retries = self.link.events["retries"]
        if self._acknowledged is None:
            self.link.connect()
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
        self.outages += began
        with self._changed:
            self.state, self._failed, self._check_is_asked = State.DOWN, None, False
            self._changed.notify_all()
        self.tried.set()
        if began:
            self._down_since = time.monotonic()
            self._outage_logged = self._outage_log.warn(f"{self.name} is down: {self.error}")
