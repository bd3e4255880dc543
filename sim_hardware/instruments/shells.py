"""A Quectel modem, a tinySA and a NanoVNA on a serial line, from their manuals."""

import contextlib
import itertools
import re
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from irsd.model.values import Complexes
from sim_hardware.boards.cables import open_cable
from sim_hardware.instruments.stacks import Level, running

# The reply to one command, after its echo.
Shell = Callable[[str], str]

POLL_S = 0.02  # the longest wait for bytes, before the thread looks whether it should end
SWEEP_S = 0.002  # how long a scan takes
NO_READING = -32768  # what the modem gives in place of a level
SILENT = ("", "pause", "resume", "ultra on", "trace dBm")  # commands with no reply
NO_READING_EVERY = 11  # replies


@contextlib.contextmanager
def serving(port: str, shell: Shell) -> Iterator[None]:
    """Run a shell behind a serial port. Only a carriage return ends a command."""

    def run(over: threading.Event) -> None:
        pending = b""
        while not over.is_set():
            *commands, pending = (pending[-256:] + cable.read(POLL_S)).split(b"\r")
            for command in commands:
                cable.write(command.strip() + b"\r\n")
                cable.write(shell(command.decode("latin-1").strip()).encode())

    with contextlib.closing(open_cable(port, lambda: None)) as cable, running(run):
        yield


def quectel(level: Level, period_s: float) -> Shell:
    """Return a Quectel modem's shell, which answers AT+QRSRP.

    It is on LTE as well, and its level is a mean that reaches back one or two periods.
    """
    numbers = itertools.count(1)

    def reply(command: str) -> str:
        if command.upper() != "AT+QRSRP":
            return "OK\r\n" if command.upper() in ("AT", "ATE1") else "ERROR\r\n"
        over_s = period_s + time.monotonic() % period_s if period_s else 0.0
        has_reading = next(numbers) % NO_READING_EVERY != 0
        dbm = round(level(over_s)) if has_reading else NO_READING
        return f"+QRSRP: -91,-88,-140,-140,LTE\r\n+QRSRP: {dbm},-97,-140,-140,NR5G\r\n\r\nOK\r\n"

    return reply


def scanner(level: Level, gains: Callable[[], Complexes], unit_db: float = 0.0) -> Shell:
    """Return the shell of a tinySA and a NanoVNA, which answers `scan START STOP POINTS MASK`.

    Bit 1 of the mask prints the frequency, 2 a tinySA's level, and 4 a NanoVNA's S21. The screen's
    unit is `unit_db` above dBm, until it is set.
    """

    def reply(command: str) -> str:
        nonlocal unit_db
        if command == "trace dBm":
            unit_db = 0.0
        scan = re.fullmatch(r"scan (\d+) (\d+) (\d{1,3}) (\d)", command)
        if scan is None:
            return ("" if command in SILENT else f"{command}?\r\n") + "ch> "
        start, stop, points, mask = map(int, scan.groups())
        gain = gains().mean()
        lines = []
        for hz in np.linspace(start, stop, points):
            line = ""
            if mask & 1:
                line += f"{hz % 2**32:.0f} "
            if mask & 2:
                line += f"{level(0) + unit_db:e} 0.000000000 "
            if mask & 4:
                line += f"{gain.real:.9f} {gain.imag:.9f} "
            lines.append(line + "\r\n")
        time.sleep(SWEEP_S)
        return "".join(lines) + "ch> "

    return reply
