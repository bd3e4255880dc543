"""An analyser's marker or a VNA's trace, through PyVISA's pure-Python back end."""

import contextlib
import logging
import re
import socket
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from irsd.config.radios import ScpiRadio
from irsd.errors import BadInput, lacking
from irsd.model.values import quoted
from irsd.radios.instrument import Instrument, Measured, NoReading
from irsd.radios.scpi_replies import BlockType, interpret, numbers_in

log = logging.getLogger(__name__)

MAX_ERRORS = 50
MAX_BLOCK_BYTES, MAX_LINES = 2**24, 2**16
MOST_BLOCKS = 16  # to tell their type from
GLANCE_S = 0.25  # for what is on its way if it comes at all
_NUMBERS = re.compile(rb"[-+.,\deE\s]{12,}")  # a block may hold text
_DOES_NOT_WAIT = re.compile(r"RIGOL.*RSA", re.IGNORECASE)


class _Timeout(NoReading):
    pass


class Scpi(Instrument):
    def __init__(self, config: ScpiRadio) -> None:
        if doubt := config.doubt_about_resource():
            raise BadInput(f"[[radios]] {doubt}")
        try:
            import pyvisa
            import pyvisa_py  # noqa: F401
        except ImportError as error:
            raise lacking("PyVISA", "radios") from error
        logging.getLogger("pyvisa").setLevel(logging.CRITICAL)  # HiSLIP's tracebacks
        self._config, self._manager = config, pyvisa.ResourceManager("@py")
        self._resource: Any = None
        self._error_query = config.error_query
        self._has_error_queue = False  # until it has shown one
        self._identity: str | None = None if config.reply in ("trace", "db-pairs") else ""
        # A query would otherwise return the sweep before, or a stray line its reply before.
        waits = not config.trigger or any("*OPC?" in each.upper() for each in config.trigger)
        self._trigger = config.trigger + ["*OPC?"] * (not waits)

    def open(self) -> None:
        self._connect()
        if self._config.sweep_s is None and self._config.trigger:
            self._check_that_it_waits()
        try:
            if len(self._errors()) == MAX_ERRORS:  # those of before
                raise NoReading(f"it answers {self._error_query} with errors, and no end of them")
            self._has_error_queue = True
        except NoReading:
            if self._has_error_queue:
                raise
            self._connect()
            self._send("*OPC?")  # so it is there, and only lacks the queue
            log.warning(
                "%s does not answer %s, so its errors go unseen",
                self._config.resource,
                self._error_query,
            )
            self._error_query = ""
        for command in self._config.setup:
            self._send(command)
        self._check("setup")

    def close(self) -> None:
        resource, self._resource = self._resource, None
        with contextlib.suppress(Exception):  # it is absent or broken, most likely
            resource.close()

    def read(self) -> Measured:
        for number in range(1, MOST_BLOCKS + 2):
            if number > MOST_BLOCKS:
                self._block_type.settle()
            self._sweep()
            reply = self._query(self._config.query)
            values, frequencies_hz = (
                numbers_in(reply)
                if isinstance(reply, str)
                else (self._block_type.values(reply), None)
            )
            if values is not None:
                break
        assert values is not None
        return self._with_frequencies(interpret(self._config, values, frequencies_hz))

    def _sweep(self) -> None:
        wait_s = self._config.wait_s
        for command in self._trigger:
            self._send(command)
            if "*OPC?" in command.upper():
                time.sleep(wait_s)
                wait_s = 0
        time.sleep(wait_s)

    def _with_frequencies(self, measured: Measured) -> Measured:
        if (query := self._config.frequency_query) is None or measured.gains is None:
            return measured
        reply, points = self._query(query), len(measured.gains)
        if isinstance(reply, str):
            hz = numbers_in(reply)[0]
        else:  # as doubles, even where the trace is in floats
            order, size = (self._block_type.settled or ">")[0], 4 if len(reply) == 4 * points else 8
            hz = np.frombuffer(reply, f"{order}f{size}", len(reply) // size)
        if len(hz) == 2 < points:
            hz = np.linspace(hz[0], hz[1], points)
        if len(hz) != points or not (min(hz) > 0 and max(hz) < 1e14):
            raise NoReading(f"{query} gave no frequency for each of {points} points, nor both ends")
        return measured._replace(frequencies_hz=np.array(hz, float))

    def _check_that_it_waits(self) -> None:
        if self._identity is None:
            try:
                with self._patience(min(self._config.timeout_s, 4 * GLANCE_S)):
                    self._identity = self._send("*IDN?")
            except _Timeout:
                self._connect()
                self._identity = ""
        if _DOES_NOT_WAIT.search(self._identity):
            raise NoReading(
                f"on {quoted(self._identity)}, *OPC? does not wait for the sweep, so each trace "
                "would be the last pattern's: give sweep_s, the time that a sweep takes"
            )

    def _connect(self) -> None:
        self.close()
        # The form of its replies is found out once for a connection.
        self._block_type, self._ends_blocks = BlockType(self._config), True
        self._line_counts: dict[str, int] = {}
        self._has_read_block = False
        milliseconds = 1000 * self._config.timeout_s
        with self._asking("connecting"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of back ends for other buses
            self._resource = self._manager.open_resource(
                self._config.resource, open_timeout=int(milliseconds)
            )
            self._resource.timeout, self._resource.encoding = milliseconds, "latin-1"
            self._resource.read_termination = self._resource.write_termination = "\n"
            if self._config.baud is not None:
                self._resource.baud_rate = self._config.baud
        session = self._resource.visalib.sessions[self._resource.session]
        if isinstance(connection := getattr(session, "interface", None), socket.socket):
            # Or each query after a command waits 40 ms. PyVISA-py cannot set this itself.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            with contextlib.suppress(Exception):  # a late reply outlives the connection there
                self._resource.clear()

    @contextlib.contextmanager
    def _asking(self, what: str) -> Iterator[None]:
        try:
            yield
        except NoReading:
            raise
        except Exception as error:  # PyVISA-py raises plain Exceptions too
            if "VI_ERROR_TMO" in str(error):
                raise _Timeout(
                    f"{what}: no whole reply within timeout_s = {self._config.timeout_s:g}"
                ) from error
            raise NoReading(f"{what}: {getattr(error, 'strerror', None) or error}") from error

    def _send(self, command: str) -> str:
        with self._asking(command):
            self._resource.write(command)
            reply = (
                str(self._resource.read_raw().decode("latin-1")).strip() if "?" in command else ""
            )
        if command.upper().endswith("*OPC?") and reply.rpartition(";")[2].lstrip("+") != "1":
            raise NoReading(f"it said {quoted(reply)} to {command}, where 1 is expected")
        return reply

    def _errors(self) -> list[str]:
        errors: list[str] = []
        while self._error_query and len(errors) < MAX_ERRORS:
            if re.match(
                r'[+-]?0+\s*(,|$)|"?no error', reply := self._send(self._error_query), re.I
            ):
                break
            errors.append(reply)
        return errors

    def _check(self, what: str) -> None:
        if errors := self._errors():
            raise NoReading(f"after its {what}, its error queue holds {quoted(errors[0])}")

    @contextlib.contextmanager
    def _patience(self, seconds: float) -> Iterator[None]:
        self._resource.timeout = 1000 * seconds
        try:
            yield
        finally:
            self._resource.timeout = 1000 * self._config.timeout_s

    def _query(self, query: str) -> str | bytes:
        """Return a text, or a block's bytes."""
        with self._asking(query):
            self._resource.write(query)
            # Where only a line end marks the end, a block may have none.
            is_bare = re.search("^ASRL|SOCKET$", self._config.resource, re.IGNORECASE)
            start = self._resource.read_bytes(1) if is_bare else self._resource.read_raw()
            reply = self._block(start) if start.startswith(b"#") else self._text(query, start)
        self._check("trigger or query")
        return reply.decode() if isinstance(reply, bytes) and _NUMBERS.fullmatch(reply) else reply

    def _text(self, query: str, start: bytes) -> str:
        """Older VNAs send a line for each point."""
        lines = [start if start.endswith(b"\n") or start[1:] else start + self._resource.read_raw()]
        is_point = self._config.reply not in ("dbm", "watts") and len(lines[0].split(b",")) <= 2
        if query not in self._line_counts:
            while is_point and len(lines) < MAX_LINES and (line := self._glance()):
                lines.append(line)
            self._line_counts[query] = len(lines)
        lines += [self._resource.read_raw() for _ in range(self._line_counts[query] - len(lines))]
        return b"".join(lines).decode("latin-1")

    def _block(self, start: bytes) -> bytes:
        """IEEE 488.2: #, a count of digits, the length. A line end inside it stops a plain read."""

        def read_to(end: int) -> bytes:
            nonlocal start
            start += self._resource.read_bytes(end - len(start)) if len(start) < end else b""
            return start[:end]

        first = 2 + int(start[1:2]) if read_to(2)[1:].isdigit() else 2
        if not (length := read_to(first)[2:]).isdigit() or int(length) > MAX_BLOCK_BYTES:
            raise NoReading(f"{quoted(start[:12])} does not start a block of a stated, sane length")
        block = read_to(end := first + int(length))[first:]
        if len(start) == end and self._ends_blocks:
            ending = self._resource.read_raw() if self._has_read_block else self._glance()
            self._ends_blocks = bool(ending)
        self._has_read_block = True
        return block

    def _glance(self) -> bytes:
        """Return a line, or nothing. Asking for what is not there is an error on some buses."""
        try:
            with self._asking("reading on"), self._patience(GLANCE_S):
                return bytes(self._resource.read_raw())
        except _Timeout:
            errors = [error for error in self._errors() if not error.startswith("-420")]
            if errors:
                raise NoReading(f"its error queue holds {quoted(errors[0])}") from None
            return b""
