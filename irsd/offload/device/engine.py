"""The threads of a device: the link thread, and whichever thread runs the user's function.

Both work on the one `Planner`, under the one lock. The locks here are bare ones, and the queue is
a SimpleQueue. A Condition or an Event is written in Python, so Ctrl-C could leave it locked.
"""

import logging
import queue
import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from irsd.errors import BadInput
from irsd.model.values import printable
from irsd.offload import values
from irsd.offload.device.checks import Checks
from irsd.offload.device.connection import Connection, Lost, Opened
from irsd.offload.device.job import Job, Run
from irsd.offload.device.planner import CONNECTING, Planner
from irsd.offload.device.reports import MAX_UNNOTED
from irsd.offload.messages import Bye, Hello, Refused, Unknown, Welcome, pack, unpack_from_server
from irsd.system import clock
from irsd.throttle import Throttle
from irsd.wire.wakeup import WakeUp

log = logging.getLogger(__name__)

# How often the link thread looks for what is overdue, with and without items under way.
BUSY_TICK_S = 0.005
IDLE_TICK_S = 0.05
# After a long freeze TCP itself would wait as long again, so the connection is made anew.
RECONNECT_AFTER_S = 2.0
LAST_REPORTS_S = 0.5  # that `close` waits for the server to note them
LAST_CALL_S = 5.0  # that `close` waits for a function that a stream has left running
WARN_AGAIN_AFTER_S = 600.0  # without that trouble


@dataclass(eq=False)
class Call:
    """One call of `map` or `stream`, as the threads see it."""

    job: Job
    checks: Checks
    function: Callable[[Any], Any] | None
    # Called with the time whenever the job may have moved on, by a thread that holds the lock.
    on_change: Callable[[float], None] = lambda now: None
    # Work for the thread that computes. None ends it.
    runs: queue.SimpleQueue[Run | None] = field(default_factory=queue.SimpleQueue)


