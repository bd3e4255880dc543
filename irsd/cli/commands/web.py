"""`irsd web` serves the live page and the HTTP API."""

from pathlib import Path
from typing import Annotated

import typer

from irsd.cli.options import PLACE, ConfigArgument, ConfigOption, KeyOption, bearing, one_config
from irsd.cli.program import say
from irsd.errors import missing_extra

# Where the page is served, unless --listen says otherwise. Only this machine reaches it there.
LISTEN = "127.0.0.1:9480"


def web(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    key: KeyOption = None,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help=f"Where to serve the page. Default: {LISTEN}. If the config has a first_port, "
            "the default port is first_port + 4.",
        ),
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(help="A file with the password that clients on other machines must give."),
    ] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="The host name under which a reverse proxy serves the page."
        ),
    ] = None,
    patterns: Annotated[
        Path | None,
        typer.Option(
            help="A file of saved patterns for the page to offer. Default: the config's stored "
            "patterns."
        ),
    ] = None,
    source: Annotated[
        str,
        typer.Option(
            "--from",
            metavar=PLACE,
            help="The access point's azimuth and elevation in degrees, and its distance in "
            "metres. The page draws the beam for this place.",
        ),
    ] = "0,0",
) -> None:
    """Serve a live page and an HTTP API for the daemon."""
    from irsd.config.loading import load_first_port
    from irsd.config.network import PAGE_PORT_OFFSET

    try:
        from irsd.web.server import serve
    except ImportError as error:
        raise missing_extra("FastAPI and Uvicorn", "web") from error

    path = one_config(file, config) if file else config
    if listen is None:
        first_port = load_first_port(path)
        listen = LISTEN if first_port is None else f"127.0.0.1:{first_port + PAGE_PORT_OFFSET}"
    serve(
        path,
        key,
        listen,
        token_file,
        patterns,
        bearing("--from", source),
        lambda url: say(f"The page is at {url}"),
        host or (),
    )
