"""Sends SCPI commands and reads whole replies, through PyVISA's pure-Python back end."""

import contextlib
import logging
import re
import socket
import warnings
from collections.abc import Iterator
from typing import Any

from irsd.config.radios import ScpiRadio
from irsd.errors import missing_extra
from irsd.model.values import quoted
from irsd.radios.instrument import NoReading, cause_of

# At most this many errors are taken from the instrument's queue at once.
MAX_ERRORS = 50
# The longest binary block that is read.
MAX_BLOCK_BYTES = 2**24
# The most lines that a reply in text may have.
MAX_LINES = 2**16
# The wait for something that is on its way already, if it comes at all.
GLANCE_S = 0.25

# A block may hold numbers in text.
_NUMBERS_IN_TEXT = re.compile(rb"[-+.,\deE\s]{12,}")
_NO_ERROR = re.compile(r'[+-]?0+\s*(,|$)|"?no error', re.IGNORECASE)
# On a serial port or a raw socket, only a line end marks the end of a reply.
_BARE_RESOURCE = re.compile("^ASRL|SOCKET$", re.IGNORECASE)


class Timeout(NoReading):
    """No whole reply came in time."""


class VisaSession:
    """The connection to one SCPI instrument. Whatever fails raises NoReading."""

    def __init__(self, config: ScpiRadio) -> None:
        try:
            import pyvisa
            import pyvisa_py  # noqa: F401
        except ImportError as error:
            raise missing_extra("PyVISA", "radios") from error
        logging.getLogger("pyvisa").setLevel(logging.CRITICAL)  # HiSLIP's tracebacks
        self.error_query = config.error_query  # empty if the instrument has no error queue

        self._config = config
        self._manager = pyvisa.ResourceManager("@py")
        self._resource: Any = None

    def connect(self) -> None:
        """Connect anew, and forget what was learnt about the form of its replies."""
        self.close()
        self._line_counts: dict[str, int] = {}  # of the reply to each query
        self._has_read_block = False
        self._blocks_have_line_end = True

        timeout_ms = 1000 * self._config.timeout_s
        with self._explaining("connecting"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of back ends for other buses
            self._resource = self._manager.open_resource(
                self._config.resource, open_timeout=int(timeout_ms)
            )
            self._resource.timeout = timeout_ms
            self._resource.encoding = "latin-1"
            self._resource.read_termination = "\n"
            self._resource.write_termination = "\n"
            if self._config.baud is not None:
                self._resource.baud_rate = self._config.baud

        back_end = self._resource.visalib.sessions[self._resource.session]
        connection = getattr(back_end, "interface", None)
        if isinstance(connection, socket.socket):
            # Or each query after a command waits 40 ms. PyVISA-py cannot set this itself.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            with contextlib.suppress(Exception):  # a late reply outlives the connection there
                self._resource.clear()

    def close(self) -> None:
        """Close the connection, if there is one."""
        resource = self._resource
        self._resource = None
        with contextlib.suppress(Exception):  # it is absent or broken, most likely
            resource.close()

    @contextlib.contextmanager
    def timeout(self, seconds: float) -> Iterator[None]:
        """Wait this long for each reply within the block, and not the config's `timeout_s`."""
        self._resource.timeout = 1000 * seconds
        try:
            yield
        finally:
            self._resource.timeout = 1000 * self._config.timeout_s

    def send(self, command: str) -> str:
        """Send a command. Return its reply of one line, or an empty text if it asks nothing."""
        with self._explaining(command):
            self._resource.write(command)
            if "?" not in command:
                return ""
            reply: str = self._resource.read_raw().decode("latin-1").strip()
        last_answer = reply.rpartition(";")[2]
        if command.upper().endswith("*OPC?") and last_answer.lstrip("+") != "1":
            raise NoReading(f"it said {quoted(reply)} to {command}, where 1 is expected")
        return reply

    def query(self, query: str) -> str | bytes:
        """Ask for data. Return them as text, or as the bytes of a binary block."""
        reply: str | bytes
        with self._explaining(query):
            self._resource.write(query)
            if _BARE_RESOURCE.search(self._config.resource):
                start = self._resource.read_bytes(1)  # a block may have no line end to read up to
            else:
                start = self._resource.read_raw()
            if start.startswith(b"#"):
                reply = self._read_block(start)
            else:
                reply = self._read_text(query, start)
        self.check_errors(after="trigger or query")
        if isinstance(reply, bytes) and _NUMBERS_IN_TEXT.fullmatch(reply):
            return reply.decode()
        return reply

    def take_errors(self) -> list[str]:
        """Empty the instrument's error queue, and return what it held."""
        errors: list[str] = []
        while self.error_query and len(errors) < MAX_ERRORS:
            reply = self.send(self.error_query)
            if _NO_ERROR.match(reply):
                break
            errors.append(reply)
        return errors

    def check_errors(self, after: str) -> None:
        """Raise NoReading if the error queue holds anything. `after` names the last step."""
        if errors := self.take_errors():
            raise NoReading(f"after its {after}, its error queue holds {quoted(errors[0])}")

    @contextlib.contextmanager
    def _explaining(self, step: str) -> Iterator[None]:
        """Turn any error of PyVISA into a NoReading that names the step."""
        try:
            yield
        except NoReading:
            raise
        except Exception as error:  # PyVISA-py raises plain Exceptions too
            if "VI_ERROR_TMO" in str(error):
                raise Timeout(
                    f"{step}: no whole reply within timeout_s = {self._config.timeout_s:g}"
                ) from error
            raise NoReading(f"{step}: {cause_of(error)}") from error

    def _read_text(self, query: str, start: bytes) -> str:
        """Read the rest of a reply in text.

        Older VNAs send a line for each point. The first reply to a query shows how many there are.
        """
        first_line = start
        if len(start) <= 1 and start != b"\n":
            first_line += self._resource.read_raw()
        lines = [first_line]

        if query not in self._line_counts:
            expects_trace = self._config.reply not in ("dbm", "watts")
            is_one_point = first_line.count(b",") <= 1
            if expects_trace and is_one_point:
                while len(lines) < MAX_LINES and (line := self._read_line_if_any()):
                    lines.append(line)
            self._line_counts[query] = len(lines)
        while len(lines) < self._line_counts[query]:
            lines.append(self._resource.read_raw())
        return b"".join(lines).decode("latin-1")

    def _read_block(self, start: bytes) -> bytes:
        """Read the rest of an IEEE 488.2 block, and return its data.

        A block is "#", one digit n, the data's length in n digits, and the data. It is read by
        that length, since a line end among the data would stop a plain read.
        """
        received = self._read_up_to(start, 2)
        digit = received[1:2]
        data_start = 2 + int(digit) if digit.isdigit() else 2
        received = self._read_up_to(received, data_start)
        length = received[2:data_start]
        if not length.isdigit() or int(length) > MAX_BLOCK_BYTES:
            raise NoReading(
                f"{quoted(received[:12])} does not start a block of a stated, sane length"
            )

        data_end = data_start + int(length)
        received = self._read_up_to(received, data_end)
        if len(received) == data_end and self._blocks_have_line_end:
            # The first block shows whether a line end follows.
            ending = self._resource.read_raw() if self._has_read_block else self._read_line_if_any()
            self._blocks_have_line_end = bool(ending)
        self._has_read_block = True
        return received[data_start:data_end]

    def _read_up_to(self, received: bytes, length: int) -> bytes:
        """Return what was received, with as many more bytes as it lacks of that length."""
        if len(received) < length:
            received += self._resource.read_bytes(length - len(received))
        return received

    def _read_line_if_any(self) -> bytes:
        """Return a line that is on its way, or no bytes."""
        try:
            with self._explaining("reading on"), self.timeout(GLANCE_S):
                return bytes(self._resource.read_raw())
        except Timeout:
            # On some buses, asking for what is not there is itself an error: number -420.
            errors = [error for error in self.take_errors() if not error.startswith("-420")]
            if errors:
                raise NoReading(f"its error queue holds {quoted(errors[0])}") from None
            return b""
