"""Runs the programs of a bench as children of one command: `irsd up` and `irsd-sim up`.

Each part is in a process group of its own, so Ctrl-C reaches only the supervisor, which then stops
the parts in order. A part also stops when its standard input ends, so none outlives a supervisor
that is killed.
"""

import contextlib
import os
import queue
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from irsd import system
from irsd.cli.program import TETHERED, note
from irsd.errors import BadInput

# The variable that tells a command of `--run` how the bench was started.
STARTED_BY = "IRSD_STARTED_BY"
IRSD = (sys.executable, "-m", "irsd")
POLL_S = 0.05
STOP_S = 10.0  # that a part has to end, before it is killed
NAME_WIDTH = 8


class Interrupted(Exception):
    """A signal has asked the supervisor to end."""


class PartEnded(OSError):
    """A part has ended by itself."""

    def __init__(self, name: str, status: int, last_line: str) -> None:
        how = f"was killed by signal {-status}" if status < 0 else f"has ended with status {status}"
        last_words = f" Its last line was: {last_line}" if last_line else ""
        super().__init__(f"the part {name!r} {how}, so the others are stopped.{last_words}")


@dataclass
class _Part:
    name: str
    process: subprocess.Popen[bytes]
    reader: threading.Thread
    last_line: str = ""
    is_ready: bool = False  # it has printed a line with "ready: "


class Supervisor:
    """Starts parts, prints their lines under their names, and stops all at the end of its block."""

    def __init__(self, program: str) -> None:
        self._parts: dict[str, _Part] = {}
        self._lines: queue.SimpleQueue[tuple[str, str]] = queue.SimpleQueue()
        self._is_interrupted = False
        started_by = shlex.join([program, *sys.argv[1:]])
        self._environment = os.environ | {STARTED_BY: started_by, "PYTHONIOENCODING": "utf-8"}

    def __enter__(self) -> Self:
        system.on_ending_signals(self._take_signal)
        return self

    def __exit__(self, *_: object) -> None:
        for part in reversed(self._parts.values()):
            assert part.process.stdin is not None
            part.process.stdin.close()
            _await_end(part.process)
            part.reader.join(1.0)
            self._print_lines()

    def _take_signal(self, *_: object) -> None:
        self._is_interrupted = True

    def say(self, text: str) -> None:
        """Print a line of the supervisor's own."""
        self._print_lines()
        note(f"{'up':{NAME_WIDTH}} | {text}")

    def start(self, name: str, command: Sequence[object], is_quiet: bool = False) -> None:
        """Start a command of irsd's. Of a quiet one, only the standard error is shown."""
        self._check()
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL if is_quiet else subprocess.PIPE,
            stderr=subprocess.PIPE if is_quiet else subprocess.STDOUT,
            env=self._environment | {TETHERED: "1"},
            start_new_session=True,
        )

        def read() -> None:
            output = process.stdout or process.stderr
            assert output is not None
            with output:
                for line in output:
                    self._lines.put((name, line.decode(errors="replace").rstrip()))

        reader = threading.Thread(target=read, daemon=True)
        self._parts[name] = _Part(name, process, reader)
        reader.start()

    def await_ready(self, name: str) -> None:
        self.wait_until(lambda: self._parts[name].is_ready)

    def wait_until(self, is_done: Callable[[], bool]) -> None:
        """Print what the parts say meanwhile. Raises PartEnded, or Interrupted."""
        while True:
            self._check()
            if is_done():
                return
            time.sleep(POLL_S)

    def run(self, arguments: list[str]) -> int:
        """Run a user's command with no shell, on this terminal, and return its exit status."""
        self._check()
        self.say(f"running {shlex.join(arguments)}")
        # irsd's own folder need not be on the PATH.
        command = [*IRSD, *arguments[1:]] if arguments[0] == "irsd" else arguments
        try:
            process = subprocess.Popen(command, env=self._environment, start_new_session=True)
        except OSError as error:
            raise BadInput(f"--run: cannot run {arguments[0]!r}: {error.strerror}") from error
        try:
            self.wait_until(lambda: process.poll() is not None)
        finally:
            if process.poll() is None:
                system.interrupt_program(process)
                _await_end(process)
        return process.returncode

    def _check(self) -> None:
        self._print_lines()
        if self._is_interrupted:
            raise Interrupted
        for part in self._parts.values():
            if (status := part.process.poll()) is not None:
                part.reader.join(1.0)
                self._print_lines()
                raise PartEnded(part.name, status, part.last_line)

    def _print_lines(self) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                name, line = self._lines.get_nowait()
                part = self._parts[name]
                part.last_line = line or part.last_line
                part.is_ready |= "ready: " in line
                with contextlib.suppress(OSError):  # the terminal may have gone
                    note(f"{name:{NAME_WIDTH}} | {line}")


def _await_end(process: subprocess.Popen[bytes]) -> None:
    try:
        process.wait(STOP_S)
    except subprocess.TimeoutExpired:
        system.end_program(process)
