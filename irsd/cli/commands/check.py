"""`irsd check` checks and explains a config, and with --probe tests its boards and radios."""

import contextlib
import time
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from irsd.cli.options import ConfigArgument, ConfigOption, one_config
from irsd.cli.program import FAILED, note, say

if TYPE_CHECKING:
    from irsd.config import Config


class _Checked(NamedTuple):
    """The outcome for all the boards, or for all the radios."""

    all_answered: bool
    seconds: float  # for one pattern or one reading: as measured, or else as the config implies


def check(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    probe: Annotated[
        bool,
        typer.Option(
            "--probe",
            help="Also test the hardware: write patterns to each board, and read each radio.",
        ),
    ] = False,
) -> None:
    """Validate a config, and describe the panels, radios and sounding that it sets up."""
    from irsd.cli.output import bench_setup
    from irsd.config import load_config
    from irsd.model.values import printable

    path = one_config(file, config)
    loaded = load_config(path)
    loaded.check_for_daemon()
    say(f"{path} is valid: {loaded.elements} elements, solver {loaded.solver.name}")
    for doubt in loaded.warnings():
        say(printable(f"warning: {doubt}"))
    if loaded.devices:
        say(bench_setup.link_and_devices(loaded))
    if loaded.stored is not None:
        say(bench_setup.stored_patterns(loaded.stored))

    boards = _check_boards(loaded, probe)
    radios = _check_radios(loaded, probe)
    if loaded.sounding is not None and loaded.sounding_plan is not None:
        boards_s = boards.seconds + loaded.sounding.settle_s
        say(bench_setup.sounding_plan(loaded.sounding_plan, boards_s, radios.seconds))
    if not (boards.all_answered and radios.all_answered):
        raise typer.Exit(FAILED)


def _check_boards(config: "Config", probe: bool) -> _Checked:
    """Describe each panel, and with `probe` test its board."""
    from irsd.cli.output import bench_setup
    from irsd.model.values import printable
    from irsd.surface.trial import probe_panel
    from irsd_drivers import BoardError

    busy_ports = _ports_of_daemon(config) if probe else set()
    all_answered = True
    push_times_s = []
    for index, (name, panel) in enumerate(zip(config.panel_names, config.panels, strict=True)):
        say(bench_setup.panel_config(name, panel, config.cell.carrier_hz))
        push_s = panel.board().push_s()
        if probe:
            try:
                if panel.port in busy_ports:
                    raise BoardError(f"{panel.port} is busy: a running irsd has it open")
                report = probe_panel(config, index)
            except BoardError as error:
                note(printable(f"  {name} FAILED: {error}"))
                all_answered = False
            else:
                say(bench_setup.probed_panel(report))
                push_s = report.round_trip_s
        if panel.read_back_every_push:
            push_s *= 2
        push_times_s.append(push_s)
    return _Checked(all_answered, max(push_times_s))  # boards are written at the same time


def _check_radios(config: "Config", probe: bool) -> _Checked:
    """Describe each radio, and with `probe` take a reading from it."""
    from irsd.cli.output import bench_setup
    from irsd.config.radios import reading_s
    from irsd.radios.instrument import NoReading
    from irsd.radios.rack import name_of, receivers

    rack = receivers(config) if probe else []
    all_answered = True
    times_s = [radio.wait_s for radio in config.radios]
    for index, radio in enumerate(config.radios):
        name = name_of(index + 1, radio)
        say(bench_setup.radio_config(name, radio))
        if not probe:
            continue
        with contextlib.closing(rack[index]) as receiver:
            try:
                receiver.read()  # the first also opens it, and finds the form of its replies
                began = time.perf_counter()
                level = receiver.read()
            except NoReading as error:
                note(f"{name} FAILED: {str(error).removeprefix(name + ': ')}")
                all_answered = False
            else:
                times_s[index] = time.perf_counter() - began
                say(bench_setup.probed_radio(radio, level.power_dbm, level.gains, times_s[index]))

    total_s = reading_s(config.radios, times_s)
    if config.sounding is not None and total_s > config.patience_s / 2:
        say(f"warning: a reading takes {total_s:.2f} s, so raise timeout_s in [sounding]")
    return _Checked(all_answered, total_s)


def _ports_of_daemon(config: "Config") -> set[str]:
    """Return the ports that a running daemon has open, if the config has one on the network.

    A tty is locked by whoever has it, but a probe would take a network port from the daemon.
    """
    from irsd.client import Client

    if not any("://" in panel.port for panel in config.panels):
        return set()
    try:
        with Client.of_sockets(config.sockets) as client:
            return {panel["port"] for panel in client.status()["panels"]}
    except TimeoutError:  # no daemon runs
        return set()