class Engine:
    """Keeps the connection to the server, and runs one call at a time."""

    def __init__(self, address: str, device: str, keys: tuple[bytes, bytes, bytes] | None) -> None:
        self.lock = threading.Lock()
        self.computing = threading.Lock()  # held while the user's function runs
        self.planner = Planner(self._send, clock())
        self._address = address
        self._device = device
        self._session = secrets.token_hex(8)
        self._call: Call | None = None
        self._ended_calls: queue.SimpleQueue[Call] = queue.SimpleQueue()

        self._connection = Connection(address, keys)
        self._refusal: Lost | None = None  # until a server lets this device in
        self._unanswered_since: float | None = clock()
        self._closes_at: float | None = None

        self._warnings = Throttle(log, "troubles of offloading", burst=10, window_s=60)
        self._troubles_seen_at: dict[str, float] = {}
        self._wakeup = WakeUp()
        self._thread = threading.Thread(target=self._run_link, name="offloader", daemon=True)
        self._thread.start()

    @property
    def is_closed(self) -> bool:
        return self._closes_at is not None

    def begin(self, call: Call) -> None:
        """Make this the call that runs. The caller holds the lock."""
        self._forget_ended_calls()
        if not self.computing.locked():
            self.planner.abandon_run()  # of a `map` that Ctrl-C has cut short
        self._call = call
        self.planner.begin(call.job, call.checks)
        self.advance(clock())
        self.wake()

    def end(self, call: Call) -> None:
        """End a call, whether or not its job is over.

        This takes no lock. The garbage collector ends a forgotten stream on any thread, and that
        thread may hold the lock already.
        """
        self._ended_calls.put(call)
        call.runs.put(None)
        self.wake()

    def wake(self) -> None:
        """Have the link thread look at the job now."""
        self._wakeup.wake()

    def advance(self, now: float) -> None:
        """Tell the call of any news, and give an idle device work. The caller holds the lock."""
        self._forget_ended_calls()
        call = self._call
        if call is None:
            return
        call.on_change(now)
        if call.job.is_over:
            if call.runs.empty():
                call.runs.put(None)
        elif self.planner.is_device_idle and (run := self.planner.next_for_device(now)):
            call.runs.put(run)

    def compute(self, call: Call) -> None:
        """Run the user's function on this thread, until the call's job is over."""
        while True:
            try:
                run = call.runs.get(timeout=IDLE_TICK_S)  # on Windows, Ctrl-C needs the time-out
            except queue.Empty:
                continue
            if run is None:
                return
            with self.computing:
                self._compute_run(call, run)

    def warn(self, trouble: str | None, now: float) -> None:
        """Log a trouble, unless it was met lately. The caller holds the lock."""
        if trouble is None or trouble == CONNECTING:
            return
        seen_at = self._troubles_seen_at.pop(trouble, None)
        if seen_at is None or now > seen_at + WARN_AGAIN_AFTER_S:
            self._warnings.warn(printable(f"offloading to {self._address}: {trouble}"))
        if len(self._troubles_seen_at) >= 100:
            del self._troubles_seen_at[next(iter(self._troubles_seen_at))]
        self._troubles_seen_at[trouble] = now

    def close(self) -> None:
        """Give the last reports a moment to reach the server, and end the link thread."""
        with self.lock:
            if self._closes_at is None:
                self._closes_at = clock() + LAST_REPORTS_S
            call = self._call
            if call is not None:
                call.job.fail(BadInput("this Offloader was closed"))
                self.advance(clock())
                self.end(call)
        self.wake()
        self._thread.join()
        # Python may crash at its exit if another thread is inside a model's native code.
        if self.computing.acquire(timeout=LAST_CALL_S):
            self.computing.release()

    def _forget_ended_calls(self) -> None:
        while not self._ended_calls.empty():
            call = self._ended_calls.get()
            self.planner.end(call.job)
            if call is self._call:
                self._call = None

    def _compute_run(self, call: Call, run: Run) -> None:
        function = call.function
        assert function is not None
        try:
            items = list(map(values.decode, run.payloads))
            began = clock()
            results = [values.snapshot(function(item)) for item in items]
        except BaseException as error:  # the job passes it on to the caller
            with self.lock:
                self.planner.device_raised(run, error)
                self.advance(clock())
            return
        now = clock()
        with self.lock:
            self.planner.device_answered(run, results, now - began, now)
            self.advance(now)

    # The link thread

    def _run_link(self) -> None:
        tick_s = 0.0
        while not self._is_finished():
            arrivals = list(self._connection.wait(self._wakeup, tick_s, clock()))
            with self.lock:
                try:
                    self._step(arrivals, clock())
                except Exception:  # whatever breaks, the device must still finish its work
                    log.exception("irsd itself failed, so the connection is made anew")
                    self._lose(Lost("irsd itself failed"), clock())
                is_busy = self._call is not None and self._call.job.is_waiting
            tick_s = BUSY_TICK_S if is_busy else IDLE_TICK_S
        self._connection.send(pack(Bye()))
        self._connection.close(linger_ms=100 if self.planner.is_connected else 0)
        self._wakeup.close()
        self._warn_of_unsent_reports()

    def _is_finished(self) -> bool:
        if self._closes_at is None:
            return False
        is_hopeless = self._refusal is not None or clock() > self._closes_at
        return self.planner.reports.is_empty or is_hopeless

    def _step(self, arrivals: list[bytes | Opened | Lost], now: float) -> None:
        self._forget_ended_calls()
        for arrival in arrivals:
            if lost := self._take(arrival, now):
                self._lose(lost, now)
                break
        if self._unanswered_since is not None and now > self._unanswered_since + RECONNECT_AFTER_S:
            self._lose(Lost(), now)

        self.planner.send_what_is_due(now, self.is_closed)
        self.advance(now)
        if self.planner.reports.is_overflowing:
            self.warn(f"over {MAX_UNNOTED} reports of tasks wait, so the oldest are lost", now)

    def _send(self, frame: bytes) -> None:
        self._connection.send(frame)
        if self._unanswered_since is None:
            self._unanswered_since = clock()

    def _take(self, arrival: bytes | Opened | Lost, now: float) -> Lost | None:
        """Act on what the socket has given. Return why the connection is over, if it is."""
        if isinstance(arrival, Lost):
            return arrival
        if isinstance(arrival, Opened):
            self.planner.connected(now)
            self._connection.send(pack(Hello(self._device, self._session, now)))
            self._unanswered_since = now
            return None

        self._unanswered_since = None
        try:
            message, payload = unpack_from_server(arrival)
            self.planner.take(message, payload, now)
        except BadInput as error:
            return Lost(f"the edge server's reply cannot be read: {error}", is_refusal=True)
        if isinstance(message, Welcome):
            self._refusal = None
        if isinstance(message, Refused):
            return Lost(f"the edge server refuses this device: {message.reason}", is_refusal=True)
        return Lost() if isinstance(message, Unknown) else None

    def _lose(self, lost: Lost, now: float) -> None:
        self._connection.drop(lost, now)
        self._unanswered_since = now
        if lost.is_refusal:
            self._refusal = lost
        elif self._refusal is not None and lost.may_be_refusal:
            lost = self._refusal  # the two ends race to hang up, so a cause shows only at times
        else:
            self._refusal = None
        self.planner.disconnected(lost.cause, now)

        job = self.planner.job
        if job is not None and not job.has_function:
            self.warn(lost.cause, now)  # or it would wait in silence
            if lost.is_refusal:
                job.fail(BadInput(lost.cause))

    def _warn_of_unsent_reports(self) -> None:
        count = self.planner.reports.unreported
        if count:
            log.warning("offloading to %s: reports of tasks were lost: %d", self._address, count)
