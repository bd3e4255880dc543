"""`irsd radio` serves the daemon with readings of the config's instruments."""

import contextlib
import signal
import sys

from irsd.cli.options import ConfigArgument, ConfigOption, KeyOption, one_config

# How long the daemon may take to answer.
DAEMON_TIMEOUT_S = 15.0


def radio(file: ConfigArgument = None, config: ConfigOption = None, key: KeyOption = None) -> None:
    """Read the config's instruments whenever the daemon asks, until SIGTERM or Ctrl-C."""
    from irsd import Client
    from irsd.config.loading import load_radio_side
    from irsd.config.radios import check_radios
    from irsd.logs import configure_logging
    from irsd.radios.rack import receivers
    from irsd.radios.serve import serve

    side = load_radio_side(one_config(file, config))
    check_radios(side.radios, side.sounding.get("mode"), len(side.devices))
    configure_logging()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        rack = [stack.enter_context(contextlib.closing(receiver)) for receiver in receivers(side)]
        client = stack.enter_context(Client.of_sockets(side.sockets, key, DAEMON_TIMEOUT_S))
        serve(side, rack, client)
