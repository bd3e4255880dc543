"""A measured link in Mahimahi's format.

Each line of the file is a time in whole milliseconds, at which the link can deliver one packet. A
time stands several times for several packets. After the last, the trace starts again.
"""

import bisect
import re
from pathlib import Path
from typing import Self

from irsd.errors import BadInput
from irsd.files.common.text import read_text
from irsd.model.values import quoted

PACKET_BITS = 8 * 1500
# A first time beyond an hour is a date, or is not in milliseconds.
LATEST_START_MS = 3_600_000


class DeliveryTrace:
    """The times at which packets can be delivered, in ascending order."""

    def __init__(self, times_ms: list[int]) -> None:
        self._times_ms = times_ms

    @classmethod
    def of_file(cls, path: Path) -> Self:
        """Read a trace, or raise BadInput."""
        times_ms: list[int] = []
        for number, line in enumerate(read_text(path).splitlines(), 1):
            text = line.strip()
            if not text:
                continue
            if not re.fullmatch(r"[0-9]{1,15}", text):
                raise BadInput(
                    f"{path}, line {number}: {quoted(text)} is no time in whole milliseconds. "
                    "A trace in Mahimahi's format has one such number on each line"
                )
            if times_ms and int(text) < times_ms[-1]:
                raise BadInput(
                    f"{path}, line {number}: the time goes back, from {times_ms[-1]} to {text}"
                )
            times_ms.append(int(text))
        if not times_ms or times_ms[-1] == 0:
            raise BadInput(f"{path} has no time after 0 ms, so it is no trace")
        if times_ms[0] > LATEST_START_MS:
            raise BadInput(f"{path} begins at {times_ms[0]} ms. Count its times from 0")
        return cls(times_ms)

    def bits_until(self, time_s: float) -> int:
        """Return what the link could deliver from its start up to that time."""
        repeats, rest_ms = divmod(1000 * time_s, self._times_ms[-1])
        packets = int(repeats) * len(self._times_ms) + bisect.bisect(self._times_ms, rest_ms)
        return PACKET_BITS * packets
