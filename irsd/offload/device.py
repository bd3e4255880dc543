"""`irsd.Offloader`. The user's function runs on the caller's thread, and the link on another."""

import contextlib
import itertools
import logging
import secrets
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self

import zmq

from irsd.errors import BadInput
from irsd.model.cell import Device
from irsd.model.values import number, printable, quoted
from irsd.offload import protocol, workload
from irsd.offload.protocol import pack, real, unpack, whole
from irsd.offload.speeds import Speeds
from irsd.offload.split import Split
from irsd.throttle import Throttle
from irsd.wire import addresses, keys
from irsd.wire.bell import Bell
from irsd.wire.header import Json

log = logging.getLogger(__name__)

# After a long freeze TCP itself waits for as long again, so the connection is made anew.
RECONNECT_AFTER_S = 2.0
BUSY_TICK_S, IDLE_TICK_S, WAIT_TICK_S = 0.01, 0.1, 0.002
LAST_REPORTS_S = 0.5
UNSENT_REPORTS = 1000
# A function in plain Python lets the link's thread run only this often. Python's own is 5 ms.
SWITCH_S = 0.0002
UNREACHED = "the edge server is not reached"
NO_TURN = "the task was over before the surface was turned to it"


class Offloader:
    """Shares tasks between this device and an `irsd edge`. Use it from one thread at a time.

    `device` is its id in the daemon's config. With CURVE, `server_key` is the server's .key file
    and `secret_key` this device's .key_secret file. The server need not be up yet.

    `last` tells of the last task: `latency_s`, `predicted_s`, how many of its `items` were
    `offloaded`, whether the surface was `steered` to it, and any `trouble` in words.
    """

    def __init__(
        self,
        address: str = addresses.EDGE,
        device: str = "ue1",
        *,
        server_key: str | Path | None = None,
        secret_key: str | Path | None = None,
    ) -> None:
        addresses.is_local(address)
        self._address, self._device = addresses.for_connect(address), Device(id=device or "").id
        self._keys = keys.of_client(server_key, secret_key)
        self.last: Json = {}
        self._session, self._numbers = secrets.token_hex(8), itertools.count(1)
        self._speeds = Speeds()
        # Bare locks: Ctrl-C inside a Condition or an Event, which are Python, can leave it locked.
        self._lock, self._in_use = threading.Lock(), threading.Lock()
        self._news = threading.Lock()  # the link's thread releases it, to end the caller's wait
        self._split: Split | None = None
        self._is_built_in = False
        self._welcome: Json | None = None
        self._refusal: str | None = None
        self._unsteered: str | None = None
        self._failure: str | None = None
        self._reports: deque[Json] = deque(maxlen=UNSENT_REPORTS)
        self._reported = 0  # the last task whose report went out on this connection
        self._heard_at = self._hello_at = 0.0
        self._complaints = Throttle(log, "troubles of offloading", burst=3, window_s=60)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket, self._bell, self._is_closed = self._connect(), Bell(), False
        self._thread = threading.Thread(target=self._run, name="offloader", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """The last reports get a moment to reach the server."""
        deadline = time.monotonic() + LAST_REPORTS_S
        while self._reports and not (self._refusal or self._is_closed):
            if (left_s := deadline - time.monotonic()) <= 0:
                break
            self._news.acquire(timeout=left_s)
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
        self._bell.ring()
        self._thread.join()
        self._send(pack("bye"))
        self._context.destroy(linger=100 if self._welcome else 0)
        self._bell.close()

    def map(
        self,
        function: Callable[[bytes], bytes],
        items: Iterable[bytes],
        *,
        share: float | None = None,
    ) -> list[bytes]:
        """Run one task, and return `function(item)` for each item, in order.

        Some items are done here while the server does others with its own function, which must
        give the same results. An item may be done by both. For a baseline, `share` fixes the part
        of the items that the server gets: 0 stays local, and 1 offloads everything.
        """
        began, listed = time.perf_counter(), _checked(items)
        share = None if share is None else number("share", share, 0, 1)
        if self._is_closed or self._in_use.locked():
            raise BadInput("this Offloader is closed, or is in use by another thread")
        with self._in_use:
            return self._map(function, listed, share, began)

    def _map(
        self,
        function: Callable[[bytes], bytes],
        listed: list[bytes],
        share: float | None,
        began: float,
    ) -> list[bytes]:
        with self._lock:
            split = Split(next(self._numbers), listed, self._speeds, share, began)
            self._is_built_in = workload.is_built_in(function)
            may_offload, flow = self._obstacle() is None, self._speeds.flow
            predicted_s = self._speeds.predicted_s(len(listed), split.size, may_offload)
            if self._welcome and self._welcome.get("is_alone") is True:
                split.allow(0, flow.window)
            self._split, self._unsteered, self._failure, self._hello_at = split, NO_TURN, None, 0.0
            carried, busy_s = flow.carried, flow.busy_s
        try:
            self._bell.ring()
            with _quick_switches():
                self._work(split, function, listed)
        finally:
            with self._lock:
                self._split = None
                if flow.carried > carried:
                    took_s = max(flow.busy_s - busy_s, 1e-4)
                    self._speeds.task_rates.append((flow.carried - carried) / took_s)
                self._end(split, began, predicted_s if share is None else None, share is None)
            self._bell.ring()
        return [split.results[index] for index in range(len(listed))]

    def _work(self, split: Split, function: Callable[[bytes], bytes], items: list[bytes]) -> None:
        while True:
            with self._lock:
                if split.is_done:
                    return
                index = split.next_local(time.perf_counter(), self._obstacle() is None)
            if index is None:
                self._news.acquire(timeout=WAIT_TICK_S)
                continue
            began = time.perf_counter()
            result = as_bytes("the function must return", function(items[index]))
            seconds = time.perf_counter() - began
            with self._lock:
                split.done_here(index, result, seconds)

    def _end(self, split: Split, began: float, predicted_s: float | None, learns: bool) -> None:
        """A task whose function has raised is ended at the server too, but has no latency."""
        ended, count = time.perf_counter(), len(split.results)
        report: Json = {"task": split.number, "ended": ended}
        if split.is_done:
            if learns and count and self._obstacle() is None:
                self._speeds.learn(count, split.size, ended - began)
            differs = "the server's function gave another result than this device's"
            trouble = self._obstacle() or self._failure or (differs if split.has_differed else None)
            if trouble is not None and trouble != self.last.get("trouble"):
                self._complaints.warn(printable(f"offloading to {self._address}: {trouble}"))
            self.last = {
                "latency_s": ended - began,
                "predicted_s": predicted_s,
                "local_s": self._speeds.local_s(count, split.size),
                "items": count,
                "offloaded": split.offloaded,
                "task_bits": 8 * split.size,
                "offload_bits": 8 * split.offloaded_size,
                "steered": self._unsteered is None,
                "trouble": trouble or self._unsteered,
            }
            report |= {key: value for key, value in self.last.items() if key != "trouble"}
        self._reports.append(report)

    def _obstacle(self) -> str | None:
        if self._welcome is None:
            return self._refusal or UNREACHED
        if (self._welcome.get("is_built_in") is True) != self._is_built_in:
            return "only one side runs the built-in workload: give both the same --function"
        return None

    def _run(self) -> None:
        while not self._is_closed:
            tick_s = IDLE_TICK_S if self._split is None else BUSY_TICK_S
            frames = self._bell.wait(self._socket, tick_s)
            with self._lock:
                now = time.perf_counter()
                for [frame, *_] in frames:
                    try:
                        self._take(*unpack(frame), now)
                    except (BadInput, IndexError) as error:
                        self._complaints.warn(printable(f"the edge server's reply: {error}"))
                if now > self._heard_at + RECONNECT_AFTER_S:
                    self._reconnect()
                for frame in self._outgoing(now):
                    self._send(frame)
            if self._news.locked():
                self._news.release()

    def _outgoing(self, now: float) -> Iterator[bytes]:
        if now > self._hello_at + protocol.HELLO_EVERY_S:
            self._hello_at, is_clear = now, not self._speeds.flow.in_flight
            who = {"device": self._device, "session": self._session}
            yield pack("hello", now=now, is_clear=is_clear, **who)
        if (
            self._welcome is not None
            and self._reports
            and self._reports[-1]["task"] > self._reported
        ):
            yield from (
                pack("done", **own) for own in self._reports if own["task"] > self._reported
            )
            self._reported = self._reports[-1]["task"]
        if self._split is not None and self._obstacle() is None:
            yield from self._split.outgoing(now)

    def _take(self, message: Json, payload: bytes, now: float) -> None:
        self._heard_at, split, flow = now, self._split, self._speeds.flow
        is_own = split is not None and message.get("task") == split.number
        match message.get("type"):
            case "welcome" if (self._welcome or message).get("token") == message.get("token"):
                self._welcome, self._refusal = message, None
                self._speeds.workers = max(whole(message, "workers"), 1)
                if message.get("echo") is not None:
                    flow.echoed(max(now - real(message, "echo"), 0.0))
            case "welcome" | "who":  # another server, or one that has forgotten this device
                self._reconnect()
            case "refused":
                self._refusal = self._failure = str(message.get("reason"))[:300]
            case "noted":
                while self._reports and self._reports[0]["task"] <= whole(message, "task"):
                    self._reports.popleft()
            case "got":
                flow.acknowledged(whole(message, "size"), now)
                if split is not None:
                    split.acknowledged(now)
            case "leave" if split is not None and is_own:
                split.allow(whole(message, "number"), real(message, "size"))
            case "steering" if is_own:
                reason = message.get("reason")
                self._unsteered = reason and f"the surface was not steered: {str(reason)[:300]}"
            case "result" if split is not None and is_own:
                split.done_there(whole(message, "index"), payload, real(message, "seconds"), now)
            case "failed" if split is not None and is_own:
                self._failure = f"an item failed at the server: {str(message.get('reason'))[:300]}"
                split.failed_there(whole(message, "index"), now)

    def _connect(self) -> zmq.Socket[bytes]:
        made = self._context.socket(zmq.DEALER)
        made.linger, made.ipv6 = 0, "[" in self._address
        made.maxmsgsize = protocol.MAX_ITEM_BYTES + protocol.MAX_HEADER_BYTES
        made.sndhwm = 0  # the window bounds it, and a lost chunk would spoil an item
        if self._keys is not None:
            made.curve_serverkey, made.curve_publickey, made.curve_secretkey = self._keys
        try:
            made.connect(self._address)
        except zmq.ZMQError as error:
            made.close()
            raise BadInput(f"cannot connect to {self._address!r}: {error.strerror}") from error
        self._heard_at = time.perf_counter()
        return made

    def _reconnect(self) -> None:
        self._socket.close()
        self._socket, self._welcome = self._connect(), None
        self._reported, self._hello_at = 0, 0.0
        self._speeds.flow.reconnected()
        if self._split is not None:
            self._split.reconnected()

    def _send(self, frame: bytes) -> None:
        with contextlib.suppress(zmq.Again):
            self._socket.send(frame, zmq.NOBLOCK)


def as_bytes(what: str, value: object) -> bytes:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise BadInput(f"{what} bytes, not {quoted(value)}")
    return bytes(value)


def _checked(items: Iterable[bytes]) -> list[bytes]:
    listed, size = list[bytes](), 0
    for item in items:
        listed.append(own := as_bytes("each item must be", item))
        size += len(own)
        if len(own) > protocol.MAX_ITEM_BYTES:
            limit = f"{protocol.MAX_ITEM_BYTES >> 20} MiB"
            raise BadInput(f"item {len(listed)} has {len(own)} bytes, past the limit of {limit}")
        if len(listed) > protocol.MAX_TASK_ITEMS or size > protocol.MAX_TASK_BYTES:
            limit = f"{protocol.MAX_TASK_ITEMS} items and {protocol.MAX_TASK_BYTES >> 20} MiB"
            raise BadInput(f"the task is past the limit of {limit}")
    return listed


_switching = threading.Lock()
_usual_switch_s: list[float] = []  # one for each task that runs


@contextlib.contextmanager
def _quick_switches() -> Iterator[None]:
    with _switching:
        _usual_switch_s.append(sys.getswitchinterval())
        sys.setswitchinterval(min(SWITCH_S, _usual_switch_s[0]))
    try:
        yield
    finally:
        with _switching:
            sys.setswitchinterval(_usual_switch_s.pop())
