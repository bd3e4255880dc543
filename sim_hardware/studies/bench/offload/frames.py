"""Three cameras with a deadline: irsd beside bare ZeroMQ and imagezmq, steered and not."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from irsd import Codebook, Device, solve
from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.model.values import Floats, Ints
from irsd.wire.header import Json
from sim_hardware.bench import EmulatedBench
from sim_hardware.studies.bench.offload import peers, testbed
from sim_hardware.studies.bench.offload.model import Taking, checksum, detect
from sim_hardware.studies.bench.offload.peers import Camera

CAMERAS = 3
FPS = 7.0
DEADLINE_S = 0.2
LOCAL_S = 0.266  # of the model on a camera, which so cannot meet the deadline alone
SECONDS = 15.0
# Of bare ZeroMQ: one frame on the air, while the last one's result is on its way back.
MOST_IN_FLIGHT = 2
NEW_RANDOM_PATTERN_EVERY_S = 1.0

LEAST_ON_TIME = 0.9
CAPACITY_SECONDS = 6.0
CAPACITY_STEPS_FPS = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 18)

Way = Callable[[list[Camera]], testbed.Job]


def by_irsd(cameras: list[Camera], device: testbed.Device) -> list[float]:
    """Return each frame's latency, from the camera to the caller. A dropped one's is infinite."""
    camera = cameras[device.number]
    right: list[int] = []

    def frames() -> Iterator[bytes]:
        for frame in camera.frames():
            yield frame
            right.append(checksum(frame))

    latencies_s = []
    results = []
    for result in device.offloader.stream(Taking(LOCAL_S, detect), frames(), deadline_s=DEADLINE_S):
        took_s = time.monotonic() - camera.due_at(result.index)
        latencies_s.append(math.inf if result.where == "dropped" else took_s)
        results.append(result)
    if any(each.where != "dropped" and each.value != right[each.index] for each in results):
        raise ArithmeticError("a result is wrong")
    return latencies_s


WAYS: dict[str, Way] = {
    "irsd": lambda cameras: partial(by_irsd, cameras),
    "bare ZeroMQ": lambda cameras: partial(peers.by_zeromq, cameras, MOST_IN_FLIGHT),
    "imagezmq": lambda cameras: partial(peers.by_imagezmq, cameras),
}


class _Room:
    """One bench with its cameras, which can be filmed in each way."""

    def __init__(self, bench: EmulatedBench, fleet: testbed.Fleet, seed: int) -> None:
        self._bench = bench
        self._fleet = fleet
        self._generator = np.random.default_rng(seed)
        self.phases = self._generator.random(CAMERAS)  # of each camera, as shares of its period
        self._common = _best_common_pattern(bench)

    @contextlib.contextmanager
    def set_up(self, way: str, surface: str) -> Iterator[None]:
        """`surface` is a policy of irsd's, or else "common" or "random"."""
        bench = self._bench
        address = load_config(bench.config_path).edge.listen
        with contextlib.ExitStack() as stack:
            if way == "irsd":
                stack.enter_context(testbed.serving(bench, detect, surface))
                stack.callback(self._fleet.run, testbed.Device.close)
            else:
                serve = peers.serve_imagezmq if way == "imagezmq" else peers.serve_in_threads
                stack.enter_context(peers.peer_server(serve, address, detect))
                stack.callback(bench.client.resume)
            if surface == "common":
                bench.client.set(self._common)
            if surface == "random":
                stack.enter_context(self._random_patterns())
            yield

    def film(self, way: str, fps: float, seconds: float, phases: Floats) -> Floats:
        """Return the latencies [cameras, frames]."""
        starts_at = time.monotonic() + 0.3
        count = max(round(fps * seconds), 10)
        cameras = [Camera(fps, count, starts_at + phase / fps) for phase in phases]
        return np.array(self._fleet.run(WAYS[way](cameras)))

    def pushes(self) -> int:
        return int(self._bench.client.status()["panels"][0]["pushes"])

    @contextlib.contextmanager
    def _random_patterns(self) -> Iterator[None]:
        is_over = threading.Event()

        def change() -> None:
            with type(self._bench.client).from_config(self._bench.config_path) as client:
                while not is_over.is_set():
                    client.set(self._generator.integers(2, size=len(self._common)))
                    is_over.wait(NEW_RANDOM_PATTERN_EVERY_S)

        thread = threading.Thread(target=change)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()


