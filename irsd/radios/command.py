"""A program that prints a power, such as `iw`."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile

from irsd.config.radios import CommandRadio
from irsd.model.values import quoted
from irsd.radios.instrument import Instrument, Measured, NoReading, as_dbm

MAX_OUTPUT_BYTES = 2**20


class Program(Instrument):
    def __init__(self, config: CommandRadio) -> None:
        self._config = config

    def open(self) -> None:
        pass

    def close(self) -> None:
        pass

    def read(self) -> Measured:
        config = self._config
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
            try:
                process = subprocess.Popen(
                    config.run,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=errors,
                    start_new_session=True,
                )
            except OSError as error:
                raise NoReading(f"cannot run it: {error.strerror}") from error
            try:
                status = process.wait(config.timeout_s)
            except subprocess.TimeoutExpired:
                raise NoReading(f"it did not end within timeout_s = {config.timeout_s:g}") from None
            finally:
                if process.returncode is None:
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
            said, complaint = (
                os.pread(f.fileno(), MAX_OUTPUT_BYTES, 0).decode(errors="replace")
                for f in (out, errors)
            )
        if status != 0:
            raise NoReading(f"it ended with status {status}: {quoted(complaint.strip())}")
        if (found := re.search(config.match, said, re.MULTILINE)) is None or found[1] is None:
            raise NoReading(f"match finds nothing in what it printed: {quoted(said.strip())}")
        return Measured(as_dbm(found[1]))
