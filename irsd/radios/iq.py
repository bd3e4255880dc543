"""The mean power of a GNU Radio stream."""

import contextlib

import numpy as np
import zmq

from irsd.config.radios import IqRadio
from irsd.radios.instrument import Measured, NoReading, Stream
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.tags import refuse_pdu, split_tags

SAMPLE = np.dtype("<c8")


class Iq(Stream[memoryview]):
    def __init__(self, config: IqRadio) -> None:
        super().__init__(config.timeout_s)
        self._config = config

    def _connect(self, cleanup: contextlib.ExitStack) -> None:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        cleanup.callback(context.destroy, linger=0)
        self._poller = zmq.Poller()
        for kind in (zmq.SUB, zmq.PULL):  # the one that does not suit the sink hears nothing
            socket = context.socket(kind)
            socket.maxmsgsize, socket.ipv6 = MAX_FRAME_BYTES, "[" in self._config.address
            if kind == zmq.SUB:
                socket.subscribe(b"")
            try:
                socket.connect(self._config.address)
            except zmq.ZMQError as error:
                raise NoReading(f"cannot connect: {error.strerror}") from error
            self._poller.register(socket, zmq.POLLIN)

    def _receive(self) -> list[memoryview]:
        """Take all that is waiting at once, so that a backlog counts as one old item."""
        frames: list[memoryview] = []
        for socket, _ in self._poller.poll(50):
            with contextlib.suppress(zmq.Again):
                while len(frames) < 10_000:
                    frames.append(socket.recv_multipart(zmq.NOBLOCK, copy=False)[-1].buffer)
        return frames

    def _measure(self) -> Measured:
        missing, energy, count = f"fewer than {self._config.samples} samples came", 0.0, 0
        self._next("no samples came")  # its first ones may be from before the latch
        while count < self._config.samples:
            try:
                refuse_pdu(frame := self._next(missing))
                data = split_tags(frame, SAMPLE.itemsize)[1]
                samples = np.frombuffer(data, SAMPLE)[: self._config.samples - count]
            except ValueError as error:
                raise NoReading(f"it is no stream of complex64: {error}") from error
            with np.errstate(all="ignore"):
                energy += float(np.sum(np.abs(samples.astype(complex)) ** 2))
            count += len(samples)
        if not 1e-30 < energy / count < 1e30:
            raise NoReading("its samples are all zero, or hold NaN or infinity")
        return Measured(float(10 * np.log10(energy / count)))
