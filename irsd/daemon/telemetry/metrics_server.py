"""The HTTP endpoint for metrics. It binds at once, and answers once the daemon is ready."""

import threading
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import CollectorRegistry, make_wsgi_app

from irsd.wire.addresses import family_of, split_host


class _Handler(WSGIRequestHandler):
    timeout = 5  # or each idle connection would keep a thread

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, or each scrape would be a line."""


class MetricsServer(ThreadingMixIn, WSGIServer):
    """Serves a registry to Prometheus, with a thread for each connection."""

    daemon_threads = True

    def __init__(self, listen: str, registry: CollectorRegistry) -> None:
        host, port = split_host(listen)
        self.address_family = family_of(host)
        try:
            super().__init__((host.replace("*", ""), port), _Handler)
        except OSError as error:
            raise OSError(f"cannot use {listen} for metrics: {error.strerror}") from error
        self.set_app(make_wsgi_app(registry))
        self._thread = threading.Thread(
            target=self.serve_forever, args=(0.2,), name="metrics", daemon=True
        )

    def handle_error(self, request: object, client_address: object) -> None:
        """Ignore a client that hangs up, or does not speak HTTP."""

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        if self._thread.is_alive():
            self.shutdown()
        self.server_close()
