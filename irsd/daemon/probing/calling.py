"""Asks a radio that has stopped answering for a reading, until it gives one.

A radio that only answers probes is otherwise not asked between rounds, so its fault would stand
long after it had been mended. The pattern stays as it is.
"""

from irsd.daemon.probing.runner import ProbeRunner, Steps
from irsd.wire.messages import RefusalCode


class Calling:
    """The activity that gives way to every other."""

    def __init__(self, runner: ProbeRunner) -> None:
        self._runner = runner

    def begin(self) -> Steps[None]:
        return self._runner.await_radio()

    def fail(self, reason: str, code: RefusalCode) -> None:
        """Nobody waits for it, so nobody is told."""
