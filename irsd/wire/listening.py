"""Sockets that others connect to: binding them, and letting in only some CURVE keys."""

import errno
import socket
import threading
from contextlib import ExitStack
from pathlib import Path

import zmq
from zmq.utils import z85

from irsd.wire import addresses

ZAP_DOMAIN = b"irsd"  # libzmq asks the Gate about the peers of sockets that have a domain
GATE_POLL_MS = 100  # the longest that stopping the Gate takes
_READ_ONLY = ". Under the systemd unit, an ipc:// path belongs in /run/irsd/"
_BIND_HINTS = {
    errno.EADDRINUSE: ". Is another irsd running?",
    errno.EROFS: _READ_ONLY,
    errno.EACCES: _READ_ONLY,
}


class Gate(threading.Thread):
    """Tells libzmq which CURVE keys may come in (ZAP, RFC 27). Without one, any key may.

    It is a thread, which starts at once. pyzmq's own authenticator fails on Windows.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: set[bytes]) -> None:
        super().__init__(name="gate", daemon=True)
        self._allowed_keys = {z85.decode(key) for key in keys}
        self._is_open = True
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self.start()

    def run(self) -> None:
        """Answer libzmq's questions until `stop`."""
        with self._socket:
            while self._is_open:
                if self._socket.poll(GATE_POLL_MS):
                    self._answer()

    def stop(self) -> None:
        """End the thread, and wait for that."""
        self._is_open = False
        self.join()

    def _answer(self) -> None:
        version, request_id, *_, mechanism, key = self._socket.recv_multipart()
        if mechanism == b"CURVE" and key in self._allowed_keys:
            status = b"200"
            user_id = z85.encode(key)  # libzmq attaches it to each of that peer's messages
        else:
            status = b"400"
            user_id = b""
        self._socket.send_multipart([version, request_id, status, b"", user_id, b""])


def serving_context(
    stack: ExitStack, keys: tuple[bytes, set[bytes]] | None
) -> tuple[zmq.Context[zmq.Socket[bytes]], bytes | None]:
    """Return a context that ends with the stack, and the secret key for its sockets.

    `keys` holds that secret key, and the keys of the clients that may come in.
    """
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    stack.callback(context.destroy, linger=100)
    if keys is None:
        return context, None
    secret_key, allowed = keys
    stack.callback(Gate(context, allowed).stop)
    return context, secret_key


def serving_socket(
    context: zmq.Context[zmq.Socket[bytes]],
    kind: int,
    address: str,
    max_frame_bytes: int,
    secret_key: bytes | None,
) -> zmq.Socket[bytes]:
    """Return a socket that is ready for `bind`. It drops a peer that sends a longer frame."""
    server = context.socket(kind)
    server.linger = 0
    server.ipv6 = "[" in address
    server.maxmsgsize = max_frame_bytes
    # So that a peer which lost power does not keep its connection for a month.
    server.tcp_keepalive = 1
    server.tcp_keepalive_idle = 10  # seconds
    server.tcp_keepalive_intvl = 2  # seconds
    if secret_key is not None:
        server.curve_server = True
        server.curve_secretkey = secret_key
        server.zap_domain = ZAP_DOMAIN
    return server


def bind(server: zmq.Socket[bytes], key: str, address: str, connect: bool = False) -> None:
    """Bind a socket, or `connect` it. An OSError says why not, and names the config's `key`."""
    try:
        if connect:
            server.connect(address)
        elif _ipc_is_served(address):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        else:
            server.bind(addresses.for_bind(address))
    except zmq.ZMQError as error:
        code = error.errno or 0
        hint = _BIND_HINTS.get(code, "")
        raise OSError(f"cannot use {address} for {key}: {zmq.strerror(code)}{hint}") from error


def _ipc_is_served(address: str) -> bool:
    """Tell whether an ipc:// path is a live socket or some other file. libzmq would replace it."""
    path = address.removeprefix("ipc://")
    if path == address or path.startswith("@") or not Path(path).exists():
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        return not Path(path).is_socket() or probe.connect_ex(path) == 0
