"""Logs: one line an event, on standard error, and never a flood."""

import logging
import os
import sys
import time

from irsd.model.values import printable

_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


class _Formatter(logging.Formatter):
    def __init__(self, journal: bool) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        # Outside text must not forge a line, or reach the terminal as an escape.
        message = printable(record.getMessage())
        if self._journal:  # which adds the time, and reads the priority
            return f"<{_SYSLOG_PRIORITY.get(record.levelno, 3)}>{message}"
        return f"{self.formatTime(record, self.datefmt)} {record.levelname.lower()}: {message}"


def configure_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(_writes_to_journal()))
    logger = logging.getLogger("irsd")
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(logging.INFO)


def _writes_to_journal() -> bool:
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class Throttle:
    """Logs a few warnings of one kind in each window, and then how many it left out."""

    def __init__(self, log: logging.Logger, what: str, burst: int, window_s: float) -> None:
        self._log, self._what, self._burst, self._window_s = log, what, burst, window_s
        self._window_ends = 0.0
        self._count = 0

    def warn(self, message: str) -> bool:
        self.flush()
        if self._count == 0:
            self._window_ends = time.monotonic() + self._window_s
        self._count += 1
        if self._count <= self._burst:
            self._log.warning("%s", message)
        return self._count <= self._burst

    def flush(self) -> None:
        if self._count and time.monotonic() >= self._window_ends:
            if self._count > self._burst:
                self._log.warning(
                    "%d more %s were not logged", self._count - self._burst, self._what
                )
            self._count = 0
