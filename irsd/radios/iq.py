"""The mean power of a GNU Radio stream."""

import contextlib
import itertools

import numpy as np
import zmq

from irsd.config.radios import IqRadio
from irsd.model.values import Complexes
from irsd.radios.instrument import Measured, NoReading
from irsd.radios.listening import Listener, Listening, Source
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.tags import refuse_pdu, split_tags

SAMPLE = np.dtype("<c8")


class _Sink(Source[memoryview]):
    def __init__(self, config: IqRadio) -> None:
        self._config = config

    def connect(self, cleanup: contextlib.ExitStack) -> None:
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

    def receive(self) -> list[memoryview]:
        """Take all that is waiting at once, so that a backlog counts as one old item."""
        frames: list[memoryview] = []
        for socket, _ in self._poller.poll(50):
            with contextlib.suppress(zmq.Again):
                while len(frames) < 10_000:
                    frames.append(socket.recv_multipart(zmq.NOBLOCK, copy=False)[-1].buffer)
        return frames


class Iq(Listening[memoryview]):
    def __init__(self, config: IqRadio) -> None:
        super().__init__(Listener(_Sink(config)))
        self._config = config

    def read(self) -> Measured:
        wanted, energy, count = self._config.samples, 0.0, 0
        with self._listener.watch(self._config.timeout_s) as watch:
            frames = itertools.chain.from_iterable(iter(lambda: watch.next(after=watch.since), []))
            # The first samples may be from before the latch.
            for frame in itertools.islice(frames, 1, None):
                samples = _samples(frame)[: wanted - count]
                with np.errstate(all="ignore"):
                    energy += float(np.sum(np.abs(samples.astype(complex)) ** 2))
                if (count := count + len(samples)) == wanted:
                    break
            else:
                missing = f"fewer than {wanted} samples came" if count else "no samples came"
                raise NoReading(f"{missing} within timeout_s = {self._config.timeout_s:g}")
        if not 1e-30 < energy / count < 1e30:
            raise NoReading("its samples are all zero, or hold NaN or infinity")
        return Measured(float(10 * np.log10(energy / count)))


def _samples(frame: memoryview) -> Complexes:
    try:
        refuse_pdu(frame)
        return np.frombuffer(split_tags(frame, SAMPLE.itemsize)[1], SAMPLE)
    except ValueError as error:
        raise NoReading(
            f"it is no stream of complex64: {error}. A message has {len(frame)} bytes, "
            f"from {bytes(frame[:32])!a}"
        ) from error
