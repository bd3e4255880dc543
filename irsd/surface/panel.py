"""One panel's thread, which brings its board to the pattern that is wanted, and keeps it there.

    DOWN ──port opens, board answers──▶ SYNCING ──pattern adopted or restored──▶ UP
      ▲──────────────────────── the link gives up ◀─────────────────────────────┘

Only the first attempt at a push is made by the caller, which saves two wake-ups. Retries, checks
and reconnects are the thread's, so the loop never waits for them longer than it chooses to.

A pattern here is `words`: one byte for each element, in the order in which the board takes them.
"""

import logging
import threading
import time
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

from irsd.config import PanelConfig
from irsd.surface.link import Link
from irsd.surface.shared_line import FinishPush, SharedLine
from irsd.throttle import Throttle
from irsd_drivers import Board, BoardError

log = logging.getLogger(__name__)

RECONNECT_S = 0.1  # between tries to reach a board that is down
CHECK_S = 0.25  # between checks that the board still holds its pattern
MAX_CHECK_SHARE = 0.1  # of the line's time. Checks that would take more come less often,
MAX_CHECK_S = 1.0  # but never further apart than this


class State(StrEnum):
    """How far a panel is from being usable. The picture above has the transitions."""

    DOWN = "down"
    SYNCING = "syncing"
    UP = "up"


class Held(NamedTuple):
    """What a board holds, as far as is known."""

    words: bytes | None  # the last pattern that it acknowledged
    up: bool
    confirmed: bool  # that pattern is on, and is the one that is wanted


