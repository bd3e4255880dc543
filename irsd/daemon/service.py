"""Runs a Daemon as a process of its own: catches the signals, and tunes the interpreter."""

import logging
import signal
import sys
from contextlib import closing
from pathlib import Path
from types import FrameType

from threadpoolctl import threadpool_limits

from irsd.daemon.daemon import Daemon, Signals
from irsd.system import ENDING_SIGNALS, RELOAD_SIGNAL

log = logging.getLogger(__name__)

# How long a fit or an import on another thread may hold up the loop. Python's own is 5 ms.
SWITCH_INTERVAL_S = 0.0005


def run(config_path: Path, hold: bool = False) -> None:
    """Run until SIGTERM or SIGINT. The boards keep their last pattern."""
    signals = _catch_signals()
    with closing(Daemon(config_path)) as daemon:
        if not daemon.load_solver(signals):
            return
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        with threadpool_limits(1):  # on matrices this small, more threads only add jitter
            daemon.run(signals, hold)
    log.info("stopped")


def _catch_signals() -> Signals:
    signals = Signals()

    def take_note(number: int, _: FrameType | None) -> None:
        if number == RELOAD_SIGNAL:
            signals.reload = True
        else:
            signals.stop = True

    for number in ENDING_SIGNALS:
        signal.signal(number, take_note)
    return signals
