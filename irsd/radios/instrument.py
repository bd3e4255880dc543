"""What every instrument does, and how it fails."""

import contextlib
import math
import queue
import threading
import time
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from irsd.model.values import Complexes, quoted

T = TypeVar("T")


class NoReading(Exception):
    """The instrument gave nothing that can be trusted. The text says why."""


class Measured(NamedTuple):
    """A power in dBm, or gains [F]. With both, the power gives the gains their scale."""

    power_dbm: float | None = None
    gains: Complexes | None = None


class Instrument(ABC):
    """After a NoReading the caller closes it, and opens it anew."""

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def read(self) -> Measured:
        """Return a measurement that began after this call."""

    @abstractmethod
    def close(self) -> None: ...


def as_dbm(text: str) -> float:
    try:
        value = float(text.strip().lower().removesuffix("dbm"))
    except ValueError:
        value = math.nan
    if not abs(value) <= 300:
        meaning = "means that it has no value" if abs(value) > 9e37 else "is not a power in dBm"
        raise NoReading(f"it said {quoted(text.strip())}, which {meaning}")
    return value


def power_of(gains: Complexes) -> float:
    """Return their mean power in dB."""
    return float(10 * np.log10(np.mean(np.abs(gains) ** 2) + 1e-300))


class Stream(Instrument, Generic[T]):
    """An instrument that never stops talking. A thread listens, so that nothing old piles up."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._wanted: queue.SimpleQueue[T] | None = None
        self._thread: threading.Thread | None = None
        self._stopping = False
        self._failure: Exception | None = None

    @abstractmethod
    def _connect(self, cleanup: contextlib.ExitStack) -> None: ...

    @abstractmethod
    def _receive(self) -> list[T]:
        """Return what comes within some tens of milliseconds."""

    @abstractmethod
    def _measure(self) -> Measured:
        """Make a measurement of what `_next` gives."""

    def open(self) -> None:
        with contextlib.ExitStack() as cleanup:
            self._connect(cleanup)
            self._stopping, self._failure = False, None
            self._thread = threading.Thread(
                target=self._listen, args=(cleanup.pop_all(),), daemon=True
            )
        self._thread.start()

    def close(self) -> None:
        self._stopping = True
        if self._thread is not None:
            self._thread.join()

    def read(self) -> Measured:
        self._deadline, self._wanted = time.monotonic() + self._timeout_s, queue.SimpleQueue()
        try:
            return self._measure()
        finally:
            self._wanted = None

    def _next(self, missing: str) -> T:
        assert self._wanted is not None
        while time.monotonic() < self._deadline and self._failure is None:
            with contextlib.suppress(queue.Empty):
                return self._wanted.get(timeout=0.05)
        raise NoReading(str(self._failure or f"{missing} within timeout_s = {self._timeout_s:g}"))

    def _listen(self, cleanup: contextlib.ExitStack) -> None:
        with cleanup:
            try:
                while not self._stopping:
                    # What was under way as the reading was asked for is older than that.
                    wanted = self._wanted
                    for item in self._receive():
                        if wanted is not None:
                            wanted.put(item)
            except Exception as error:  # the reader reports it
                self._failure = error
