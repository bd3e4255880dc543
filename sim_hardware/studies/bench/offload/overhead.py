"""What irsd itself costs an item or a frame, on loopback with no emulated link."""

import queue
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import zmq

from irsd.config import load_config
from irsd.offload.workload import drawn_items
from irsd.wire.header import Json
from sim_hardware.studies.bench.offload import peers, testbed
from sim_hardware.studies.bench.offload.model import Taking, checksum

TINY_ITEMS = 100_000
FRAMES = 300
# Between frames: none, and one in which the processor goes to sleep and its caches go cold.
FRAME_PAUSES_S = {"back to back": 0.0, "10 ms apart": 0.01}
SLOW_DEVICE_S = 0.05


def overheads(count: int, seed: int) -> Iterator[Json]:
    """Each figure is the median of so many runs."""
    with testbed.steered_bench(1, 1000 * seed + 400) as bench:
        address = load_config(bench.config_path).edge.listen
        with testbed.Fleet([address]) as fleet:

            def median_s(job: testbed.Job) -> float:
                return float(np.median([fleet.run(job)[0] for _ in range(count + 1)][1:]))

            with peers.peer_server(peers.serve_inline, address, checksum):
                bare_s = {
                    when: median_s(partial(_frames_by_zeromq, pause_s))
                    for when, pause_s in FRAME_PAUSES_S.items()
                }
            with testbed.serving(bench, checksum):
                for when, pause_s in FRAME_PAUSES_S.items():
                    frame_s = median_s(partial(_frames_by_irsd, pause_s))
                    yield _row(f"frames of 25 kB, {when}", frame_s, bare_s[when], "bare ZeroMQ")
                for kind, make in (("8 bytes", _tiny_bytes), ("4 NumPy numbers", _tiny_arrays)):
                    local_s = median_s(partial(_tiny_items, make, False))
                    item_s = median_s(partial(_tiny_items, make, True))
                    yield _row(f"each of 100,000 items of {kind}", item_s, local_s, "a plain loop")
                for number, size in ((600, 100_000), (5000, 100)):
                    item_s = median_s(partial(_offloaded_items, number, size))
                    yield _row(f"each offloaded item of {size:,} bytes, by `map`", item_s)


def _row(what: str, irsd_s: float, peer_s: float | None = None, peer: str = "") -> Json:
    row = {"what": what, "irsd": _microseconds(irsd_s), "for comparison": "", "over that": ""}
    if peer_s is not None:
        row["for comparison"] = f"{_microseconds(peer_s)} for {peer}"
        row["over that"] = _microseconds(irsd_s - peer_s)
    return row


def _microseconds(seconds: float) -> str:
    return f"{1e6 * seconds:.0f} µs" if seconds > 1e-5 else f"{1e6 * seconds:.1f} µs"


def _frames_by_zeromq(pause_s: float, device: testbed.Device) -> float:
    [frame] = drawn_items(1, 25_000, 0)
    latencies_s = []
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.connect(device.address)
        for _ in range(FRAMES):
            time.sleep(pause_s)
            began = time.perf_counter()
            socket.send(frame)
            socket.recv()
            latencies_s.append(time.perf_counter() - began)
    return float(np.median(latencies_s))


def _frames_by_irsd(pause_s: float, device: testbed.Device) -> float:
    """From when the camera gives a frame until the caller has its result. One is in flight."""
    [frame] = drawn_items(1, 25_000, 0)
    answered: queue.SimpleQueue[None] = queue.SimpleQueue()
    given_at = []

    def camera() -> Iterator[bytes]:
        for _ in range(FRAMES):
            time.sleep(pause_s)
            given_at.append(time.perf_counter())
            yield frame
            answered.get()

    latencies_s = []
    model = Taking(SLOW_DEVICE_S, checksum)
    for result in device.offloader.stream(model, camera(), deadline_s=0.2):
        latencies_s.append(time.perf_counter() - given_at[result.index])
        answered.put(None)
    return float(np.median(latencies_s))


def _tiny_bytes() -> list[Any]:
    return [number.to_bytes(8) for number in range(TINY_ITEMS)]


def _tiny_arrays() -> list[Any]:
    return list(np.arange(4 * TINY_ITEMS).reshape(-1, 4))


def _tiny_items(make: Callable[[], list[Any]], by_irsd: bool, device: testbed.Device) -> float:
    items = make()
    began = time.perf_counter()
    results = device.offloader.map(checksum, items) if by_irsd else [checksum(i) for i in items]
    return (time.perf_counter() - began) / len(results)


def _offloaded_items(count: int, size: int, device: testbed.Device) -> float:
    edge = device.offloader
    edge.map(Taking(SLOW_DEVICE_S, checksum), drawn_items(count, size, 0))
    return float(edge.last["latency_s"] / edge.last["offloaded"])
