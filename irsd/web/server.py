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
from starlette.types import ASGIApp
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

# A shorter token gets a warning.
ADVISED_TOKEN_CHARACTERS = 16
# After a signal to stop, requests that are under way have this long to end.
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
    """Serve the page and its API at `listen`, and call `announce` with the URL.

    `key` is a CURVE client's secret key, and `saved` a file of patterns that the page offers.
    `source` is the direction from which the surface is lit, for the picture of its beam.
    """
    host, port = split_host(listen)
    if token_file is None and not is_loopback(host):
        raise BadInput(f"{listen} is not a loopback address, so it needs --token-file")
    if token_file is None and proxies:
        raise BadInput("a proxy opens the server to others, so --host needs --token-file")
    token = None if token_file is None else _read_token(token_file)
    sockets = load_sockets(config_path)
    Client.of_sockets(sockets, key).close()  # so that a bad key shows now

    def connect(timeout_s: float) -> Client:
        return Client.of_sockets(sockets, key, timeout_s)

    config = _current_config(config_path)
    if saved is None and isinstance(config, Config):
        saved = config.solver.patterns
    feed = Feed(connect)
    site = Site(connect, feed, partial(_current_config, config_path), saved, source)
    app = Guard(make_app(site), token, is_loopback(host), proxies)

    try:
        listener = socket.create_server((host.strip("*"), port), family=family_of(host))
    except OSError as error:
        raise OSError(f"cannot use {listen}: {error.strerror}") from error
    with listener, threadpool_limits(1):
        feed.start()
        announce(f"http://{listen}/")
        _Server(app, feed).run([listener])


class _Server(uvicorn.Server):
    """A server that stops soon after a signal, whatever its requests are waiting for."""

    def __init__(self, app: ASGIApp, feed: Feed) -> None:
        options = uvicorn.Config(
            app, ws="none", lifespan="off", log_level="error", timeout_graceful_shutdown=1
        )
        super().__init__(options)
        self._feed = feed

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._feed.is_closed = True
        self.should_exit = True
        # Uvicorn would wait for ever for a request's thread, as for the end of a round.
        timer = threading.Timer(LAST_REQUESTS_S, os._exit, [0])
        timer.daemon = True
        timer.start()


def _read_token(path: Path) -> str:
    token = read_text(path).strip()
    if not (token and token.isascii() and token.isprintable()):
        raise BadInput(f"{path} must hold the token: one line of printable ASCII")
    if len(token) < ADVISED_TOKEN_CHARACTERS:
        log.warning("a token of under %d characters is easy to guess", ADVISED_TOKEN_CHARACTERS)
    return token


def _current_config(path: Path | None) -> Config | str:
    """Return the config as its file is now, or why there is none. Only beams need it."""
    if path is None:
        return "a beam needs the config: start `irsd web` with -c"
    try:
        changed_at = path.stat().st_mtime_ns
    except OSError:
        changed_at = 0  # loading it names the cause
    return _load_once(path, changed_at)


@lru_cache(maxsize=1)
def _load_once(path: Path, changed_at: int) -> Config | str:
    """Load a config. `changed_at` is there for the cache, so that a changed file is read anew."""
    try:
        return load_config(path)
    except BadInput as error:
        log.warning("there will be no beam: %s", error)
        return str(error)
