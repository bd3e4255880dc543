"""What runs in a worker process: it loads the user's functions, and computes items.

Only workers import the user's module. So the server's own process takes none of a GPU's memory,
and nothing that the module does can stop it. This file imports little, so that a worker starts
quickly.
"""

import contextlib
import dataclasses
import multiprocessing
import socket
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from irsd import system
from irsd.errors import BadInput
from irsd.offload import functions, values
from irsd.offload.edge import sources
from irsd.offload.edge.pipe import Kind, Packet, Pipe
from irsd.offload.limits import MAX_ITEM_BYTES

MAX_CAUSE_LENGTH = 300


def serve(
    end: socket.socket, names: list[str], executor_name: str | None, pinned: sources.Sources | None
) -> None:
    """Be a worker until the server ends. `pinned` is what the first worker has loaded."""
    system.start_own_group()
    threading.Thread(target=_end_with_server, daemon=True).start()
    end.setblocking(True)
    pipe = Pipe(end)
    imported_before = set(sys.modules)
    try:
        if pinned is not None:
            sources.pin(pinned)
        loaded = [functions.load(name) for name in names]
        executor = None if executor_name is None else _make_executor(executor_name)
    except BadInput as error:
        pipe.send(Packet(Kind.ERROR, payload=str(error).encode(errors="replace")))
        system.end_own_group()

    description = b""
    if pinned is None:
        identities = [dataclasses.astuple(functions.identify(function)) for function in loaded]
        packages = {functions.split_name(name)[0].partition(".")[0] for name in names}
        description = values.encode([identities, sources.users_sources(imported_before, packages)])
    pipe.send(Packet(Kind.READY, payload=description))

    host = None if executor is None else _ExecutorHost(executor, pipe)
    with contextlib.suppress(EOFError):
        while True:
            for item in pipe.receive():
                if host is None:
                    pipe.send(_compute(loaded[item.function], item))
                else:
                    host.submit(loaded[item.function], item)
    system.end_own_group()


def _end_with_server() -> None:
    """End also in the middle of an item, and also if the server was killed."""
    server = multiprocessing.parent_process()
    if server is not None:
        server.join()
        system.end_own_group()


def _compute(function: Callable[[Any], Any], item: Packet) -> Packet:
    try:
        argument = values.decode(item.payload)
        began = time.perf_counter()
        result = function(argument)
    except (Exception, SystemExit) as error:  # whatever the user's function raises
        return _error(item, repr(error))
    return _result(item, result, time.perf_counter() - began)


def _result(item: Packet, result: object, seconds: float) -> Packet:
    try:
        payload = values.encode(result)
    except ValueError as error:
        return _error(item, f"in its result, {error}")
    if not values.is_within_limit(payload):
        return _error(item, f"its result is past the limit of {MAX_ITEM_BYTES >> 20} MiB")
    return Packet(Kind.RESULT, item.call, item.function, seconds, payload)


def _error(item: Packet, cause: str) -> Packet:
    payload = cause[:MAX_CAUSE_LENGTH].encode(errors="replace")
    return Packet(Kind.ERROR, item.call, item.function, payload=payload)


def _make_executor(name: str) -> Executor:
    make = functions.load(name)
    try:
        executor = make()
    except Exception as error:  # whatever the user's function raises
        raise BadInput(f"the executor cannot be made: {error!r}") from error
    if not isinstance(executor, Executor):
        kind = type(executor).__name__
        raise BadInput(f"executor must return a concurrent.futures.Executor, not a {kind}")
    return executor


class _ExecutorHost:
    """Hands items to the user's executor. If that breaks, this process ends, and is made anew."""

    def __init__(self, executor: Executor, pipe: Pipe) -> None:
        self._executor = executor
        self._pipe = pipe
        self._sending = threading.Lock()  # replies come on the executor's threads

    def submit(self, function: Callable[[Any], Any], item: Packet) -> None:
        try:
            argument = values.decode(item.payload)
        except (ValueError, TypeError) as error:
            self._send(_error(item, repr(error)))
            return
        began = time.perf_counter()
        try:
            future = self._executor.submit(function, argument)
        except Exception as error:  # each kind of executor has its own, as Dask's ClosedClientError
            self._give_up(item, error)
        else:
            future.add_done_callback(lambda done: self._reply(item, done, began))

    def _reply(self, item: Packet, future: Future[Any], began: float) -> None:
        try:
            result = future.result()
        except BrokenExecutor as error:
            self._give_up(item, error)
        except BaseException as error:  # the user's function raised, or the item was cancelled
            self._send(_error(item, repr(error)))
        else:
            self._send(_result(item, result, time.perf_counter() - began))

    def _give_up(self, item: Packet, error: Exception) -> None:
        self._send(_error(item, f"the executor is broken: {error!r}"))
        system.end_own_group()

    def _send(self, packet: Packet) -> None:
        with self._sending:
            self._pipe.send(packet)
