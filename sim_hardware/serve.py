"""`irsd-sim run`: be the radio for a daemon that may come and go."""

import time
from collections.abc import Callable, Iterator

from irsd import Client, Refused
from irsd.cli.output import reports
from irsd.config import Config
from irsd.wire.outbound import DECISION
from sim_hardware.world.radio import Measurement, Radio

REPORT_EVERY_S = 1.0
PLAIN_READING_EVERY_S = 0.2


def serve_radio(
    radio: Radio, config: Config, rate_hz: float, seconds: float, report: Callable[[str], None]
) -> None:
    deadline, report_at, trouble = time.monotonic() + seconds, 0.0, None
    with Client.of_sockets(config.sockets, None, 2.0) as client:
        while (left_s := deadline - time.monotonic()) > 0:
            try:
                if config.sounding is None:
                    measurements = _estimates(radio, client, rate_hz, deadline)
                else:
                    measurements = _rounds(radio, client, left_s)
                for measured in measurements:
                    trouble = None
                    if time.monotonic() >= report_at:
                        report_at = time.monotonic() + REPORT_EVERY_S
                        achieved = reports.latencies(measured.latency_s, measured.no_irs_latency_s)
                        report(
                            f"decision {measured.decision['seq']} achieved {achieved}, by the model"
                        )
            except (TimeoutError, Refused) as error:
                if trouble is not (trouble := type(error)):
                    report(f"waiting: {error}")
                time.sleep(1 / rate_hz)


def _estimates(
    radio: Radio, client: Client, rate_hz: float, deadline: float
) -> Iterator[Measurement]:
    while (began := time.monotonic()) < deadline:
        yield radio.exchange(client)
        time.sleep(max(min(began + 1 / rate_hz, deadline) - time.monotonic(), 0))


def _rounds(radio: Radio, client: Client, seconds: float) -> Iterator[Measurement]:
    for message in client.follow_rounds(
        radio.read, radio.devices, seconds=seconds, reading_every_s=PLAIN_READING_EVERY_S
    ):
        if message["type"] != DECISION:
            raise Refused(message["reason"])
        yield radio.measure(message)
