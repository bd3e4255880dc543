"""`irsd check`."""

import contextlib
import time
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.options import ConfigArgument, ConfigOption, one_config
from irsd.cli.program import FAILED, note, say

if TYPE_CHECKING:
    from irsd.config import Config


def check(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    probe: Annotated[
        bool, typer.Option("--probe", help="Also write to the boards, and read the radios.")
    ] = False,
) -> None:
    """Check a config, and say what it means."""
    from irsd.cli.output import reports
    from irsd.config import load_config
    from irsd.model.values import printable
    from irsd.surface.trial import probe_panel
    from irsd_drivers import BoardError

    config = one_config(file, config)
    loaded = load_config(config)
    loaded.check_for_daemon()
    say(f"{config} is valid: {loaded.elements} elements, solver {loaded.solver.name}")
    for doubt in loaded.doubts():
        say(printable(f"warning: {doubt}"))
    if loaded.devices:
        say(reports.link_and_devices(loaded))
    push_s, failed = [], False
    taken = _ports_of_daemon(loaded) if probe else set()
    if loaded.stored is not None:
        say(reports.stored_patterns(loaded.stored))
    for number, (name, panel) in enumerate(zip(loaded.panel_names, loaded.panels, strict=True)):
        say(reports.panel_config(name, panel, loaded.cell.carrier_hz))
        push_s.append(panel.board().push_s())
        if probe:
            try:
                if panel.port in taken:
                    raise BoardError(f"{panel.port} is busy: a running irsd has it open")
                report = probe_panel(loaded, number)
            except BoardError as error:
                note(printable(f"  {name} FAILED: {error}"))
                failed = True
            else:
                say(reports.probed_panel(report))
                push_s[-1] = report.round_trip_s
        push_s[-1] *= 1 + panel.read_back_every_push
    answered, radios_s = _check_radios(loaded, probe)
    if loaded.sounding is not None and loaded.sounding_plan is not None:
        probe_s = max(push_s) + loaded.sounding.settle_s
        say(reports.sounding_plan(loaded.sounding_plan, probe_s, radios_s))
    if failed or not answered:
        raise typer.Exit(FAILED)


def _check_radios(config: "Config", probe: bool) -> tuple[bool, float]:
    """Tell whether all answered, and how long a reading of them all takes, if that is known."""
    from irsd.cli.output import reports
    from irsd.config.radios import reading_s
    from irsd.radios.instrument import NoReading
    from irsd.radios.rack import name_of, receivers

    answered, times_s = True, [radio.wait_s for radio in config.radios]
    rack = receivers(config) if probe else []
    for index, radio in enumerate(config.radios):
        say(reports.radio_config(name := name_of(index + 1, radio), radio))
        if not probe:
            continue
        with contextlib.closing(receiver := rack[index]):
            try:
                receiver.read()  # the first also opens it, and finds the form of its replies
                began = time.perf_counter()
                level = receiver.read()
            except NoReading as error:
                note(f"{name} FAILED: {str(error).removeprefix(name + ': ')}")
                answered = False
            else:
                times_s[index] = time.perf_counter() - began
                say(reports.probed_radio(radio, level.power_dbm, level.gains, times_s[index]))
    total_s = reading_s(config.radios, times_s)
    if config.sounding is not None and total_s > config.patience_s / 2:
        say(f"warning: a reading takes {total_s:.2f} s, so raise timeout_s in [sounding]")
    return answered, total_s


def _ports_of_daemon(config: "Config") -> set[str]:
    """A tty is locked by whoever has it, but a network port would be taken from the daemon."""
    from irsd.client import Client

    if all("://" not in panel.port for panel in config.panels):
        return set()
    with contextlib.suppress(TimeoutError), Client.of_sockets(config.sockets) as client:
        return {panel["port"] for panel in client.status()["panels"]}
    return set()
