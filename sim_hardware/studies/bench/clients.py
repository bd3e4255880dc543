"""The daemon's clients, in real time: each shipped radio, a user's readings, and open pages."""

import contextlib
import re
import socket
import threading
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from irsd.cli.commands.write import Shipped, shipped_text
from irsd.cli.output.progress import with_progress
from irsd.wire.addresses import split_host
from irsd.wire.header import Json
from sim_hardware.bench import EmulatedBench
from sim_hardware.bench_config import BOARD
from sim_hardware.daemon_process import free_addresses, own_loopback, page_server
from sim_hardware.studies.bench.tracking import SECONDS, by_measure, summary, watch
from sim_hardware.studies.parallel import apart
from sim_hardware.walk import Scene

ENTRIES = ("srsran", "srsran-websocket", "oai", "quectel", "tinysa", "nanovna")
PERIOD_S = 0.05  # in place of each stack's own, so that a round takes seconds
READINGS, PAGES = 64, 5


def through_entries(count: int, seed: int) -> Iterator[Json]:
    for name in ENTRIES:
        entry = re.sub(r"period_s = [\d.]+", f"period_s = {PERIOD_S}", shipped_text(Shipped(name)))
        config, losses = f'{BOARD}[sounding]\nmode = "power"\nreadings = {READINGS}\n{entry}', []
        for draw in with_progress(range(count), name, count):
            with EmulatedBench(
                config, seed=_seed(seed, draw), instruments=True, power_control=1
            ) as bench:
                bench.client.sound(wait=True)
                losses.append(bench.best_power_dbm()[0] - bench.true_power_dbm()[0])
        yield {"entry": name} | summary(losses) | {"within 1 dB": int(np.less(losses, 1).sum())}


def own_readings(count: int, seed: int) -> Iterator[Json]:
    runs = [_own(_seed(seed, draw)) for draw in with_progress(range(count), "measuring", count)]
    yield from by_measure(runs)


def _own(seed: int) -> dict[str, float]:
    patterns, began = np.random.default_rng(seed).integers(2, size=(READINGS, 256)), time.time()
    with EmulatedBench(seed=seed) as bench:
        start_s, client, began = time.time() - began, bench.client, time.time()
        client.sound(wait=True)
        round_s = (time.time() - began) / client.status()["sounding"]["last"]["probes"]

        def reading_s() -> float:
            began = time.time()
            for pattern in patterns:
                client.measure(pattern)
            return (time.time() - began) / len(patterns)

        with client.experiment():
            within_s = reading_s()
        return {
            "a bench starts (s)": start_s,
            "a reading in a round (ms)": 1e3 * round_s,
            "one in an experiment, over that": within_s / round_s,
            "one on its own, over that": reading_s() / round_s,
        }


def with_pages(count: int, seed: int) -> Iterator[Json]:
    """The same walks, with no server, and then with its pages."""
    draws = [_seed(seed, draw) for draw in range(count)]
    runs = [(_walk(own, 0), _walk(own, PAGES)) for own in with_progress(draws, "pages", count)]
    for pages, (losses, rates) in zip((0, PAGES), np.transpose(runs, (1, 2, 0)), strict=True):
        more = {"median": np.median(losses), "readings a second": rates.mean()}
        yield {"open pages": pages} | summary(losses.tolist()) | more


def _walk(seed: int, pages: int) -> tuple[float, float]:
    """Return the loss in dB, and the readings a second."""
    with Scene(seed) as scene, contextlib.ExitStack() as stack:
        scene.await_round()
        scene.client.hold()  # so that the tracker is as far on in both runs
        if pages:
            [listen] = free_addresses(1, own_loopback())
            stack.enter_context(page_server(scene.config_path, listen))
            stack.enter_context(apart(_open_pages, listen, pages))
        scene.client.resume()
        scene.room.walk(0, scene.radio.now_s(), 1.0)
        before, loss_db = scene.readings, float(watch(scene, SECONDS, resumes=False)[1].mean())
        return loss_db, (scene.readings - before) / SECONDS


@contextlib.contextmanager
def _open_pages(listen: str, pages: int) -> Iterator[None]:
    """One more asks for events, and never reads them."""
    over = threading.Event()
    with socket.create_connection(split_host(listen)) as stalled, ThreadPoolExecutor(pages) as pool:
        stalled.sendall(f"GET /api/events HTTP/1.1\r\nHost: {listen}\r\n\r\n".encode())
        asking = [pool.submit(_ask_as_a_page, listen, over) for _ in range(pages)]
        yield
        over.set()
        for page in asking:
            page.result()


def _ask_as_a_page(listen: str, over: threading.Event) -> None:
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    with fetch(f"http://{listen}/api/events?brief=true") as events:
        while not over.is_set():
            if events.readline() == b"event: status\n":
                with fetch(f"http://{listen}/api/beam") as beam:
                    beam.read()


def _seed(seed: int, draw: int) -> int:
    return 1000 * seed + 700 + draw
