"""Studies of the daemon's clients in real time: shipped radios, `Client.measure`, and web pages."""

import contextlib
import re
import socket
import threading
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from irsd import Client
from irsd.cli.commands.write import Shipped, shipped_text
from irsd.cli.output.progress import with_progress
from irsd.model.values import Ints
from irsd.wire.addresses import split_host
from irsd.wire.header import Json
from sim_hardware.bench import EmulatedBench
from sim_hardware.bench_config import BOARD
from sim_hardware.daemon_process import free_addresses, own_loopback, page_server
from sim_hardware.studies.bench.columns import mean_and_worst, row_for_each_measure
from sim_hardware.studies.bench.live_tracking import watch
from sim_hardware.studies.bench.tracking import WALK_S
from sim_hardware.studies.parallel import in_another_process
from sim_hardware.walk import Scene

# The [[radios]] entries that irsd ships, whose instruments the emulator plays.
ENTRIES = ("srsran", "srsran-websocket", "oai", "quectel", "tinysa", "nanovna")
PERIOD_S = 0.05  # in place of each stack's own, so that a round takes seconds
READINGS = 64  # in a round
PAGES = 5  # that are open at once


def _seeds(count: int, seed: int) -> list[int]:
    return [1000 * seed + 700 + draw for draw in range(count)]


def through_entries(count: int, seed: int) -> Iterator[Json]:
    """Yield the loss in dB after a round, for each shipped entry as the radio."""
    for name in ENTRIES:
        entry = re.sub(r"period_s = [\d.]+", f"period_s = {PERIOD_S}", shipped_text(Shipped(name)))
        config = f'{BOARD}[sounding]\nmode = "power"\nreadings = {READINGS}\n{entry}'
        losses_db = []
        for room_seed in with_progress(_seeds(count, seed), name, count):
            with EmulatedBench(config, seed=room_seed, instruments=True, power_control=1) as bench:
                bench.client.sound(wait=True)
                losses_db.append(bench.best_power_dbm()[0] - bench.true_power_dbm()[0])
        within = int(np.less(losses_db, 1).sum())
        yield {"entry": name, **mean_and_worst(losses_db), "within 1 dB": within}


def measure_times(count: int, seed: int) -> Iterator[Json]:
    """Yield how long a reading takes by `Client.measure`, against one in the daemon's round."""
    seeds = with_progress(_seeds(count, seed), "measuring", count)
    yield from row_for_each_measure([_time_readings(room_seed) for room_seed in seeds])


def _time_readings(seed: int) -> dict[str, float]:
    patterns = np.random.default_rng(seed).integers(2, size=(READINGS, 256))
    began = time.time()
    with EmulatedBench(seed=seed) as bench:
        start_s = time.time() - began
        client = bench.client
        in_round_s = _reading_in_a_round_s(client)
        with client.experiment():
            in_experiment_s = _reading_by_measure_s(client, patterns)
        alone_s = _reading_by_measure_s(client, patterns)
    return {
        "a bench starts (s)": start_s,
        "a reading in a round (ms)": 1e3 * in_round_s,
        "one in an experiment, over that": in_experiment_s / in_round_s,
        "one on its own, over that": alone_s / in_round_s,
    }


def _reading_in_a_round_s(client: Client) -> float:
    began = time.time()
    client.sound(wait=True)
    round_s = time.time() - began
    sounding = client.status()["sounding"]
    assert sounding is not None and sounding["last"] is not None
    return round_s / sounding["last"]["probes"]


def _reading_by_measure_s(client: Client, patterns: Ints) -> float:
    began = time.time()
    for pattern in patterns:
        client.measure(pattern)
    return (time.time() - began) / len(patterns)


class _Walk(NamedTuple):
    loss_db: float
    readings_per_s: float


def with_pages(count: int, seed: int) -> Iterator[Json]:
    """Yield how well the same walks are tracked with no web server, and with open pages."""
    walks_by_pages: dict[int, list[_Walk]] = {0: [], PAGES: []}
    for room_seed in with_progress(_seeds(count, seed), "pages", count):
        for pages, walks in walks_by_pages.items():
            walks.append(_walk(room_seed, pages))
    for pages, walks in walks_by_pages.items():
        losses_db = [walk.loss_db for walk in walks]
        yield {
            "open pages": pages,
            **mean_and_worst(losses_db),
            "median": np.median(losses_db),
            "readings a second": np.mean([walk.readings_per_s for walk in walks]),
        }


def _walk(seed: int, pages: int) -> _Walk:
    with Scene(seed) as scene, contextlib.ExitStack() as stack:
        scene.await_round()
        scene.client.hold()  # so that the tracker is as far on in both runs
        if pages:
            [listen] = free_addresses(1, own_loopback())
            stack.enter_context(page_server(scene.config_path, listen))
            stack.enter_context(in_another_process(_open_pages, listen, pages))
        scene.client.resume()
        scene.room.walk(0, scene.radio.now_s(), 1.0)
        readings_before = scene.readings
        loss_db = watch(scene, WALK_S, resumes=False).mean_loss_db()
        return _Walk(loss_db, (scene.readings - readings_before) / WALK_S)


@contextlib.contextmanager
def _open_pages(listen: str, pages: int) -> Iterator[None]:
    """Act as so many browsers, and as one more that asks for events and never reads them."""
    over = threading.Event()
    with socket.create_connection(split_host(listen)) as stalled, ThreadPoolExecutor(pages) as pool:
        stalled.sendall(f"GET /api/events HTTP/1.1\r\nHost: {listen}\r\n\r\n".encode())
        browsers = [pool.submit(_act_as_a_page, listen, over) for _ in range(pages)]
        yield
        over.set()
        for browser in browsers:
            browser.result()


def _act_as_a_page(listen: str, over: threading.Event) -> None:
    """Follow the server's events, and fetch the beam after each status."""
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    with fetch(f"http://{listen}/api/events?brief=true") as events:
        while not over.is_set():
            if events.readline() == b"event: status\n":
                with fetch(f"http://{listen}/api/beam") as beam:
                    beam.read()
