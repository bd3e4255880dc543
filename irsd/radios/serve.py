"""`irsd radio`: answer probes, for a daemon and instruments that may each come and go."""

import contextlib
import logging
import math
import time
from collections.abc import Sequence
from typing import NoReturn

from irsd.client import Client
from irsd.config.loading import RadioSide
from irsd.config.radios import check_radios, patience_s
from irsd.errors import BadInput
from irsd.model.trace import Traced
from irsd.model.values import Floats, Ints
from irsd.radios.instrument import Missing, NoReading
from irsd.radios.rack import Receiver, read_all
from irsd.throttle import Throttle
from irsd.wire.outbound import DECISION

log = logging.getLogger(__name__)

RETRY_S = 0.3
DRIFT_EVERY_S = 1.0


def serve(config: RadioSide, rack: Sequence[Receiver], client: Client) -> NoReturn:
    """It listens for probes only while its instruments work, so the daemon knows when to sound."""
    complaints, trouble = Throttle(log, "failed readings", burst=10, window_s=60), None
    while True:
        try:
            status = client.status()
            if status["sounding"] is None:
                raise BadInput("the daemon has no [sounding] in its config, so it sends no probes")
            mode = status["sounding"]["mode"]
            check_radios(config.radios, mode, len(config.devices))
            read_all(rack, mode, len(status["states"]))
            log.info("answering probes with %s", ", ".join(receiver.name for receiver in rack))
            trouble = None
            _answer(config, rack, client, mode, complaints)
        except (NoReading, TimeoutError) as error:
            if trouble != (trouble := str(error)):
                complaints.warn(f"waiting: {error}")
            time.sleep(RETRY_S)


def _answer(
    config: RadioSide, rack: Sequence[Receiver], client: Client, mode: str, complaints: Throttle
) -> None:
    most_s = patience_s(config.sounding.get("timeout_s", 1.0), config.radios)
    told: set[Missing] = set()

    def measure(states: Ints) -> Floats | Traced:
        began = time.monotonic()
        try:
            values = read_all(rack, mode, len(states))
        except NoReading as error:  # one slip is not worth leaving for
            complaints.warn(f"{error}. Trying again")
            return read_all(rack, mode, len(states))
        gone, before = {receiver.missing for receiver in rack if receiver.missing}, set(told)
        told.clear()
        told.update(gone)
        for missed in gone - before:
            complaints.warn(f"{missed}. The others are served meanwhile")
        if (took_s := time.monotonic() - began) > most_s and gone <= before:
            complaints.warn(
                f"a reading took {took_s:.1f} s: raise timeout_s in [sounding] above that"
            )
        return values

    # Only a reading shows that a device has gone, or has come back under another RNTI.
    reporting = [own for own in config.radios if own.kind == "stream" and own.is_passive]
    may_go = any(len(rack) > 1 or own.follow_new_rnti for own in reporting)
    every_s = DRIFT_EVERY_S if "drift_db" in config.sounding or may_go else math.inf
    # A daemon that has restarted may have another mode.
    ends = client.follow_rounds(measure, reading_every_s=every_s, until=client.was_cut_off)
    with contextlib.closing(ends):
        for end in ends:
            if end["type"] != DECISION:
                complaints.warn(end["reason"])
            elif "measured_dbm" in end:
                log.info(
                    "round %d ended at %s dBm",
                    end["round"],
                    [round(v, 1) for v in end["measured_dbm"]["after"]],
                )
