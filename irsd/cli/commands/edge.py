"""`irsd edge`."""

import contextlib
import signal
from typing import Annotated

import typer

from irsd.cli.options import ConfigArgument, ConfigOption, FunctionOption, KeyOption, one_config


def edge(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    function: FunctionOption = None,
    workers: Annotated[
        int | None,
        typer.Option(help="How many items to compute at a time. Default: one for each core."),
    ] = None,
    listen: Annotated[
        str | None, typer.Option(help="Where devices connect. Default: tcp://127.0.0.1:5580.")
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            help="Whether devices send in turns, or together. Default: turns on a scheduled link."
        ),
    ] = None,
    executor: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:NAME",
            help="A function that returns an Executor, to use in place of the workers.",
        ),
    ] = None,
    key: KeyOption = None,
) -> None:
    """Serve the tasks that devices offload, and have the daemon turn the surface to them."""
    from irsd.client import Client
    from irsd.config.loading import load_edge_side
    from irsd.daemon.telemetry.logs import configure_logging
    from irsd.offload.server import Server
    from irsd.system import ENDING_SIGNALS

    flags = {"function": function, "workers": workers, "listen": listen}
    flags |= {"policy": policy, "executor": executor}
    side = load_edge_side(
        one_config(file, config), {name: own for name, own in flags.items() if own is not None}
    )
    configure_logging()
    with contextlib.closing(Server(side, Client.of_sockets(side.sockets, key, 2.0))) as server:
        signals: list[int] = []
        for number in ENDING_SIGNALS:
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                signal.signal(number, lambda own, _: signals.append(own))
        server.run(lambda: bool(signals))
