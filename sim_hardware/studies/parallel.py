"""Independent jobs on every core, with progress on standard error."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from multiprocessing.synchronize import Event
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from irsd.cli.output.progress import with_progress
from irsd.solvers.solve import load_solver

T = TypeVar("T")


class Workers:
    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    def map(self, what: str, job: Callable[..., T], arguments: Sequence[Sequence[Any]]) -> list[T]:
        chunk = max(len(arguments) // 200, 1)
        results = self._pool.map(job, *zip(*arguments, strict=True), chunksize=chunk)
        return list(with_progress(results, what, len(arguments)))


@contextmanager
def workers() -> Iterator[Workers]:
    load_solver("fast")  # compiled once, not in every worker
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=_start)
    try:
        yield Workers(pool)
    finally:
        pool.shutdown(cancel_futures=True)


def _start() -> None:
    load_solver("fast")
    threadpool_limits(1)


@contextmanager
def apart(
    manager: Callable[..., AbstractContextManager[None]], *arguments: object
) -> Iterator[None]:
    """Enter that in a process of its own: no board or browser shares the radio's interpreter."""
    context = multiprocessing.get_context("spawn")
    ready, done = context.Event(), context.Event()
    process = context.Process(target=_within, args=(manager, arguments, ready, done), daemon=True)
    process.start()
    try:
        ready.wait(60)
        yield
    finally:
        done.set()
        process.join()
    if process.exitcode:
        raise OSError(f"{manager.__name__} failed in its process")


def _within(
    manager: Callable[..., AbstractContextManager[None]],
    arguments: tuple[object, ...],
    ready: Event,
    done: Event,
) -> None:
    with manager(*arguments):
        ready.set()
        done.wait()
