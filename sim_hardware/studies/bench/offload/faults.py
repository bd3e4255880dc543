"""What faults cost a device's tasks and frames, and a long run of tasks among faults."""

import contextlib
import os
import random
import re
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from irsd import Offloader
from irsd.cli.output.progress import with_progress
from irsd.config import load_config
from irsd.offload.workload import drawn_items
from irsd.wire.header import Json
from sim_hardware.studies.bench.offload import batches, frames, testbed
from sim_hardware.studies.bench.offload.model import Taking, checksum, detect, fallible
from sim_hardware.studies.bench.offload.peers import Camera
from sim_hardware.studies.bench.offload.testbed import FAULTS, FallibleEdge

# A task's items, and the device's time for one.
TASKS = ((60, batches.ITEM_S), (1, 0.3))
BROKEN_TASKS = 3
INTO_TASK = 0.3  # the share of a healthy task's time after which the fault begins

STREAM_FAULT_AT_S = 2.0
STREAM_FAULT_S = 3.0
STREAM_S = 9.0
FALLBACK_S = 0.12  # of a camera's own model, which can just keep up

SOAK_FAULT_EVERY = 250  # tasks
SOAK_FAULT_S = 0.3


def checked_task(edge: Offloader, items: list[bytes], item_s: float) -> Json:
    """Run a task whose function is the FallibleEdge's, and return `Offloader.last`."""
    if edge.map(Taking(item_s, fallible), items) != list(map(checksum, items)):
        raise ArithmeticError("a result is lost, wrong or out of order")
    return edge.last


def of_tasks(count: int, seed: int) -> Iterator[Json]:
    with testbed.steered_bench(1, 1000 * seed + 400) as bench, FallibleEdge(bench) as server:
        for number, item_s in TASKS:
            items = drawn_items(number, 16_000, seed)
            edge = bench.offloader()
            for fault in with_progress(FAULTS, "faults", len(FAULTS)):
                runs = [_outage(server, fault, edge, items, item_s) for _ in range(count)]
                first, lost, later, back_s = np.max(runs, axis=0)
                yield {
                    "items": number,
                    "fault": fault,
                    "first task over local": first,
                    "its loss over its prediction": max(lost, 0.0),
                    "later tasks over local": later,
                    "back_s": back_s,
                }
            edge.close()


def _outage(
    server: FallibleEdge, fault: str, edge: Offloader, items: list[bytes], item_s: float
) -> tuple[float, float, float, float]:
    """Return a row's figures. The last runs from the repair to the end of an offloaded task."""
    for _ in range(6):
        healthy_s = checked_task(edge, items, item_s)["latency_s"]
    timer = threading.Timer(INTO_TASK * healthy_s, server.break_by, [fault])
    timer.start()
    first, *later = [checked_task(edge, items, item_s) for _ in range(BROKEN_TASKS)]
    timer.join()
    server.repair()
    repaired_at = time.monotonic()
    while not checked_task(edge, items, item_s)["offloaded"]:
        pass
    back_s = time.monotonic() - repaired_at

    local_s = len(items) * item_s
    lost = (first["latency_s"] - local_s) / first["predicted_s"]
    slowest_s = max(task["latency_s"] for task in later)
    return first["latency_s"] / local_s, lost, slowest_s / local_s, back_s


def of_streams(count: int, seed: int) -> Iterator[Json]:
    """A camera whose own model is in time, and one whose model is not."""
    with testbed.steered_bench(1, 1000 * seed + 400) as bench, FallibleEdge(bench) as server:
        for fault in with_progress(FAULTS, "faults in mid-stream", len(FAULTS)):
            row: Json = {"fault": fault}
            for name, local_s in (("quick", FALLBACK_S), ("slow", frames.LOCAL_S)):
                runs = []
                for _ in range(count):
                    with bench.offloader() as edge:
                        runs.append(_broken_stream(server, fault, edge, local_s))
                missed, back_s = np.max(runs, axis=0)
                row |= {f"{name} model: not on time": int(missed), f"{name} model: back_s": back_s}
            yield row


