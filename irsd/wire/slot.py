"""A client's ZeroMQ socket that can be replaced, also after Ctrl-C at any moment."""

import math
from typing import TypeAlias

import zmq

from irsd.errors import BadInput

Socket: TypeAlias = zmq.Socket[bytes]
Context: TypeAlias = zmq.Context[Socket]

MAX_WAIT_S = 2e6  # so that the milliseconds fit libzmq's 32 bits
# As plain numbers, since pyzmq's enums cost more than the calls that they go into.
READABLE = int(zmq.POLLIN)
WRITABLE = int(zmq.POLLOUT)


class SocketSlot:
    """Holds at most one socket to one address.

    `ready` is that socket while it is fit for use, and None otherwise. Its user clears `ready`
    before any step that must not be left half done, and sets it again afterwards. So whatever an
    interrupt cuts short, the next call finds None, and opens a new socket.

    `curve_keys` are the server's public key, and the client's public and secret key.
    """

    def __init__(
        self,
        context: Context,
        kind: int,
        address: str,
        curve_keys: tuple[bytes, bytes, bytes] | None = None,
    ) -> None:
        self.address = address
        self.ready: Socket | None = None
        self._context = context
        self._kind = kind
        self._curve_keys = curve_keys
        self._socket: Socket | None = None  # in whatever state

    def reopen(self) -> Socket:
        """Close the present socket, and return a new one. The caller says when it is `ready`."""
        self.close()
        socket = self._context.socket(self._kind, socket_class=self._create)
        socket.linger = 0
        socket.ipv6 = "[" in self.address
        if self._kind in (zmq.REQ, zmq.PUSH):
            socket.immediate = True  # queue nothing for a daemon that is not there
        if self._curve_keys is not None:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = (
                self._curve_keys
            )
        try:
            socket.connect(self.address)
        except zmq.ZMQError as error:
            self.close()
            raise BadInput(f"cannot connect to {self.address!r}: {error.strerror}") from error
        return socket

    def stop_monitor(self) -> None:
        """Stop the socket's reports of events, if it makes any."""
        if self._socket is not None and not self._socket.closed:
            self._socket.disable_monitor()

    def close(self) -> None:
        """Close the socket, if there is one. A call that was interrupted can be repeated."""
        self.ready = None
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _create(self, context: Context, kind: int) -> Socket:
        """Make a socket that is in the slot before libzmq opens it.

        An open socket that an interrupt had left with no owner would hang the context's end.
        """
        socket: Socket = zmq.Socket.__new__(zmq.Socket)
        self._socket = socket
        zmq.Socket.__init__(socket, context, kind)
        return socket


def milliseconds(seconds: float) -> int:
    """Return a time-out as libzmq takes it."""
    return math.ceil(1000 * min(seconds, MAX_WAIT_S))


def poll(socket: Socket, events: int, seconds: float) -> bool:
    """Wait for the socket to be READABLE or WRITABLE. Quicker than `socket.poll`."""
    return bool(zmq.zmq_poll([(socket, events)], milliseconds(seconds)))
