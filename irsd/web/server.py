"""Runs the page's server, until SIGTERM or Ctrl-C."""

import logging
import os
import socket
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from types import FrameType

import uvicorn
from threadpoolctl import threadpool_limits

from irsd.client import Client
from irsd.config import Config, load_config, load_sockets
from irsd.errors import BadInput
from irsd.files.common.text import read_text
from irsd.model.layout import Bearing
from irsd.web.app import Site, make_app
from irsd.web.feed import Feed
from irsd.web.guard import Guard
from irsd.wire.addresses import family_of, is_loopback, split_host

log = logging.getLogger(__name__)

ADVISED_TOKEN = 16  # characters
LAST_REQUESTS_S = 2.0


def serve(
    config_path: Path | None,
    key: Path | None,
    listen: str,
    token_file: Path | None,
    saved: Path | None,
    source: Bearing,
    announce: Callable[[str], None],
    proxies: Sequence[str] = (),
) -> None:
    host, port = split_host(listen)
    if token_file is None and not is_loopback(host):
        raise BadInput(f"{listen} is not a loopback address, so it needs --token-file")
    if token_file is None and proxies:
        raise BadInput("a proxy opens the server to others, so --host needs --token-file")
    token, sockets = None if token_file is None else _token(token_file), load_sockets(config_path)
    Client.of_sockets(sockets, key).close()  # so that a bad key shows now
    config = partial(_geometry, config_path)
    stored = None if isinstance(first := config(), str) else first.solver.patterns
    feed = Feed(connect := lambda timeout_s: Client.of_sockets(sockets, key, timeout_s))
    app = Guard(
        make_app(Site(connect, feed, config, saved or stored, source)),
        token,
        is_loopback(host),
        proxies,
    )

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            feed.is_closed = self.should_exit = True
            # Uvicorn would wait for ever for a request's thread, as for the end of a round.
            timer = threading.Timer(LAST_REQUESTS_S, os._exit, [0])
            timer.daemon = True
            timer.start()

    try:
        listener = socket.create_server((host.strip("*"), port), family=family_of(host))
    except OSError as error:
        raise OSError(f"cannot use {listen}: {error.strerror}") from error
    with listener, threadpool_limits(1):
        feed.start()
        announce(f"http://{listen}/")
        options = uvicorn.Config(
            app, ws="none", lifespan="off", log_level="error", timeout_graceful_shutdown=1
        )
        Server(options).run([listener])


def _token(path: Path) -> str:
    token = read_text(path).strip()
    if not (token and token.isascii() and token.isprintable()):
        raise BadInput(f"{path} must hold the token: one line of printable ASCII")
    if len(token) < ADVISED_TOKEN:
        log.warning("a token of under %d characters is easy to guess", ADVISED_TOKEN)
    return token


def _geometry(path: Path | None) -> Config | str:
    """Return the config as its file is now, or why it gives no beam. The rest works anyway."""
    if path is None:
        return "a beam needs the config: start `irsd web` with -c"
    try:
        changed_at = path.stat().st_mtime_ns
    except OSError:
        changed_at = 0  # loading it names the cause
    return _loaded(path, changed_at)


@lru_cache(maxsize=1)
def _loaded(path: Path, changed_at: int) -> Config | str:
    try:
        return load_config(path)
    except BadInput as error:
        log.warning("there will be no beam: %s", error)
        return str(error)