def _broken_stream(
    server: FallibleEdge, fault: str, edge: Offloader, local_s: float
) -> tuple[int, float]:
    """Return how many frames were not on time, and when after the repair all were the server's."""
    camera = Camera(frames.FPS, round(frames.FPS * STREAM_S), time.monotonic())
    repaired_at = []

    def break_and_repair() -> None:
        server.break_by(fault)
        time.sleep(STREAM_FAULT_S + random.random() / frames.FPS)
        server.repair()
        repaired_at.append(time.monotonic())

    timer = threading.Timer(STREAM_FAULT_AT_S, break_and_repair)
    timer.start()
    model = Taking(local_s, fallible)
    results = list(edge.stream(model, camera.frames(), deadline_s=frames.DEADLINE_S))
    timer.join()
    if [result.index for result in results] != list(range(camera.count)):
        raise ArithmeticError("a frame has no result")
    since_fault = results[round(frames.FPS * STREAM_FAULT_AT_S) - 1 :]
    last_bad = max(each.index for each in results if each.where != "edge" or not each.on_time)
    missed = sum(not each.on_time for each in since_fault)
    return missed, max(camera.due_at(last_bad + 1) - repaired_at[0], 0.0)


def vanishing(count: int, seed: int) -> Iterator[Json]:
    """What two devices lose, if a third is killed while it has the link."""
    others = (1, 2)
    delays_s = []
    with testbed.steered_bench(3, 1000 * seed + 400) as bench, testbed.serving(bench, detect):
        for _ in with_progress(range(count), "vanishing", count):
            with testbed.Fleet(bench.uplink_addresses) as fleet:
                for _ in range(3):
                    fleet.run(batches.run_task, pause_s=batches.PAUSE_S)
                fleet.start(batches.run_task, others)
                usual = fleet.results(others)

                fleet.start(batches.run_task, [0])
                time.sleep(batches.PAUSE_S)
                fleet.processes[0].kill()
                fleet.start(batches.run_task, others)
                delayed = fleet.results(others)
            usual_s, delayed_s = (
                np.sort([t["latency_s"] for t in run]) for run in (usual, delayed)
            )
            delays_s.append(np.max(delayed_s - usual_s))
    yield {"runs": count, "the others lose_s": np.mean(delays_s), "at most_s": max(delays_s)}


def soak(tasks: int, seed: int) -> Iterator[Json]:
    """Small tasks, with a fault every few hundred. A wrong result ends the run."""
    generator = random.Random(seed)
    offloaded = 0
    rows = []
    repair_at = None
    with (
        testbed.steered_bench(2, 1000 * seed + 400) as bench,
        FallibleEdge(bench) as server,
        Offloader(load_config(bench.config_path).edge.listen, "camera1") as direct,
    ):
        behind_uplink = bench.offloader(1)  # only this one feels a freeze
        for number in with_progress(range(1, tasks + 1), "tasks", tasks):
            if repair_at is not None and time.monotonic() > repair_at:
                server.repair()
                repair_at = None
            elif repair_at is None and number % SOAK_FAULT_EVERY == SOAK_FAULT_EVERY // 2:
                # The last half has one server, whose memory is then seen to be flat.
                faults = [each for each in FAULTS if each != "server dies" or 2 * number < tasks]
                server.break_by(generator.choice(faults))
                repair_at = time.monotonic() + SOAK_FAULT_S
            items = [generator.randbytes(generator.randrange(2000)) for _ in range(12)]
            edge = behind_uplink if number % 10 == 0 else direct
            offloaded += checked_task(edge, items, 0.003)["offloaded"]
            if number % max(tasks // 4, 1) == 0:
                rows.append(
                    {
                        "tasks": number,
                        "items offloaded": offloaded,
                        "device_bytes": resident_bytes(os.getpid()),
                        "server_bytes": resident_bytes(server.process.pid),
                    }
                )
    yield from rows


def resident_bytes(process: int) -> int:
    """Return a process's memory, or 0 on a system with no /proc."""
    with contextlib.suppress(OSError):
        status = Path(f"/proc/{process}/status").read_text("utf-8")
        if found := re.search(r"VmRSS:\s*(\d+)", status):
            return 1024 * int(found[1])
    return 0
