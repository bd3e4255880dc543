"""Runs a study's work in other processes: independent jobs on every core, or one helper."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from irsd.cli.output.progress import with_progress
from irsd.solvers.solve import load_solver

T = TypeVar("T")

# Many small jobs are sent in about this many chunks, since each chunk costs a round trip.
CHUNKS = 200
# How long `in_another_process` waits for its process to be ready.
START_S = 60


class Workers:
    """A pool of processes that shows its progress on standard error."""

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    def map(self, what: str, job: Callable[..., T], arguments: Sequence[Sequence[Any]]) -> list[T]:
        """Call `job` with each tuple of arguments, and return the results in order.

        `what` labels the progress. The first job that raises ends the call with its error.
        """
        chunk_size = max(len(arguments) // CHUNKS, 1)
        results = self._pool.map(job, *zip(*arguments, strict=True), chunksize=chunk_size)
        return list(with_progress(results, what, len(arguments)))


@contextmanager
def workers() -> Iterator[Workers]:
    """Provide a worker for each core. Jobs that have not begun are dropped at the end."""
    load_solver("fast")  # compiled once, not in every worker
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(mp_context=context, initializer=_start_worker)
    try:
        yield Workers(pool)
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    load_solver("fast")
    threadpool_limits(1)


@contextmanager
def in_another_process(
    manager: Callable[..., AbstractContextManager[None]], *arguments: object
) -> Iterator[None]:
    """Keep `with manager(*arguments)` open in another process, for as long as this block runs.

    So an emulated board or browser does not compete with the timed code for the interpreter.
    """
    context = multiprocessing.get_context("spawn")
    # Not an Event: setting one blocks for ever, if a process was killed while it waited for it.
    ours, theirs = context.Pipe()
    process = context.Process(target=_keep_open, args=(manager, arguments, theirs), daemon=True)
    with theirs:
        process.start()
    try:
        ours.poll(START_S)
        yield
    finally:
        ours.close()
        process.join()
    if process.exitcode:
        raise OSError(f"{manager.__name__} failed in its process")


def _keep_open(
    manager: Callable[..., AbstractContextManager[None]],
    arguments: tuple[object, ...],
    parent: Connection,
) -> None:
    with manager(*arguments):
        parent.send_bytes(b"ready")
        parent.poll(None)  # until the parent closes its end
