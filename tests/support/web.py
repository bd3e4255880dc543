"""`irsd web` in a process of its own, and plain requests to it."""

import contextlib
import http.client
import json
import subprocess
import sys

from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import PATIENCE_S, background


@contextlib.contextmanager
def serving(config, *flags, address=None):
    address = address or free_addresses(1, own_loopback())[0]
    command = (sys.executable, "-m", "irsd", "web", "-c", config, "--listen", address, *flags)
    with background(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as server:
        assert address in server.stdout.readline(), server.stderr.read()
        yield address
        server.terminate()
        assert "Traceback" not in (said := server.stderr.read()), said
        assert server.wait() == 0


def ask(address, method, path, body=None, **headers):
    """Return the status, and the body as JSON."""
    headers = {"Content-Type": "application/json"} | {
        k.replace("_", "-"): v for k, v in headers.items()
    }
    data = body if body is None or isinstance(body, bytes) else json.dumps(body)
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE_S)) as connection:
        connection.request(method, path, data, headers)
        reply = connection.getresponse()
        return reply.status, json.load(reply)


@contextlib.contextmanager
def events(address, path="/api/events"):
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE_S)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        yield (json.loads(line[6:]) for line in reply if line.startswith(b"data: "))
