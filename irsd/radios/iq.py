"""The `iq` radio: the mean power of the complex samples from a GNU Radio ZeroMQ sink."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
import zmq

from irsd.config.radios import IqRadio
from irsd.model.values import Complexes
from irsd.radios.instrument import Measurement, NoReading
from irsd.radios.listening import Listener, ListeningInstrument, Source, Watch
from irsd.wire.arrays import MAX_FRAME_BYTES
from irsd.wire.tags import refuse_pdu, split_tags

# GNU Radio's gr_complex.
SAMPLE = np.dtype("<c8")
# One call of `receive` waits this long for a frame.
POLL_MS = 50
# One call of `receive` takes at most this many frames, so that it ends under any flood.
MAX_FRAMES_AT_ONCE = 10_000


class _Frames(Source[memoryview]):
    """The messages of a PUB sink or a PUSH sink."""

    def __init__(self, address: str) -> None:
        self._address = address

    def connect(self, cleanup: contextlib.ExitStack) -> None:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        cleanup.callback(context.destroy, linger=0)
        self._poller = zmq.Poller()
        for kind in (zmq.SUB, zmq.PULL):  # the one that does not suit the sink hears nothing
            socket = context.socket(kind)
            socket.maxmsgsize = MAX_FRAME_BYTES
            socket.ipv6 = "[" in self._address
            if kind == zmq.SUB:
                socket.subscribe(b"")
            try:
                socket.connect(self._address)
            except zmq.ZMQError as error:
                raise NoReading(f"cannot connect: {error.strerror}") from error
            self._poller.register(socket, zmq.POLLIN)

    def receive(self) -> list[memoryview]:
        """Take all that is waiting at once, so that a backlog counts as one old batch."""
        frames: list[memoryview] = []
        for socket, _ in self._poller.poll(POLL_MS):
            with contextlib.suppress(zmq.Again):
                while len(frames) < MAX_FRAMES_AT_ONCE:
                    parts = socket.recv_multipart(zmq.NOBLOCK, copy=False)
                    frames.append(parts[-1].buffer)
        return frames


class Iq(ListeningInstrument[memoryview]):
    """Reads 10 log10(mean |x|²) over the config's count of `samples`."""

    def __init__(self, config: IqRadio) -> None:
        super().__init__(Listener(_Frames(config.address)))
        self._config = config

    def read(self) -> Measurement:
        with self._listener.watch(self._config.timeout_s) as watch:
            power = self._mean_power(watch)
        if not 1e-30 < power < 1e30:
            raise NoReading("its samples are all zero, or hold NaN or infinity")
        return Measurement(float(10 * np.log10(power)))

    def _mean_power(self, watch: Watch[memoryview]) -> float:
        wanted = self._config.samples
        energy = 0.0
        count = 0
        # The first frame's samples may be from before the pattern changed.
        for frame in itertools.islice(_new_frames(watch), 1, None):
            samples = _samples_in(frame)[: wanted - count]
            with np.errstate(all="ignore"):
                energy += float(np.sum(np.abs(samples.astype(complex)) ** 2))
            count += len(samples)
            if count == wanted:
                return energy / count
        shortage = f"fewer than {wanted} samples came" if count else "no samples came"
        raise NoReading(f"{shortage} within timeout_s = {self._config.timeout_s:g}")


def _new_frames(watch: Watch[memoryview]) -> Iterator[memoryview]:
    while frames := watch.next(after=watch.since):
        yield from frames


def _samples_in(frame: memoryview) -> Complexes:
    try:
        refuse_pdu(frame)
        payload = split_tags(frame, SAMPLE.itemsize)[1]
        return np.frombuffer(payload, SAMPLE)
    except ValueError as error:
        raise NoReading(
            f"it is no stream of complex64: {error}. A message has {len(frame)} bytes, "
            f"from {bytes(frame[:32])!a}"
        ) from error
