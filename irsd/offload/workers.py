"""Runs the server's function: in processes of its own, or on the user's executor."""

import contextlib
import multiprocessing
import os
import queue
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Generic, NamedTuple, TypeVar

from irsd import system
from irsd.errors import BadInput
from irsd.model.values import quoted
from irsd.offload import workload
from irsd.offload.protocol import MAX_ITEM_BYTES

T = TypeVar("T")

# An item is taken to hang after this long, and so many times the longest of the recent ones,
# and so many times what it takes on its device.
LEAST_PATIENCE_S, PATIENCE_TIMES, RECENT_ITEMS = 1.5, 4, 200
LOCAL_TIMES, MOST_PATIENCE_S = 2, 600.0
RESTART_EVERY_S = 0.5
_RESULT, _ERROR = b"=", b"!"


class Outcome(NamedTuple, Generic[T]):
    """A result, or else why there is none."""

    job: T
    result: bytes
    seconds: float
    failure: str | None = None


class _Failed(Exception):
    pass


class _Process:
    """One worker. Unlike a pool's, it can be ended when it hangs, and dies alone."""

    def __init__(self, function: str) -> None:
        self._function, self._started_at = function, 0.0
        self._process: multiprocessing.process.BaseProcess | None = None

    def start(self) -> None:
        """Return once it has loaded the function."""
        time.sleep(max(self._started_at + RESTART_EVERY_S - time.monotonic(), 0))
        context, self._started_at = multiprocessing.get_context("spawn"), time.monotonic()
        self._pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(self._function, theirs))
        process.start()
        theirs.close()
        self._process = process
        self._reply(None)

    def run(self, item: bytes, patience_s: float) -> bytes:
        with contextlib.suppress(OSError):  # then there is no reply either
            self._pipe.send_bytes(item)
        return self._reply(patience_s)

    @property
    def is_up(self) -> bool:
        return self._process is not None and self._process.is_alive()

    def stop(self) -> None:
        if self._process is not None:
            system.end_worker(self._process)

    def _reply(self, patience_s: float | None) -> bytes:
        try:
            if not self._pipe.poll(patience_s):
                self.stop()
                raise TimeoutError
            reply = self._pipe.recv_bytes()
        except (EOFError, ConnectionError) as error:
            self.stop()
            raise _Failed("its worker has died") from error
        if reply[:1] != _RESULT:
            raise _Failed(reply[1:].decode(errors="replace"))
        return reply[1:]


class Workers(Generic[T]):
    """Has `count` items done at a time. `tell` is called from other threads."""

    def __init__(
        self,
        function: str,
        count: int,
        executor: str | None,
        timeout_s: float | None,
        tell: Callable[[Outcome[T]], None],
    ) -> None:
        self._function, self._timeout_s, self._tell = workload.load(function), timeout_s, tell
        self._make = None if executor is None else workload.load(executor)
        self._executor = None if self._make is None else _checked(self._make)
        self._making = threading.Lock()
        self._jobs: queue.SimpleQueue[tuple[T, bytes, float] | None] = queue.SimpleQueue()
        self._recent_s: deque[float] = deque(maxlen=RECENT_ITEMS)
        self._first_s, self._hangs, self._is_closed = 0.0, 0, False
        self._processes = [None if executor else _Process(function) for _ in range(count)]
        with ThreadPoolExecutor(count) as starters:
            starting = [starters.submit(own.start) for own in self._processes if own]
        if error := next(filter(None, (own.exception() for own in starting)), None):
            self.close()
            raise BadInput(f"a worker cannot start: {error}")
        for own in self._processes:
            threading.Thread(target=self._work, args=(own,), daemon=True).start()

    def submit(self, job: T, item: bytes, local_s: float) -> None:
        """`local_s` is its time on its device, which tells a heavy item from a hung one."""
        self._jobs.put((job, item, local_s))

    def close(self) -> None:
        self._is_closed = True
        for own in self._processes:
            self._jobs.put(None)
            if own is not None:
                own.stop()
        if self._executor is not None:
            self._executor.shutdown(wait=False)

    def _work(self, process: _Process | None) -> None:
        is_first = True
        while (taken := self._jobs.get()) is not None:
            job, item, local_s = taken
            try:
                if process is not None and not process.is_up and not self._is_closed:
                    process.start()
                    is_first = True
                began, patience_s = time.perf_counter(), self._patience_s(is_first, local_s)
                result = (process.run if process else self._execute)(item, patience_s)
            except TimeoutError:
                self._hangs += 1
                self._tell(Outcome(job, b"", 0.0, f"it took over {patience_s:.2g} s"))
            except Exception as error:  # whatever an executor raises, the server goes on
                cause = str(error) if isinstance(error, _Failed) else repr(error)
                self._tell(Outcome(job, b"", 0.0, cause))
            else:
                self._recent_s.append(seconds := time.perf_counter() - began)
                self._first_s, is_first = max(self._first_s, seconds * is_first), False
                self._tell(Outcome(job, result, seconds))

    def _patience_s(self, is_first: bool, local_s: float) -> float:
        """A worker's first item may load a model. Until any has ended, each try gets longer."""
        if self._timeout_s is not None:
            return self._timeout_s
        least_s = max(LEAST_PATIENCE_S, min(LOCAL_TIMES * local_s, MOST_PATIENCE_S))
        if not (recent_s := self._recent_s.copy()):
            tries = min(self._hangs // len(self._processes), 20)
            return float(min(least_s * 2**tries, MOST_PATIENCE_S))
        return max(least_s, PATIENCE_TIMES * max(*recent_s, self._first_s * is_first))

    def _execute(self, item: bytes, patience_s: float) -> bytes:
        executor = self._executor
        assert self._make is not None and executor is not None
        try:
            future = executor.submit(self._function, item)
            try:
                return _checked_result(future.result(patience_s))
            finally:
                future.cancel()
        except BrokenExecutor:
            with self._making:
                if self._executor is executor and not self._is_closed:
                    self._executor = _checked(self._make)
            raise


def _checked(make: Callable[[], object]) -> Executor:
    try:
        made = make()
    except Exception as error:  # whatever the user's function raises
        raise BadInput(f"the executor cannot be made: {error!r}") from error
    if not isinstance(made, Executor):
        raise BadInput(f"executor must return a concurrent.futures.Executor, not {quoted(made)}")
    return made


def _checked_result(result: object) -> bytes:
    if not isinstance(result, bytes | bytearray | memoryview):
        raise _Failed(f"the function must return bytes, not {quoted(result)}")
    if len(own := bytes(result)) > MAX_ITEM_BYTES:
        raise _Failed(f"its result is past the limit of {MAX_ITEM_BYTES >> 20} MiB")
    return own


def _serve(name: str, pipe: Connection) -> None:
    """A worker's life. It ends with the server, also in the middle of an item."""

    def end_with_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group
    threading.Thread(target=end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            function = workload.load(name)
        except BadInput as error:
            return pipe.send_bytes(_ERROR + str(error).encode(errors="replace"))
        pipe.send_bytes(_RESULT)
        while True:
            item = pipe.recv_bytes()
            try:
                reply = _RESULT + _checked_result(function(item))
            except Exception as error:  # whatever the user's function raises
                cause = str(error) if isinstance(error, _Failed) else repr(error)
                reply = _ERROR + cause[:300].encode(errors="replace")
            pipe.send_bytes(reply)
