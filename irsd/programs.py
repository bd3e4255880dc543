"""Running a user's program: with a list of arguments, never a shell, and never for ever."""

import subprocess
import tempfile
from collections.abc import Sequence

from irsd import system

MAX_OUTPUT_BYTES = 2**20


class ProgramFailed(OSError):
    """The text says how."""


def run_program(arguments: Sequence[str], timeout_s: float) -> str:
    """Return what it printed."""
    # Files, since a child that it leaves behind would keep a pipe open.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        process = None
        try:
            with system.signals_deferred():  # or Ctrl-C could leave it running, unknown to us
                process = system.start_program(list(arguments), out, errors)
            status = process.wait(timeout_s)
        except (OSError, ValueError) as error:
            raise ProgramFailed(f"cannot run it: {getattr(error, 'strerror', error)}") from error
        except subprocess.TimeoutExpired:
            raise ProgramFailed(f"it did not end within {timeout_s:g} s") from None
        finally:
            if process is not None and process.returncode is None:
                system.end_program(process)
        out.seek(0)
        errors.seek(0)
        said, complaint = (f.read(MAX_OUTPUT_BYTES).decode(errors="replace") for f in (out, errors))
    if status != 0:
        last = (complaint.strip() or said.strip()).rpartition("\n")[2]
        raise ProgramFailed(f"it ended with status {status}" + f": {last[:200]!a}" * bool(last))
    return said.replace("\r\n", "\n")