def _best_common_pattern(bench: EmulatedBench) -> Ints:
    """Return the pattern with the least airtime for a frame of each camera, on the true channel."""
    cell = load_config(bench.config_path).defaults.cell
    frame = Device(task_bits=2e5, cycles_per_bit=1e-3, local_hz=1.0)
    ids = bench.client.status()["devices"] or []
    decision = bench.client.demand([vars(frame) | {"id": device} for device in ids])
    assert decision["type"] == "decision"
    candidates = [np.array(decision["states"])]
    bench.client.demand(None)
    for objective in ("latency", "worst", "rate"):
        devices = [frame] * CAMERAS
        codebook = Codebook.uniform(1)
        found = solve(bench.true_channel(), devices, cell, codebook, effort=20, objective=objective)
        assert found.states is not None
        candidates.append(found.states)
    airtimes = [np.sum(1 / testbed.rates_bps(bench, bench.power_dbm_under(c))) for c in candidates]
    return candidates[int(np.argmin(airtimes))]


def _rooms(count: int, seed: int, doing: str) -> Iterator[_Room]:
    for number in with_progress(range(count), doing, count):
        room_seed = 1000 * seed + 500 + number
        with (
            testbed.steered_bench(CAMERAS, room_seed) as bench,
            testbed.Fleet(bench.uplink_addresses) as fleet,
        ):
            yield _Room(bench, fleet, room_seed)


def on_time(count: int, seed: int, seconds: float = SECONDS) -> Iterator[Json]:
    """Each way at 7 frames a second, with cameras that run free and with ones in step."""
    cases = [
        ("free", "irsd", "auto"),
        ("free", "irsd", "turns"),
        ("free", "bare ZeroMQ", "common"),
        ("free", "imagezmq", "common"),
        ("free", "bare ZeroMQ", "random"),
        ("in step", "irsd", "auto"),
        ("in step", "irsd", "turns"),
        ("in step", "bare ZeroMQ", "common"),
    ]
    latencies_s: dict[tuple[str, str, str], list[Floats]] = {case: [] for case in cases}
    pushes = dict.fromkeys(cases, 0)
    for room in _rooms(count, seed, "cameras"):
        for case in cases:
            timing, way, surface = case
            phases = room.phases if timing == "free" else np.zeros(CAMERAS)
            with room.set_up(way, surface):
                before = room.pushes()
                latencies_s[case].append(room.film(way, FPS, seconds, phases))
                pushes[case] += room.pushes() - before
    for case, rooms in latencies_s.items():
        shares = np.mean(np.array(rooms) <= DEADLINE_S, axis=-1)
        median_s = float(np.median(rooms))
        yield dict(zip(("cameras", "way", "surface"), case, strict=True)) | {
            "on time": f"{shares.mean():.1%}",
            "worst camera": f"{shares.min():.1%}",
            "median_s": median_s if math.isfinite(median_s) else "dropped",
            "new patterns a run": round(pushes[case] / count),
        }


def capacity(count: int, seed: int) -> Iterator[Json]:
    """The most frames a second of each camera at which each has 90% on time."""
    cases = [
        ("irsd", "auto"),
        ("bare ZeroMQ", "common"),
        ("bare ZeroMQ", "random"),
        ("imagezmq", "random"),
    ]
    found: dict[tuple[str, str], list[float]] = {case: [] for case in cases}
    for room in _rooms(count, seed, "capacity"):
        for way, surface in cases:
            with room.set_up(way, surface):
                found[way, surface].append(_most_fps(room, way))
    for (way, surface), rates in found.items():
        by_room = ", ".join(f"{fps:g}" for fps in rates)
        yield {"way": way, "surface": surface, "frames a second": np.mean(rates), "rooms": by_room}


def _most_fps(room: _Room, way: str) -> float:
    """Bisect the steps. 0 means that even the slowest is not on time."""
    passed = -1
    failed = len(CAPACITY_STEPS_FPS)
    while failed - passed > 1:
        step = (passed + failed) // 2
        latencies_s = room.film(way, CAPACITY_STEPS_FPS[step], CAPACITY_SECONDS, room.phases)
        if np.mean(latencies_s <= DEADLINE_S, axis=1).min() >= LEAST_ON_TIME:
            passed = step
        else:
            failed = step
    return float(CAPACITY_STEPS_FPS[passed]) if passed >= 0 else 0.0
