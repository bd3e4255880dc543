"""Sets up the log: one line for each event, on standard error or in systemd's journal."""

import logging
import os
import sys

from irsd.model.values import printable

_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_SYSLOG_ERROR = 3


class _Formatter(logging.Formatter):
    def __init__(self, journal: bool) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        # Outside text must not forge a line, or reach the terminal as an escape.
        message = printable(record.getMessage())
        if self._journal:  # which adds the time, and reads the priority
            priority = _SYSLOG_PRIORITY.get(record.levelno, _SYSLOG_ERROR)
            return f"<{priority}>{message}"
        return f"{self.formatTime(record, self.datefmt)} {record.levelname.lower()}: {message}"


def configure_logging() -> None:
    """Send the messages of irsd's loggers to standard error, from the level INFO up."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(_writes_to_journal()))
    logger = logging.getLogger("irsd")
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(logging.INFO)


def _writes_to_journal() -> bool:
    """Tell whether standard error is the stream that systemd names as the journal's."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
