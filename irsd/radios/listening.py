"""Instruments that never stop talking. A thread listens, so that nothing old piles up."""

import contextlib
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from irsd.radios.instrument import Instrument, NoReading, NothingFits

T = TypeVar("T")

POLL_S = 0.05


class Source(ABC, Generic[T]):
    """`may_be_dead`: a silence can be that of a broken connection, which opening anew mends."""

    may_be_dead = True

    @abstractmethod
    def connect(self, cleanup: contextlib.ExitStack) -> None: ...

    @abstractmethod
    def receive(self) -> list[T]:
        """Return what comes within some tens of milliseconds."""

    def send(self, text: str) -> None:
        raise NoReading("nothing can be sent to it")


class _Batch(NamedTuple, Generic[T]):
    began: float
    items: list[T]


class Watch(Generic[T]):
    """What a source says from `since` on."""

    def __init__(self, listener: "Listener[T]", timeout_s: float) -> None:
        self.since = time.monotonic()
        self.deadline = self.since + timeout_s
        self.batches: queue.SimpleQueue[_Batch[T]] = queue.SimpleQueue()
        self._listener = listener

    def next(self, until: float | None = None, after: float = 0.0) -> list[T]:
        """Return the next items, or none if it gets too late.

        Those of a `receive` that had begun by `after` are passed over.
        """
        until = min(until or self.deadline, self.deadline)
        while (left_s := until - time.monotonic()) > 0:
            with contextlib.suppress(queue.Empty):
                began, items = self.batches.get(timeout=min(left_s, POLL_S))
                if began >= after:
                    return items
            if (failure := self._listener.failure) is not None:
                raise NoReading(getattr(failure, "strerror", None) or str(failure))
        return []


class Listener(Generic[T]):
    """One source's thread. Several radios may share it, each on a thread of its own."""

    def __init__(self, source: Source[T]) -> None:
        self.source = source
        self.failure: Exception | None = None
        self._watches: tuple[Watch[T], ...] = ()
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def open(self) -> None:
        if self.failure is not None:
            self.close()
        with self._lock, contextlib.ExitStack() as cleanup:
            if self._thread is None:
                self.source.connect(cleanup)
                self.failure = None
                self._thread = threading.Thread(
                    target=self._listen, args=(cleanup.pop_all(),), daemon=True
                )
                self._thread.start()

    def close(self) -> None:
        with self._lock:
            thread, self._thread = self._thread, None
            if thread is not None:
                thread.join()

    @contextlib.contextmanager
    def watch(self, timeout_s: float) -> Iterator[Watch[T]]:
        self.open()
        with self._lock:
            self._watches += (watch := Watch(self, timeout_s),)
        try:
            yield watch
        finally:
            with self._lock:
                self._watches = tuple(other for other in self._watches if other is not watch)

    def _listen(self, cleanup: contextlib.ExitStack) -> None:
        with cleanup:
            try:
                while self._thread is not None:
                    batch = _Batch(time.monotonic(), self.source.receive())
                    for watch in self._watches if batch.items else ():
                        watch.batches.put(batch)
            except Exception as error:  # the reader reports it
                self.failure = error


class Listening(Instrument, Generic[T]):
    def __init__(self, listener: Listener[T]) -> None:
        self._listener = listener

    def open(self) -> None:
        self._listener.open()

    def close(self) -> None:
        self._listener.close()

    def _nothing(self, cause: str, has_heard: bool, *ways: str) -> NoReading:
        is_alive = has_heard or not self._listener.source.may_be_dead
        return (NothingFits if is_alive else NoReading)(cause, *ways)
