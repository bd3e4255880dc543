"""Runs a user's program: from a list of arguments, with no shell, and with a time limit."""

import subprocess
import tempfile
from collections.abc import Sequence
from typing import IO

from irsd import system

# What a program prints beyond this is not read.
MAX_OUTPUT_BYTES = 2**20


class ProgramFailed(OSError):
    """A program did not start, did not end in time, or ended with an error. The text says which."""


def run_program(arguments: Sequence[str], timeout_s: float) -> str:
    """Run a program to its end and return what it printed, or raise ProgramFailed."""
    # Files, since a child that it leaves behind would keep a pipe open.
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        status = _exit_status(arguments, stdout, stderr, timeout_s)
        output = _text_in(stdout)
        error_output = _text_in(stderr)
    if status == 0:
        return output.replace("\r\n", "\n")

    cause = f"it ended with status {status}"
    last_line = (error_output.strip() or output.strip()).rpartition("\n")[2]
    if last_line:
        cause += f": {last_line[:200]!a}"
    raise ProgramFailed(cause)


def _exit_status(
    arguments: Sequence[str], stdout: IO[bytes], stderr: IO[bytes], timeout_s: float
) -> int:
    """Start a program and wait for it. However the wait ends, the program is not left running."""
    process = None
    try:
        with system.signals_deferred():  # or Ctrl-C could leave it running, unknown to us
            process = system.start_program(list(arguments), stdout, stderr)
        return process.wait(timeout_s)
    except (OSError, ValueError) as error:
        raise ProgramFailed(f"cannot run it: {getattr(error, 'strerror', error)}") from error
    except subprocess.TimeoutExpired:
        raise ProgramFailed(f"it did not end within {timeout_s:g} s") from None
    finally:
        if process is not None and process.returncode is None:
            system.end_program(process)


def _text_in(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read(MAX_OUTPUT_BYTES).decode(errors="replace")
