"""The loop of `irsd radio`: answers probes, for a daemon and instruments that may come and go."""

import contextlib
import logging
import math
import time
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from irsd.client import Client
from irsd.config.loading import RadioSide
from irsd.config.radios import check_radios, patience_s
from irsd.errors import BadInput
from irsd.model.trace import Traced
from irsd.model.values import Floats, Ints
from irsd.radios.instrument import Missing, NoReading
from irsd.radios.rack import Receiver, read_all
from irsd.throttle import Throttle
from irsd.wire.messages import DecisionMessage, Refusal

log = logging.getLogger(__name__)

# The pause before the daemon or an instrument that has failed is tried again.
RETRY_S = 0.3
# The pause between readings outside of rounds, where any are needed.
IDLE_READING_EVERY_S = 1.0


def serve(config: RadioSide, rack: Sequence[Receiver], client: Client) -> NoReturn:
    """Answer the daemon's probes with the rack's readings, for ever.

    It subscribes to probes only while its instruments work, so the daemon knows when to sound.
    """
    warnings = Throttle(log, "failed readings", burst=10, window_s=60)
    last_trouble = None
    while True:
        try:
            mode = _check_ready(config, rack, client)
            log.info("answering probes with %s", ", ".join(receiver.name for receiver in rack))
            last_trouble = None
            _answer_probes(config, rack, client, mode, warnings)
        except (NoReading, TimeoutError) as error:
            if str(error) != last_trouble:
                warnings.warn(f"waiting: {error}")
            last_trouble = str(error)
            time.sleep(RETRY_S)


def _check_ready(config: RadioSide, rack: Sequence[Receiver], client: Client) -> str:
    """Return the daemon's sounding mode, once the instruments work, even if they hear no phone."""
    status = client.status()
    if status["sounding"] is None:
        raise BadInput("the daemon has no [sounding] in its config, so it sends no probes")
    mode = status["sounding"]["mode"]
    check_radios(config.radios, mode, len(config.devices))
    read_all(rack, mode, np.array(status["states"]))
    return mode


def _answer_probes(
    config: RadioSide, rack: Sequence[Receiver], client: Client, mode: str, warnings: Throttle
) -> None:
    """Answer until the daemon is cut off: one that has restarted may have another mode."""
    daemon_waits_s = patience_s(config.sounding.get("timeout_s", 1.0), config.radios)
    reader = _RackReader(rack, mode, daemon_waits_s, warnings)
    round_ends = client.follow_rounds(
        reader.measure, reading_every_s=_idle_reading_every_s(config), until=client.was_cut_off
    )
    with contextlib.closing(round_ends):
        for message in round_ends:
            _log_end_of_round(message, warnings)


def _idle_reading_every_s(config: RadioSide) -> float:
    """Return how often to read between rounds.

    Only a reading shows drift, or that a device has gone or has come back under another RNTI.
    """
    if "drift_db" in config.sounding:
        return IDLE_READING_EVERY_S
    for radio in config.radios:
        if radio.kind != "stream" or not radio.is_passive:
            continue
        if len(config.radios) > 1 or radio.follow_new_rnti:
            return IDLE_READING_EVERY_S
    return math.inf


def _log_end_of_round(message: DecisionMessage | Refusal, warnings: Throttle) -> None:
    if message["type"] != "decision":
        warnings.warn(message["reason"])
    elif "measured_dbm" in message:
        powers_dbm = [round(dbm, 1) for dbm in message["measured_dbm"]["after"]]
        log.info("round %d ended at %s dBm", message["round"], powers_dbm)


class _RackReader:
    """Reads the rack for each probe, and warns of devices that go missing and of slow readings."""

    def __init__(
        self, rack: Sequence[Receiver], mode: str, daemon_waits_s: float, warnings: Throttle
    ) -> None:
        self._rack = rack
        self._mode = mode
        self._daemon_waits_s = daemon_waits_s
        self._warnings = warnings
        self._missing: set[Missing] = set()  # at the last reading

    def measure(self, states: Ints) -> Floats | Traced:
        began = time.monotonic()
        try:
            reading = read_all(self._rack, self._mode, states)
        except NoReading as error:  # one slip is not worth leaving for
            self._warnings.warn(f"{error}. Trying again")
            return read_all(self._rack, self._mode, states)

        missing = {receiver.missing for receiver in self._rack if receiver.missing is not None}
        newly_missing = missing - self._missing
        self._missing = missing
        for absence in newly_missing:
            self._warnings.warn(str(absence))

        # The reading in which a device goes missing has waited for it, so that one is slow anyway.
        took_s = time.monotonic() - began
        if took_s <= self._daemon_waits_s or newly_missing:
            return reading
        silent = max(self._rack, key=lambda receiver: receiver.missed_reports)
        if silent.missed_reports > 1:
            self._warnings.warn(
                f"{silent.name}: {silent.missed_reports} reports in a row had no level for the "
                "phone. It was too weak under that pattern, or it sends too seldom"
            )
        else:
            self._warnings.warn(
                f"a reading took {took_s:.1f} s: raise timeout_s in [sounding] above that"
            )
        return reading