class Panel:
    """One board of the surface. Its public methods are for the daemon's loop."""

    def __init__(self, name: str, config: PanelConfig, board: Board, shared: SharedLine) -> None:
        self.name = name
        self.config = config
        self.link = Link(board, shared, config.read_back_every_push)
        self.state = State.DOWN
        self.error: str | None = None  # why it is down
        self.outages = 0
        self.tried = threading.Event()  # set once the first try to reach the board has ended
        self._shared = shared

        # The lock guards these. Both the thread and the caller wait for them to change.
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._wanted: bytes | None = None  # None leaves the board as it is
        self._acknowledged: bytes | None = None
        self._failed_attempt: Exception | None = None  # why `want`'s own push failed
        self._check_is_asked = False
        self._caller_waits = False
        self._is_stopping = False

        self._check_at = 0.0
        self._written_at = 0.0
        self._down_since = 0.0
        self._outage_log = Throttle(log, f"outages of {name}", burst=6, window_s=60)
        self._outage_is_logged = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        """Start the thread, which opens the port."""
        self._thread.start()

    def stop(self) -> None:
        """Tell the thread to close the port and end. The board keeps its pattern."""
        with self._lock:
            self._is_stopping = True
            self._changed.notify_all()

    def join(self, timeout_s: float) -> None:
        """Wait for the thread to end, if it runs."""
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def held(self) -> Held:
        """Return what the board holds now."""
        with self._lock:
            is_up = self.state is State.UP
            words = self._acknowledged
            return Held(words, is_up, is_up and words is not None and self._is_settled())

    def want(self, words: bytes | None, check: bool = False) -> None:
        """Start toward a pattern. With `check`, one that is on already is read back."""
        with self._lock:
            is_idle = self._is_settled() and time.monotonic() < self._check_at
            self._wanted = words
            if self.state is not State.UP:
                return
            if words is None or words == self._acknowledged:
                if check:
                    self._check_is_asked = True
                    self._changed.notify_all()
                return
            is_sent = is_idle and self._shared.try_begin_push(lambda: self._begin_push(words))
            if not is_sent:
                self._changed.notify_all()

    def collect_ack(self) -> None:
        """Wait for the acknowledgement of a push that `want` has begun on this panel's line."""
        self._shared.try_finish_push()

    def await_settled(self, deadline: float) -> None:
        """Wait until the board holds the wanted pattern, or is down, or it is that late."""
        with self._lock:
            if self._needs_no_wait():
                return
            self._caller_waits = True
            self._changed.wait_for(self._needs_no_wait, deadline - time.monotonic())
            self._caller_waits = False

    def _needs_no_wait(self) -> bool:
        return self.state is not State.UP or self._is_settled()

    def _is_settled(self) -> bool:
        if self._check_is_asked or self.link.in_doubt or self._failed_attempt is not None:
            return False
        return self._wanted is None or self._wanted == self._acknowledged

    # A push's first attempt

    def _begin_push(self, words: bytes) -> FinishPush | None:
        """Send the words, and return a function that waits for the board's acknowledgement.

        The line keeps that function, and whoever uses the line next calls it first. Return None
        if the panel's thread must push the words instead.
        """
        try:
            await_ack = self.link.begin_push(words)
        except Exception as error:
            self._failed_attempt = error
            return None
        if await_ack is None:
            return None
        return lambda: self._finish_push(words, await_ack)

    def _finish_push(self, words: bytes, await_ack: Callable[[], None]) -> None:
        """Runs in whichever thread has the line next, which is mostly the caller's."""
        try:
            await_ack()
        except Exception as error:
            with self._lock:
                self._failed_attempt = error
                self._changed.notify_all()
            return
        self._written_at = time.monotonic()
        with self._lock:
            self._acknowledged = words
            if self._caller_waits:  # otherwise this would wake the panel's thread for nothing
                self._changed.notify_all()

    # The thread

    def _run(self) -> None:
        while not self._is_stopping:
            try:
                self._step()
            except Exception as error:  # a plug-in's bug, too, is only an outage
                self._go_down(error)
                with self._shared.turn():
                    self.link.after_failure(error)
                with self._lock:
                    self._changed.wait_for(lambda: self._is_stopping, RECONNECT_S)
        with self._shared.turn():
            self._shared.line.close()

    def _step(self) -> None:
        if self.state is State.UP:
            self._await_work()
            with self._shared.turn():
                self._work()
        else:
            with self._shared.turn():
                self._come_up()

    def _come_up(self) -> None:
        identity = self.link.connect()
        self.state = State.SYNCING
        while self.state is State.SYNCING:
            wanted = self._wanted
            words = self._restore(wanted or self._acknowledged)
            self.link.note_recovery()
            self._written_at = time.monotonic()
            self._check_at = self._written_at + CHECK_S
            with self._lock:
                self._acknowledged = words
                if self._wanted == wanted:  # no newer pattern has come meanwhile
                    self.state = State.UP

        if self.error is None:
            log.info("%s is up: %s", self.name, identity)
        elif self._outage_is_logged:
            away_s = time.monotonic() - self._down_since
            log.info("%s is up after %.1f s: %s", self.name, away_s, identity)
        self.error = None
        self.tried.set()

    def _restore(self, words: bytes | None) -> bytes | None:
        """Bring a board that has just answered to these words, and return what it then holds."""
        if not self.link.board.can_read:
            if words is not None:
                self.link.push(words)
            return words
        if words is None:
            # A pattern from before the daemon started is adopted, never blanked.
            words = self.link.read()
        if not words:  # the board holds one of its preset beams, which the config does not list
            return None
        self.link.keep(words)  # reads the pattern back, and pushes it if it differs
        return words

    def _await_work(self) -> None:
        def has_work() -> bool:
            return self._is_stopping or not self._is_settled()

        with self._lock:
            self._changed.wait_for(has_work, self._check_at - time.monotonic())

    def _work(self) -> None:
        """Check the board if that is due, and push the wanted pattern if it is not on."""
        check_was_asked = self._check_is_asked
        failed_attempt = self._failed_attempt
        # A due check goes first, or a steady stream of patterns would starve it.
        is_due = check_was_asked or time.monotonic() >= self._check_at
        if is_due and failed_attempt is None and not self._is_stopping:
            self._check()

        words = self._wanted or self._acknowledged
        if words is not None and (failed_attempt is not None or words != self._acknowledged):
            # Once bytes have left, the old pattern may be gone, even if it is wanted again.
            self.link.in_doubt = True
            self.link.push(words, failed_attempt)
            self._written_at = time.monotonic()

        with self._lock:
            self._acknowledged = words
            self._failed_attempt = None
            self.link.in_doubt = False
            if check_was_asked:
                self._check_is_asked = False
            self._changed.notify_all()

    def _check(self) -> None:
        """See that the board is there and holds its pattern, and plan the next check."""
        began = time.monotonic()
        retries_before = self.link.events["retries"]
        refresh_s = self.config.refresh_s
        if self._acknowledged is None:
            self.link.connect()  # with no pattern to compare, only see that it answers
        elif refresh_s is not None and began - self._written_at >= refresh_s:
            self.link.push(self._acknowledged)
            self._written_at = began
        else:
            self.link.keep(self._acknowledged)

        now = time.monotonic()
        pause_s = CHECK_S
        if self.link.events["retries"] == retries_before:  # a retry would make a check seem slow
            pause_s = min(max(CHECK_S, (now - began) / MAX_CHECK_SHARE), MAX_CHECK_S)
        self._check_at = now + pause_s

    def _go_down(self, error: Exception) -> None:
        is_new_outage = self.error is None
        if isinstance(error, BoardError):
            self.error = str(error)
        else:
            self.error = f"the driver failed: {error!r}"
        if is_new_outage:
            self.outages += 1
        with self._lock:
            self.state = State.DOWN
            self._failed_attempt = None
            self._check_is_asked = False
            self._changed.notify_all()
        self.tried.set()
        if is_new_outage:
            self._down_since = time.monotonic()
            self._outage_is_logged = self._outage_log.warn(f"{self.name} is down: {self.error}")
