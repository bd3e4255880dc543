"""`irsd send` sends the channels of a file to the daemon, as a radio would."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.connection import connect
from irsd.cli.options import (
    ArrayOption,
    ConfigOption,
    ConjugateOption,
    FileArgument,
    HermitianOption,
    JsonOption,
    KeyOption,
    NoiseOption,
)
from irsd.cli.program import FAILED, note, say, say_json

if TYPE_CHECKING:
    from irsd import Client
    from irsd.wire.inbound import Estimate
    from irsd.wire.messages import DecisionMessage


def send(
    file: FileArgument,
    config: ConfigOption = None,
    key: KeyOption = None,
    interval_s: Annotated[
        float, typer.Option(min=0, help="How many seconds to pause after each decision.")
    ] = 0.0,
    noise_dbm: NoiseOption = None,
    array: ArrayOption = None,
    hermitian: HermitianOption = False,
    conjugate: ConjugateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send the channels of a file or a recording to the daemon, and print each decision."""
    from irsd import Cell, Device, Refused
    from irsd.cli.output import reports
    from irsd.files.channels.sources import Source

    source = Source(file, array or (), hermitian, conjugate or ())
    is_recording = source.is_recording
    mean_latency = reports.MeanLatency()
    any_refused = False
    with connect(config, key) as client:
        for index, estimate in enumerate(source.estimates(Cell(), Device())):
            if index == 0:
                client.status()  # says at once that no daemon is there, where `send` would wait
                if not is_recording:
                    note(reports.channel_source(source.taken))
            try:
                decision = _send_estimate(client, estimate, is_recording, noise_dbm)
            except Refused as refusal:
                note(f"refused {refusal}")
                any_refused = True
                continue
            if as_json:
                say_json({**decision, "source": source.taken})
            else:
                say(_line(decision))
            mean_latency.add(decision["latency_s"], decision["no_irs_latency_s"])
            time.sleep(interval_s)

    tell = note if as_json else say
    tell(str(mean_latency))
    if any_refused:
        raise typer.Exit(FAILED)


def _send_estimate(
    client: "Client", estimate: "Estimate", is_recorded: bool, noise_dbm: float | None
) -> "DecisionMessage":
    """Send one channel. A recorded one brings its devices and noise; others get the daemon's."""
    devices = estimate.devices if is_recorded else None
    if is_recorded and noise_dbm is None:
        noise_dbm = estimate.cell.noise_dbm
    return client.send(estimate.channel, devices, seq=estimate.seq, noise_dbm=noise_dbm)


def _line(decision: "DecisionMessage") -> str:
    from irsd.cli.output import reports

    latencies = reports.latencies(decision["latency_s"], decision["no_irs_latency_s"])
    powers = reports.powers(decision["devices"], decision["power_is_measured"])
    return reports.decision(decision["seq"], latencies, powers)
