"""A program that prints a power, such as `iw`."""

import bisect
import re
import time

from irsd.config.radios import CommandRadio
from irsd.programs import ProgramFailed, run_program
from irsd.radios.instrument import Instrument, Measured, NoReading, as_dbm, with_fields

AGAIN_S = 0.01
_STATION = re.compile(r"(?mi)^Station (?:[0-9a-f]{2}:){5}[0-9a-f]{2}")


class Program(Instrument):
    def __init__(self, config: CommandRadio) -> None:
        self._config = config

    def open(self) -> None:
        pass

    def close(self) -> None:
        pass

    def read(self) -> Measured:
        config = self._config
        deadline, said = time.monotonic() + config.timeout_s, self._run()
        if (before := self._count(said)) is None and config.counter:
            raise NoReading(f"counter finds nothing in {with_fields(said.strip())}")
        while before is not None and self._count(said) == before:
            if time.monotonic() > deadline:
                raise NoReading(
                    f"no frame came within timeout_s = {config.timeout_s:g}, so its level is that "
                    "of an old one. Keep traffic going, as with `ping -i 0.02`"
                )
            time.sleep(AGAIN_S)
            said = self._run()
        if (found := re.search(config.match, said, re.MULTILINE)) is None or found[1] is None:
            raise NoReading(f"match finds nothing in what it printed: {with_fields(said.strip())}")
        return Measured(as_dbm(found[1]))

    def _count(self, said: str) -> tuple[str, ...] | None:
        found = re.search(self._config.frame_counter, said, re.MULTILINE)
        return found.groups() if found and self._config.frame_counter else None

    def _run(self) -> str:
        try:
            said = run_program(self._config.run, self._config.timeout_s)
        except ProgramFailed as error:
            raise NoReading(str(error)) from error
        return self._of_one_station(said)

    def _of_one_station(self, said: str) -> str:
        """`iw` lists each station with a level and a counter of its own."""
        starts = [found.start() for found in _STATION.finditer(said)]
        matches = re.finditer(self._config.match, said, re.MULTILINE)
        blocks = {bisect.bisect(starts, found.start(1)) for found in matches} - {0}
        if len(starts) < 2 or not blocks:
            return said
        own = [said[starts[n - 1] : [*starts, None][n]] for n in sorted(blocks)]
        if len(own) > 1:
            names = [block.split()[1] for block in own[:8]]
            raise NoReading(
                f"it lists several stations ({', '.join(names)}): choose one, with "
                f'"station", "get", "{names[0]}" in place of "station", "dump"'
            )
        return own[0] if re.search(self._config.match, own[0], re.MULTILINE) else said
