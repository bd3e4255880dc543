"""The `command` radio: runs a program that prints a power, such as `iw`."""

import bisect
import re
import time

from irsd.config.radios import CommandRadio
from irsd.programs import ProgramFailed, run_program
from irsd.radios.instrument import (
    Instrument,
    Measurement,
    NoReading,
    as_dbm,
    excerpt_with_numbers,
)

# The pause between two runs, while a new frame is waited for.
RERUN_AFTER_S = 0.01
# In `iw station dump`, each station's block begins with such a line.
_STATION_HEADING = re.compile(r"(?mi)^Station (?:[0-9a-f]{2}:){5}[0-9a-f]{2}")
# `iw` also prints old levels of acknowledgements, which a `match` for "signal:" would find.
_ACK_SIGNAL = re.compile(r"(?m)^\s*(?:last|avg) ack signal:.*$")


class Program(Instrument):
    """Runs the program for each reading, and finds the level in its output with `match`."""

    def __init__(self, config: CommandRadio) -> None:
        self._config = config

    def open(self) -> None:
        """Do nothing: there is no connection."""

    def close(self) -> None:
        """Do nothing: there is no connection."""

    def read(self) -> Measurement:
        output = self._output_after_new_frame()
        level = re.search(self._config.match, output, re.MULTILINE)
        if level is None or level[1] is None:
            printed = excerpt_with_numbers(output.strip())
            raise NoReading(f"match finds nothing in what it printed: {printed}")
        return Measurement(as_dbm(level[1]))

    def _output_after_new_frame(self) -> str:
        """Run the program until its count of frames changes, or once if it shows no count."""
        timeout_s = self._config.timeout_s
        deadline = time.monotonic() + timeout_s
        output = self._run()
        first_count = self._frame_count(output)
        if first_count is None:
            if self._config.counter:
                raise NoReading(f"counter finds nothing in {excerpt_with_numbers(output.strip())}")
            return output

        while self._frame_count(output) == first_count:
            if time.monotonic() > deadline:
                raise NoReading(
                    f"no frame came within timeout_s = {timeout_s:g}, so its level is that "
                    "of an old one. Keep traffic going, as with `ping -i 0.02`"
                )
            time.sleep(RERUN_AFTER_S)
            output = self._run()
        return output

    def _frame_count(self, output: str) -> tuple[str, ...] | None:
        if not self._config.frame_counter:
            return None
        count = re.search(self._config.frame_counter, output, re.MULTILINE)
        return None if count is None else count.groups()

    def _run(self) -> str:
        try:
            output = run_program(self._config.run, self._config.timeout_s)
        except ProgramFailed as error:
            raise NoReading(str(error)) from error
        if not re.search(r"\back\b", self._config.match):
            output = _ACK_SIGNAL.sub("", output)
        return _block_of_one_station(output, self._config.match)


def _block_of_one_station(output: str, level_pattern: str) -> str:
    """Cut a list of stations down to the one whose level the pattern finds.

    `iw` gives each station a level and a frame count, and the two must be the same station's.
    """
    starts = [heading.start() for heading in _STATION_HEADING.finditer(output)]
    if len(starts) < 2:
        return output
    ends = [*starts[1:], len(output)]

    levels = re.finditer(level_pattern, output, re.MULTILINE)
    indices = {bisect.bisect(starts, level.start(1)) - 1 for level in levels}
    indices.discard(-1)  # a level before the first station
    blocks = [output[starts[index] : ends[index]] for index in sorted(indices)]
    if len(blocks) > 1:
        addresses = [block.split()[1] for block in blocks[:8]]
        raise NoReading(
            f"it lists several stations ({', '.join(addresses)}): choose one, with "
            f'"station", "get", "{addresses[0]}" in place of "station", "dump"'
        )
    if blocks and re.search(level_pattern, blocks[0], re.MULTILINE):
        return blocks[0]
    return output
