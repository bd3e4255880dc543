"""Independent jobs on every core, with progress on standard error."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from irsd.solvers.solve import load_solver

T = TypeVar("T")


def with_progress(items: Iterable[T], what: str, total: int) -> Iterable[T]:
    console = Console(stderr=True)
    if console.is_terminal:
        return track(items, what, total=total, console=console)
    console.print(what, markup=False, highlight=False)
    return items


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
