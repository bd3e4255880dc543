"""`irsd-sim run`: serves the radio, instruments and uplink to a daemon that may come and go."""

import contextlib
import time
from collections.abc import Callable, Iterator

from irsd import Client, Refused
from irsd.cli.output import reports
from irsd.config import Config
from irsd.model.values import printable
from sim_hardware.instruments.serving import instruments, played
from sim_hardware.iq.air import Air
from sim_hardware.iq.relay import relaying
from sim_hardware.offloading import uplink_addresses, uplink_of
from sim_hardware.world.mahimahi import DeliveryTrace
from sim_hardware.world.radio import Measurement, Radio

READY = "ready: the emulator serves"
REPORT_EVERY_S = 1.0  # between two lines on the terminal
PLAIN_READING_EVERY_S = 0.2  # between rounds, so that the daemon sees drift


def serve_radio(
    radio: Radio, config: Config, rate_hz: float, seconds: float, report: Callable[[str], None]
) -> None:
    """Send estimates, or answer probes, for that long, and report what the decisions achieve."""
    report(READY)
    deadline = time.monotonic() + seconds
    report_at = 0.0
    trouble: type[Exception] | None = None  # each kind is reported once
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
                if trouble is not type(error):
                    trouble = type(error)
                    report(f"waiting: {error}")
                time.sleep(1 / rate_hz)


def serve_instruments(
    radio: Radio,
    config: Config,
    seed: int,
    power_control: float,
    seconds: float,
    report: Callable[[str], None],
    *,
    warns: bool,
) -> None:
    """Emulate the config's [[radios]] for that long. If it `warns`, name those that it cannot."""
    with instruments(config, radio, seed, power_control) as stood_in:
        for place in stood_in.places:
            report(printable(f"an emulated {place}"))
        for number, entry in enumerate(config.radios, 1):
            if warns and played(entry) is None:
                report(
                    f"warning: radio {number} ({entry.kind}) is not emulated. To rehearse with "
                    "the emulator's own radio, take [[radios]] out of the config"
                )
        report(READY)
        time.sleep(min(seconds, 1e9))  # sleep refuses infinity


@contextlib.contextmanager
def serving_uplink(
    radio: Radio,
    config: Config,
    up_s: float,
    outage_s: float,
    adaptation: str,
    trace: DeliveryTrace | None,
    report: Callable[[str], None],
) -> Iterator[None]:
    """Serve each device's uplink, on the ports that follow the edge server's.

    It works for `up_s`, is frozen for `outage_s`, and so on.
    """
    listen = uplink_addresses(config, len(radio.devices))
    with uplink_of(config, radio, listen, adaptation, trace) as uplink:
        uplink.is_frozen = lambda: radio.now_s() % (up_s + outage_s) > up_s
        for device, address in zip(radio.devices, uplink.addresses, strict=True):
            report(printable(f"{device.id}: an emulated uplink is at {address}"))
        yield


def serving_iq(
    radio: Radio,
    first_port: int,
    rate_hz: float,
    downlink_db: float,
    seed: int,
    report: Callable[[str], None],
) -> contextlib.AbstractContextManager[None]:
    """Return the context in which a real stack's samples pass through the radio's world."""
    air = Air(radio.true_gains, downlink_db, seed)
    names = [device.id or "" for device in radio.devices]
    return relaying(air, names, first_port, rate_hz, report)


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
        if message["type"] != "decision":
            raise Refused(message["reason"])
        yield radio.measure(message)
