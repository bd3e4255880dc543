"""Sockets that others connect to: binding them, and letting in only some CURVE keys."""

import errno
import socket
import threading
from pathlib import Path

import zmq
from zmq.utils import z85

from irsd.wire import addresses

ZAP_DOMAIN = b"irsd"
_READ_ONLY = ". Under the systemd unit, an ipc:// path belongs in /run/irsd/"
_BIND_HINTS = {
    errno.EADDRINUSE: ". Is another irsd running?",
    errno.EROFS: _READ_ONLY,
    errno.EACCES: _READ_ONLY,
}


class Gate(threading.Thread):
    """Tells libzmq which CURVE keys may come in (ZAP, RFC 27). Without one, any key may.

    pyzmq's own fails on Windows.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: set[bytes]) -> None:
        super().__init__(name="gate", daemon=True)
        self._keys, self._is_open = {z85.decode(key) for key in keys}, True
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self.start()

    def run(self) -> None:
        with self._socket:
            while self._is_open:
                if self._socket.poll(100):
                    version, number, *_, mechanism, key = self._socket.recv_multipart()
                    code = b"200" if mechanism == b"CURVE" and key in self._keys else b"400"
                    user = z85.encode(key) if code == b"200" else b""  # on each of its messages
                    self._socket.send_multipart([version, number, code, b"", user, b""])

    def stop(self) -> None:
        self._is_open = False
        self.join()


def serving_socket(
    context: zmq.Context[zmq.Socket[bytes]],
    kind: int,
    address: str,
    max_frame_bytes: int,
    secret_key: bytes | None,
) -> zmq.Socket[bytes]:
    made = context.socket(kind)
    made.linger = 0
    made.ipv6 = "[" in address
    made.maxmsgsize = max_frame_bytes
    # So that a peer which lost power does not keep its connection for a month.
    made.tcp_keepalive, made.tcp_keepalive_idle, made.tcp_keepalive_intvl = 1, 10, 2
    if secret_key is not None:
        made.curve_server = True
        made.curve_secretkey = secret_key
        made.zap_domain = ZAP_DOMAIN
    return made


def bind(made: zmq.Socket[bytes], key: str, address: str, connect: bool = False) -> None:
    """`key` is the config's name for the address."""
    try:
        if connect:
            made.connect(address)
        elif _ipc_is_served(address):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        else:
            made.bind(addresses.for_bind(address))
    except zmq.ZMQError as error:
        hint = _BIND_HINTS.get(error.errno or 0, "")
        raise OSError(
            f"cannot use {address} for {key}: {zmq.strerror(error.errno or 0)}{hint}"
        ) from error


def _ipc_is_served(address: str) -> bool:
    """libzmq would take a path in silence, from another daemon or from any file."""
    path = address.removeprefix("ipc://")
    if path == address or path.startswith("@") or not Path(path).exists():
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        return not Path(path).is_socket() or probe.connect_ex(path) == 0
