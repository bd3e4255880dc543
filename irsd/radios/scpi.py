"""The `scpi` radio: triggers a sweep of an analyser or a VNA, and reads its marker or its trace."""

import logging
import re
import time

import numpy as np

from irsd.config.radios import ScpiRadio
from irsd.errors import BadInput
from irsd.model.values import Floats, quoted
from irsd.radios.instrument import Instrument, Measurement, NoReading
from irsd.radios.scpi_replies import BlockType, Numbers, interpret, numbers_in
from irsd.radios.visa import GLANCE_S, MAX_ERRORS, Timeout, VisaSession

log = logging.getLogger(__name__)

# A binary reply does not say its floats' size or byte order. So many replies may be read to tell.
MOST_BLOCKS = 16
# Short, since some instruments never answer *IDN?.
IDENTITY_TIMEOUT_S = 4 * GLANCE_S
# The identities of VNAs that answer *OPC? before their sweep has ended.
_DOES_NOT_WAIT = re.compile(r"RIGOL.*RSA", re.IGNORECASE)


class Scpi(Instrument):
    """An instrument that speaks SCPI. *OPC? is SCPI's query that answers once a sweep is done."""

    def __init__(self, config: ScpiRadio) -> None:
        if doubt := config.resource_problem():
            raise BadInput(f"[[radios]] {doubt}")
        self._config = config
        self._session = VisaSession(config)
        self._has_error_queue = False  # until it has shown one
        self._identity = ""  # its answer to *IDN?, if it has given one
        # Only a VNA gives complex traces, and only a VNA is known not to wait for its sweep.
        self._must_ask_identity = config.reply in ("trace", "db-pairs")

        self._trigger = list(config.trigger)
        if self._trigger and not any(map(_waits_for_sweep, self._trigger)):
            # Without this wait, the query would return the previous sweep.
            self._trigger.append("*OPC?")

    def open(self) -> None:
        self._connect()
        if self._config.sweep_s is None and self._config.trigger:
            self._check_that_it_waits()
        self._clear_old_errors()
        for command in self._config.setup:
            self._session.send(command)
        self._session.check_errors(after="setup")

    def close(self) -> None:
        self._session.close()

    def read(self) -> Measurement:
        measurement = interpret(self._config, self._read_numbers())
        query = self._config.frequency_query
        if query is None or measurement.gains is None:
            return measurement
        frequencies_hz = self._read_frequencies_hz(query, len(measurement.gains))
        return measurement._replace(frequencies_hz=frequencies_hz)

    def _connect(self) -> None:
        self._block_type = BlockType(self._config)  # it is found out once for a connection
        self._session.connect()

    def _check_that_it_waits(self) -> None:
        if self._must_ask_identity:
            try:
                with self._session.timeout(min(self._config.timeout_s, IDENTITY_TIMEOUT_S)):
                    self._identity = self._session.send("*IDN?")
            except Timeout:
                self._connect()
            self._must_ask_identity = False
        if _DOES_NOT_WAIT.search(self._identity):
            raise NoReading(
                f"on {quoted(self._identity)}, *OPC? does not wait for the sweep, so each trace "
                "would be the last pattern's: give sweep_s, the time that a sweep takes"
            )

    def _clear_old_errors(self) -> None:
        """Empty the error queue. If the instrument turns out to have none, do without."""
        session = self._session
        try:
            if len(session.take_errors()) == MAX_ERRORS:
                raise NoReading(f"it answers {session.error_query} with errors, and no end of them")
            self._has_error_queue = True
        except NoReading:
            if self._has_error_queue:
                raise
            self._connect()
            session.send("*OPC?")  # raises if the instrument is dead, and not just without a queue
            log.warning(
                "%s does not answer %s, so its errors go unseen",
                self._config.resource,
                session.error_query,
            )
            session.error_query = ""

    def _read_numbers(self) -> Numbers:
        """Sweep and query. Repeat that while a binary reply's format is still in doubt."""
        blocks = 0
        while True:
            if blocks == MOST_BLOCKS:
                self._block_type.settle()  # takes the one format that is left, or raises
            self._sweep()
            reply = self._session.query(self._config.query)
            if isinstance(reply, str):
                return numbers_in(reply)
            values = self._block_type.values(reply)
            if values is not None:
                return Numbers(values)
            blocks += 1

    def _sweep(self) -> None:
        """Trigger a sweep and wait for it. Also sleep once: after the first *OPC?, or last."""
        wait_s = self._config.wait_s
        for command in self._trigger:
            self._session.send(command)
            if _waits_for_sweep(command):
                time.sleep(wait_s)
                wait_s = 0
        time.sleep(wait_s)

    def _read_frequencies_hz(self, query: str, points: int) -> Floats:
        """Return each point's frequency, from a reply that has them all, or both ends."""
        reply = self._session.query(query)
        if isinstance(reply, str):
            frequencies_hz = numbers_in(reply).values
        else:
            # They may be doubles even where the trace is in floats.
            size = 4 if len(reply) == 4 * points else 8
            byte_order = (self._block_type.dtype or ">")[0]
            frequencies_hz = np.frombuffer(reply, f"{byte_order}f{size}", len(reply) // size)

        if len(frequencies_hz) == 2 and points > 2:
            frequencies_hz = np.linspace(frequencies_hz[0], frequencies_hz[1], points)
        is_complete = len(frequencies_hz) == points
        if not (is_complete and min(frequencies_hz) > 0 and max(frequencies_hz) < 1e14):
            raise NoReading(f"{query} gave no frequency for each of {points} points, nor both ends")
        return np.array(frequencies_hz, float)


def _waits_for_sweep(command: str) -> bool:
    return "*OPC?" in command.upper()
