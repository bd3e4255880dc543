"""`irsd run` runs the daemon."""

from typing import Annotated

import typer

from irsd.cli.options import ConfigArgument, ConfigOption, one_config


def run(
    file: ConfigArgument = None,
    config: ConfigOption = None,
    hold: Annotated[
        bool,
        typer.Option(
            "--hold",
            help="Leave the boards' present pattern on, and do not steer until `irsd resume`.",
        ),
    ] = False,
) -> None:
    """Run the daemon, which drives the boards, until SIGTERM or Ctrl-C."""
    from irsd.daemon import service
    from irsd.logs import configure_logging

    configure_logging()
    service.run(one_config(file, config), hold)
