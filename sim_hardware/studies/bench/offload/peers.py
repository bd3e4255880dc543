"""What a lab would use in irsd's place to get a camera's frames to a model.

Each camera function returns every frame's latency, which is infinite for one that was dropped.
"""

import contextlib
import math
import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.synchronize import Event

import zmq

from irsd.offload.workload import drawn_items
from sim_hardware.studies.bench.offload.testbed import Device

WORKERS = 2
LAST_REPLIES_S = 1.0


@dataclass(frozen=True)
class Camera:
    """Frames of one size at a steady rate. Its first is at `starts_at`, on the monotonic clock."""

    fps: float
    count: int
    starts_at: float
    frame_bytes: int = 25_000

    def due_at(self, index: int) -> float:
        return self.starts_at + index / self.fps

    def frames(self) -> Iterator[bytes]:
        """Yield each frame at its time."""
        [noise] = drawn_items(1, self.frame_bytes, 0)
        for index in range(self.count):
            time.sleep(max(self.due_at(index) - time.monotonic(), 0))
            yield index.to_bytes(4) + noise[4:]


def by_zeromq(cameras: list[Camera], most_in_flight: int, device: Device) -> list[float]:
    """Send each frame at once over a bare DEALER socket, unless so many are in flight already."""
    camera = cameras[device.number]
    [noise] = drawn_items(1, camera.frame_bytes, 0)
    latencies_s = [math.inf] * camera.count
    in_flight = 0
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(device.address)
        for index in range(camera.count + 1):
            until = camera.due_at(index) + (LAST_REPLIES_S if index == camera.count else 0)
            while (left_s := until - time.monotonic()) > 0:
                if socket.poll(int(1000 * left_s)):
                    answered = int.from_bytes(socket.recv_multipart()[0])
                    latencies_s[answered] = time.monotonic() - camera.due_at(answered)
                    in_flight -= 1
            if index < camera.count and in_flight < most_in_flight:
                socket.send_multipart([index.to_bytes(4), noise])
                in_flight += 1
    return latencies_s


def by_imagezmq(cameras: list[Camera], device: Device) -> list[float]:
    """Send the newest frame with imagezmq, whenever the one before has its reply."""
    import imagezmq

    camera = cameras[device.number]
    [noise] = drawn_items(1, camera.frame_bytes, 0)
    latencies_s = [math.inf] * camera.count
    with imagezmq.ImageSender(device.address) as sender:
        sender.zmq_socket.linger = 0
        sender.zmq_socket.rcvtimeo = 3000
        index = 0
        with contextlib.suppress(zmq.Again):  # its link carries next to nothing
            while index < camera.count:
                time.sleep(max(camera.due_at(index) - time.monotonic(), 0))
                sender.send_jpg(str(index), noise)
                latencies_s[index] = time.monotonic() - camera.due_at(index)
                newest = math.floor((time.monotonic() - camera.starts_at) * camera.fps)
                index = max(index + 1, newest)
    return latencies_s


@contextlib.contextmanager
def peer_server(
    serve: Callable[[str, Callable[[bytes], int], Event], None],
    address: str,
    function: Callable[[bytes], int],
) -> Iterator[None]:
    """Run one of the servers below in a process of its own, for a `with` block."""
    context = multiprocessing.get_context("spawn")
    is_ready = context.Event()
    process = context.Process(target=serve, args=(address, function, is_ready), daemon=True)
    process.start()
    try:
        is_ready.wait(60)
        yield
    finally:
        process.kill()
        process.join()


def serve_in_threads(address: str, function: Callable[[bytes], int], is_ready: Event) -> None:
    """A ROUTER with as many workers as irsd has."""
    context = zmq.Context()
    front = context.socket(zmq.ROUTER)
    front.bind(address)
    back = context.socket(zmq.DEALER)
    back.bind("inproc://workers")

    def work() -> None:
        socket = context.socket(zmq.DEALER)
        socket.connect("inproc://workers")
        _answer_for_ever(socket, function)

    for _ in range(WORKERS):
        threading.Thread(target=work, daemon=True).start()
    is_ready.set()
    zmq.proxy(front, back)


def serve_inline(address: str, function: Callable[[bytes], int], is_ready: Event) -> None:
    """A ROUTER that computes in its own loop, which is the quickest for a quick function."""
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(address)
    is_ready.set()
    _answer_for_ever(socket, function)


def serve_imagezmq(address: str, function: Callable[[bytes], int], is_ready: Event) -> None:
    import imagezmq

    hub = imagezmq.ImageHub(address)
    is_ready.set()
    while True:
        _, frame = hub.recv_jpg()
        hub.send_reply(b"%d" % function(bytes(frame)))


def _answer_for_ever(socket: zmq.Socket[bytes], function: Callable[[bytes], int]) -> None:
    while True:
        *envelope, frame = socket.recv_multipart()
        socket.send_multipart([*envelope, b"%d" % function(frame)])
