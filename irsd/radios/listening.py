"""A thread that listens to an instrument that never stops talking, so that nothing old piles up.

    Source.receive --> Listener's thread --> the queue of each open Watch --> Instrument.read

A reading opens a watch, and so hears only what comes from then on. With no watch open, the thread
drops what it receives.
"""

import contextlib
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from irsd.radios.instrument import Instrument, NoReading, NothingFits, cause_of

T = TypeVar("T")

# No wait is longer than this, so that a failure or a request to close is seen soon.
POLL_S = 0.05


class Source(ABC, Generic[T]):
    """A connection from which items of type T come."""

    # Whether a silence can be that of a broken connection, which opening anew mends.
    silence_may_be_failure = True

    @abstractmethod
    def connect(self, cleanup: contextlib.ExitStack) -> None:
        """Open the connection, and add to `cleanup` what closes it."""

    @abstractmethod
    def receive(self) -> list[T]:
        """Return what comes within some tens of milliseconds."""

    def send(self, text: str) -> None:
        """Send a text to the instrument, or raise NoReading."""
        raise NoReading("nothing can be sent to it")


class _Batch(NamedTuple, Generic[T]):
    """What one call of `Source.receive` returned, and when that call began."""

    began: float
    items: list[T]


class Watch(Generic[T]):
    """What a source says between `since` and `deadline`, which are times of `time.monotonic`."""

    def __init__(self, listener: "Listener[T]", timeout_s: float) -> None:
        self.since = time.monotonic()
        self.deadline = self.since + timeout_s
        self.batches: queue.SimpleQueue[_Batch[T]] = queue.SimpleQueue()
        self._listener = listener

    def next(self, until: float | None = None, after: float = 0.0) -> list[T]:
        """Return the next items, or an empty list at the time `until` or at the deadline.

        Items of a `receive` that began before the time `after` are passed over. Raises NoReading
        if the source has failed.
        """
        until = min(until or self.deadline, self.deadline)
        while (left_s := until - time.monotonic()) > 0:
            with contextlib.suppress(queue.Empty):
                batch = self.batches.get(timeout=min(left_s, POLL_S))
                if batch.began >= after:
                    return batch.items
            failure = self._listener.failure
            if failure is not None:
                raise NoReading(cause_of(failure))
        return []


class Listener(Generic[T]):
    """The thread that listens to one source. Several radios may share it, each from its thread."""

    def __init__(self, source: Source[T]) -> None:
        self.source = source
        self.failure: Exception | None = None  # what ended the thread

        # Replaced and never changed, so that the thread reads it without the lock.
        self._watches: tuple[Watch[T], ...] = ()
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def open(self) -> None:
        """Connect and start the thread, unless it is running."""
        if self.failure is not None:
            self.close()
        with self._lock, contextlib.ExitStack() as cleanup:
            if self._thread is not None:
                return
            self.source.connect(cleanup)
            self.failure = None
            # From here on, it is the thread that closes the connection.
            self._thread = threading.Thread(
                target=self._listen, args=(cleanup.pop_all(),), daemon=True
            )
            self._thread.start()

    def close(self) -> None:
        """End the thread, and wait until it has closed the connection."""
        with self._lock:
            thread = self._thread
            self._thread = None  # which tells it to end
            if thread is not None:
                thread.join()

    @contextlib.contextmanager
    def watch(self, timeout_s: float) -> Iterator[Watch[T]]:
        """Collect what the source says from now on, for so long at most."""
        self.open()
        with self._lock:
            watch = Watch(self, timeout_s)
            self._watches += (watch,)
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
                    if batch.items:
                        for watch in self._watches:
                            watch.batches.put(batch)
            except Exception as error:  # the next reading reports it
                self.failure = error


class ListeningInstrument(Instrument, Generic[T]):
    """An instrument whose `read` watches a listener."""

    def __init__(self, listener: Listener[T]) -> None:
        self._listener = listener

    def open(self) -> None:
        self._listener.open()

    def close(self) -> None:
        self._listener.close()

    def _silence_error(self, cause: str, *ways: str) -> NoReading:
        """Return the error for a reading in which nothing came. Its type says whether to reopen."""
        if self._listener.source.silence_may_be_failure:
            return NoReading(cause, *ways)
        return NothingFits(cause, *ways)
