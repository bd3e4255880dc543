"""`irsd edge`."""

import contextlib
from typing import Annotated

import typer

from irsd.cli.options import ConfigArgument, ConfigOption, KeyOption, one_config

DAEMON_TIMEOUT_S = 2.0


def edge(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    function: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODULE:NAME",
            help="A function that devices may call. Give this option once for each function. "
            "Default: a built-in workload.",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(help="How many items to compute at a time. Default: one for each core."),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(help="The address at which devices connect. Default: tcp://127.0.0.1:5580."),
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            help="How the devices share the uplink: auto, turns, together, or the MODULE:NAME of "
            "your own policy. Default: auto if the config's access is scheduled, and "
            "otherwise together."
        ),
    ] = None,
    executor: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:NAME",
            help="A function that returns a concurrent.futures.Executor. That executor then "
            "computes the items, in place of irsd's worker processes.",
        ),
    ] = None,
    key: KeyOption = None,
) -> None:
    """Serve the tasks that devices offload, and have the daemon turn the surface to them."""
    from irsd.client import Client
    from irsd.config.loading import load_edge_side
    from irsd.logs import configure_logging
    from irsd.offload.edge.server import Server
    from irsd.system import on_ending_signals

    flags = {
        "function": function or None,
        "workers": workers,
        "listen": listen,
        "policy": policy,
        "executor": executor,
    }
    given = {name: value for name, value in flags.items() if value is not None}
    side = load_edge_side(one_config(file, config), given)
    configure_logging()
    client = Client.of_sockets(side.sockets, key, DAEMON_TIMEOUT_S)
    with contextlib.closing(Server(side, client)) as server:
        signals: list[int] = []
        on_ending_signals(lambda number, _: signals.append(number))
        server.run(lambda: bool(signals))
