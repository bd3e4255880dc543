"""The server's worker processes: starts them, gives them items, and replaces those that fail.

It runs on the server's loop, and never blocks that. Unlike those of a `multiprocessing.Pool`, a
worker here can be ended when it hangs, and dies alone.
"""

import itertools
import logging
import multiprocessing
import os
import socket
import time
from collections import Counter
from dataclasses import dataclass, field
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import zmq

from irsd import system
from irsd.errors import BadInput
from irsd.offload import values
from irsd.offload.edge import worker
from irsd.offload.edge.patience import MOST_KILL_S, Limits, Patience
from irsd.offload.edge.peer import Work
from irsd.offload.edge.pipe import Kind, Packet, Pipe
from irsd.offload.edge.sources import Sources
from irsd.offload.functions import Identity
from irsd.throttle import Throttle

log = logging.getLogger(__name__)

# A worker that fails is started again after a pause, which doubles while none can load.
FIRST_PAUSE_S = 0.1
LONGEST_PAUSE_S = 2.0
LOOK_EVERY_S = 0.02  # for workers that have died, stopped or hang

# Each library would start a thread for each core, in each worker.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",  # PyTorch, and most BLAS libraries
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "ORT_INTRA_OP_NUM_THREADS",  # ONNX Runtime
    "PJRT_NPROC",  # JAX
    "TF_NUM_INTRAOP_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)

# As plain ints: pyzmq's enums cost more than the calls that they go into.
_POLLIN = int(zmq.POLLIN)
_POLLOUT = int(zmq.POLLOUT)


class Done(NamedTuple):
    """What became of an item: a `result`, or a `failure`. With neither, it must be run again."""

    work: Work
    result: bytes | bytearray | None = None
    seconds: float = 0.0
    failure: str | None = None


@dataclass(slots=True)
class _Call:
    work: Work
    began: float
    calls_before: int  # of that function, on that worker
    limits: Limits


@dataclass(eq=False)
class _Worker:
    process: BaseProcess
    pipe: Pipe
    started_at: float
    is_ready: bool = False
    calls: dict[int, _Call] = field(default_factory=dict)  # that are running, by number
    begun: Counter[int] = field(default_factory=Counter)  # calls so far, by function

    def overdue_calls(self, now: float) -> list[_Call]:
        return [call for call in self.calls.values() if now > call.began + call.limits.overdue_s]


