"""Logs: one line an event, on standard error, and never a flood."""

import logging
import os
import sys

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