class Pool:
    """Computes `count` items at a time: each in a worker, or all in one that holds an executor."""

    def __init__(
        self, names: list[str], count: int, executor: str | None, timeout_s: float | None
    ) -> None:
        self.identities: list[Identity] = []  # of the functions, as the first worker loaded them
        self._names = names
        self._executor = executor
        self._size = count if executor is None else 1
        self._slots = 1 if executor is None else count  # of each worker
        self._patience = [Patience(timeout_s) for _ in names]

        self._workers: list[_Worker] = []  # the oldest first
        self._sources: Sources | None = None
        self._numbers = itertools.count(1)
        self._done: list[Done] = []
        self._start_failure: str | None = None  # of the last worker, if it could not load
        self._pause_s = FIRST_PAUSE_S
        self._start_at = 0.0
        self._look_at = 0.0
        self._complaints = Throttle(log, "troubles of workers", burst=10, window_s=60)

    def start(self) -> None:
        """Return once all workers have loaded the functions, or raise BadInput."""
        _share_the_machine(self._size * self._slots)
        while len(self._workers) < self._size or not all(w.is_ready for w in self._workers):
            self._start_missing(time.monotonic())
            ready: dict[object, int] = dict(zmq.zmq_poll(self.watched(), 100))
            self._take_replies(ready, time.monotonic())
            self._end_failed(time.monotonic())
            if self._start_failure is not None:
                raise BadInput(self._start_failure)

    def close(self) -> None:
        for each in self._workers:
            system.end_worker(each.process)
        for each in self._workers:
            each.process.join()
            each.pipe.close()
        self._workers = []

    def watched(self) -> list[tuple[int, int]]:
        """Return the descriptors for the server's poll, each with its events."""
        return [
            (each.pipe.fileno(), _POLLIN | _POLLOUT if each.pipe.has_unsent else _POLLIN)
            for each in self._workers
        ]

    @property
    def is_busy(self) -> bool:
        return any(each.calls or not each.is_ready for each in self._workers)

    @property
    def outage(self) -> str | None:
        """Why no item can be computed, if no worker is up and the last one could not start."""
        if self._start_failure is None or any(each.is_ready for each in self._workers):
            return None
        return f"no worker can start: {self._start_failure}"[:300]

    @property
    def has_free_slot(self) -> bool:
        return self._free_worker() is not None

    def submit(self, work: Work, now: float) -> None:
        """Give an item to a worker. One must have a free slot."""
        chosen = self._free_worker()
        assert chosen is not None
        calls_before = chosen.begun[work.function] // self._slots
        chosen.begun[work.function] += 1
        number = next(self._numbers)
        chosen.pipe.send(Packet(Kind.ITEM, number, work.function, payload=work.payload))
        limits = self._patience[work.function].limits(calls_before, work.local_s)
        chosen.calls[number] = _Call(work, now, calls_before, limits)

    def step(self, ready: dict[object, int], now: float) -> list[Done]:
        """Serve the descriptors that are `ready`, and return the items that have ended."""
        self._take_replies(ready, now)
        if now >= self._look_at:
            self._look_at = now + LOOK_EVERY_S
            self._end_failed(now)
            self._end_surplus(now)
            self._start_missing(now)
        done, self._done = self._done, []
        return done

    def _free_worker(self) -> _Worker | None:
        for each in self._workers:
            if each.is_ready and len(each.calls) < self._slots:
                return each
        return None

    def _take_replies(self, ready: dict[object, int], now: float) -> None:
        for each in list(self._workers):
            if each.pipe.fileno() not in ready:
                continue
            each.pipe.flush()
            try:
                packets = each.pipe.receive()
            except EOFError:
                self._end_dead(each, now)
                continue
            for packet in packets:
                if each.is_ready:
                    self._take_answer(each, packet, now)
                else:
                    self._take_first_word(each, packet, now)

    def _take_answer(self, sender: _Worker, packet: Packet, now: float) -> None:
        call = sender.calls.pop(packet.call)
        if packet.kind == Kind.RESULT:
            self._patience[call.work.function].ended(call.calls_before, now - call.began)
            self._done.append(Done(call.work, packet.payload, packet.seconds))
        else:
            self._done.append(Done(call.work, failure=packet.payload.decode(errors="replace")))

    def _take_first_word(self, sender: _Worker, packet: Packet, now: float) -> None:
        if packet.kind == Kind.ERROR:
            self._end(sender, packet.payload.decode(errors="replace"), now)
            return
        if packet.payload:
            identities, sources = values.decode(packet.payload)
            if self._sources is None:
                self._sources = sources
                self.identities = [Identity(*fields) for fields in identities]
            elif sources != self._sources:  # a file was edited while the first workers loaded it
                self._remove(sender)
                return
        sender.is_ready = True
        self._start_failure = None
        self._pause_s = FIRST_PAUSE_S

    def _end_failed(self, now: float) -> None:
        multiprocessing.active_children()  # collects those that were killed
        for each in list(self._workers):
            hung = [call for call in each.calls.values() if now > call.began + call.limits.kill_s]
            if not each.process.is_alive():
                self._take_replies({each.pipe.fileno(): _POLLIN}, now)  # its last words
                if each in self._workers:
                    self._end_dead(each, now)
            elif system.is_stopped(each.process):
                self._end(each, "its worker was stopped", now)
            elif hung:
                self._patience[hung[0].work.function].was_killed()
                self._end(each, f"it took over {hung[0].limits.kill_s:.3g} s", now)
            elif not each.is_ready and now > each.started_at + MOST_KILL_S:
                self._end(each, f"loading took over {MOST_KILL_S:g} s", now)

    def _is_stuck(self, candidate: _Worker, now: float) -> bool:
        return len(candidate.overdue_calls(now)) == self._slots

    def _end_surplus(self, now: float) -> None:
        """Keep to twice the pool's size, and let stand-ins go once they are not needed."""
        stuck = [each for each in self._workers if self._is_stuck(each, now)]
        if len(stuck) == 2 * self._size:
            # The oldest items go on, so that even very heavy ones end, and teach their patience.
            newest = max(stuck, key=lambda each: min(call.began for call in each.calls.values()))
            if not any(call.limits.is_first_warm_up for call in newest.calls.values()):
                self._done += [Done(call.work) for call in newest.calls.values()]
                self._remove(newest)
        elif len(self._workers) - len(stuck) > self._size and not self._workers[-1].calls:
            self._remove(self._workers[-1])

    def _start_missing(self, now: float) -> None:
        stuck = sum(self._is_stuck(each, now) for each in self._workers)
        wanted = self._size + min(stuck, self._size)
        while len(self._workers) < wanted and now >= self._start_at:
            try:
                self._workers.append(self._start_worker(now))
            except OSError as error:  # no memory, processes or descriptors are left
                self._start_at = now + self._pause_s
                self._note_failed_start(f"no new process could be made: {error.strerror}")

    def _start_worker(self, now: float) -> _Worker:
        ours, theirs = socket.socketpair()
        arguments = (theirs, self._names, self._executor, self._sources)
        # A fork would inherit the server's sockets, and CUDA does not survive one.
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=worker.serve, args=arguments)
        with theirs:
            try:
                process.start()
            except OSError:
                ours.close()
                raise
        ours.setblocking(False)
        return _Worker(process, Pipe(ours), now)

    def _end_dead(self, dead: _Worker, now: float) -> None:
        cause = "its worker has died"
        if not dead.is_ready:
            cause = f"a worker died as it loaded {', '.join(self._names)}"
        self._end(dead, cause, now)

    def _end(self, failed: _Worker, cause: str, now: float) -> None:
        self._done += [Done(call.work, failure=cause) for call in failed.calls.values()]
        self._remove(failed)
        self._start_at = now + self._pause_s
        if not failed.is_ready:
            self._note_failed_start(cause)

    def _note_failed_start(self, cause: str) -> None:
        self._start_failure = cause
        self._pause_s = min(2 * self._pause_s, LONGEST_PAUSE_S)
        if self._sources is not None:
            self._complaints.warn_if_new(f"a worker cannot start: {cause}")

    def _remove(self, leaving: _Worker) -> None:
        system.end_worker(leaving.process)
        leaving.pipe.close()
        self._workers.remove(leaving)


def _share_the_machine(count: int) -> None:
    """Give each of so many workers its part of the cores and of a GPU, unless the user has."""
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(system.usable_cores() // count, 1))
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, threads)
    # JAX would take 75% of a GPU's memory in the first worker.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
