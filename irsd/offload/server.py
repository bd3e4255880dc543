"""`irsd edge`: takes items from devices, has them done, and tells the daemon who has work."""

import contextlib
import logging
import queue
import time
from collections import OrderedDict
from collections.abc import Callable

import zmq

from irsd.client import Client
from irsd.config.loading import EdgeSide
from irsd.errors import BadInput
from irsd.model.cell import Device
from irsd.model.values import number, quoted
from irsd.offload import protocol, workload
from irsd.offload.liaison import Liaison, Steered
from irsd.offload.peers import Peer, Session
from irsd.offload.protocol import pack, perhaps, real, unpack, whole
from irsd.offload.schedule import Schedule, Together, Turns, Want
from irsd.offload.speeds import Pace
from irsd.offload.workers import Outcome, Workers
from irsd.throttle import Throttle
from irsd.wire import addresses
from irsd.wire.bell import Bell
from irsd.wire.header import Json
from irsd.wire.inbound import REPORTED
from irsd.wire.listening import Gate, bind, serving_socket

log = logging.getLogger(__name__)

BUSY_TICK_S, IDLE_TICK_S = 0.005, 0.1
GONE_AFTER_S = 5.0
QUEUED_CHUNKS = 64  # for each device, in ZeroMQ
REMEMBERED_SESSIONS = 4096


Job = tuple[Peer, int, int, int]  # with its task, its index and its size


class Server:
    def __init__(self, config: EdgeSide, client: Client) -> None:
        self._config, edge = config, config.edge
        self._schedule: Schedule[Peer] = Turns() if config.policy == "turns" else Together()
        self._peers: dict[bytes, Peer] = {}
        self._sessions: OrderedDict[str, Session] = OrderedDict()
        self._events: queue.SimpleQueue[Outcome[Job] | Steered] = queue.SimpleQueue()
        self._pace, self._running, self._queued_bytes = Pace(), 0, 0
        self._ticket, self._demanded = 0, list[tuple[Peer, Want]]()
        self._complaints = Throttle(log, "complaints", burst=10, window_s=60)
        with contextlib.ExitStack() as stack:
            context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
            stack.callback(context.destroy, linger=100)
            secret_key = None
            if (keys := edge.load_keys()) is not None:
                secret_key = keys[0]
                stack.callback(Gate(context, keys[1]).stop)
            most_bytes = protocol.MAX_CHUNK_BYTES + protocol.MAX_HEADER_BYTES
            self._socket = serving_socket(context, zmq.ROUTER, edge.listen, most_bytes, secret_key)
            self._socket.rcvhwm = QUEUED_CHUNKS
            bind(self._socket, "listen", edge.listen)
            self._bell = stack.enter_context(contextlib.closing(Bell()))
            self._function = edge.function or workload.BUILT_IN
            self._workers: Workers[Job] = Workers(
                self._function, edge.count, edge.executor, edge.item_timeout_s, self._post
            )
            stack.callback(self._workers.close)
            self._liaison = stack.enter_context(contextlib.closing(Liaison(client, self._post)))
            self.close = stack.pop_all().close

    def run(self, is_over: Callable[[], bool]) -> None:
        edge = self._config.edge
        where = addresses.for_connect(edge.listen)
        log.info(
            "ready: %s on %d workers, %s, at %s",
            self._function,
            edge.count,
            self._config.policy,
            where,
        )
        while not is_over():
            tick_s = BUSY_TICK_S if self._schedule.wants else IDLE_TICK_S
            messages, now = self._bell.wait(self._socket, tick_s), time.monotonic()
            for route, frame, *_ in messages:
                try:
                    self._take(route, frame, now)
                except BadInput as error:
                    self._complaints.warn(f"refused a device's message: {error}")
                    self._send(route, pack("refused", reason=str(error)))
            while not self._events.empty():
                event = self._events.get()
                self._steered(event) if isinstance(event, Steered) else self._worked(event, now)
            for peer in [p for p in self._peers.values() if now > p.heard_at + GONE_AFTER_S]:
                self._drop(peer)
            self._dispatch()
            self._reschedule(now)

    def _post(self, event: Outcome[Job] | Steered) -> None:
        self._events.put(event)
        self._bell.ring()

    def _take(self, route: bytes, frame: bytes, now: float) -> None:
        message, payload = unpack(frame)
        if (kind := message.get("type")) == "hello":
            return self._greet(route, message, now)
        if (peer := self._peers.get(route)) is None:
            return self._send(route, pack("who"))
        match kind:
            case "ask":
                self._ask(peer, message, now)
            case "chunk":
                peer.received += len(frame)
                self._send(route, pack("got", size=peer.received))
                self._schedule.heard(peer, now, len(payload))
                self._collect(peer, message, payload)
            case "done":
                self._note(peer, message)
            case "bye":
                self._drop(peer)
            case _:
                raise BadInput(f"unknown type {quoted(kind)}")
        peer.heard_at = now
        return None

    def _greet(self, route: bytes, hello: Json, now: float) -> None:
        sent_at = real(hello, "now")
        peer = self._peers.get(route) or self._admit(route, hello, now)
        peer.session.compare_clocks(sent_at, now)
        peer.heard_at = now
        if (want := self._schedule.wants.get(peer)) is not None and want.is_silent:
            self._schedule.heard(peer, now)
        welcome = {
            "token": peer.token,
            "echo": sent_at if hello.get("is_clear") else None,
            "workers": self._config.edge.count,
            "is_built_in": self._function == workload.BUILT_IN,
            "is_alone": len(self._peers) == 1,
        }
        self._send(route, pack("welcome", **welcome))

    def _admit(self, route: bytes, hello: Json, now: float) -> Peer:
        device, name = Device(id=hello.get("device") or "").id, str(hello.get("session"))[:64]
        session = self._sessions.get(name, Session())
        for earlier in [own for own in self._peers.values() if own.session is session]:
            self._drop(earlier)
        if len(self._peers) >= protocol.MAX_DEVICES:
            raise BadInput(f"{protocol.MAX_DEVICES} devices are connected, which is the limit")
        self._sessions[name] = self._sessions.pop(name, session)
        if len(self._sessions) > REMEMBERED_SESSIONS:
            self._sessions.popitem(last=False)
        return self._peers.setdefault(route, Peer(route, device or "", session, now))

    def _ask(self, peer: Peer, ask: Json, now: float) -> None:
        size = number("size", ask.get("size"), 0, protocol.MAX_TASK_BYTES)
        # In its turn a device has its own beam, whatever pattern it last sent under.
        rate = perhaps(ask, "best_rate" if isinstance(self._schedule, Turns) else "rate")
        local_s = perhaps(ask, "local_s")
        round_trip_s, began = min(real(ask, "round_trip_s"), 1.0), now - real(ask, "elapsed_s")
        if (task := whole(ask, "task")) != peer.task:
            self._end_task(peer)
            peer.task = task
        weight = self._config.weights.get(peer.device, 1.0)
        want = Want(size, local_s, rate, round_trip_s, began, now, weight)
        self._schedule.ask(peer, want if size >= 1 else None)

    def _collect(self, peer: Peer, chunk: Json, payload: bytes) -> None:
        index, start = whole(chunk, "index", protocol.MAX_TASK_ITEMS), whole(chunk, "start")
        size, (own, part) = whole(chunk, "size", protocol.MAX_ITEM_BYTES), peer.partial
        local_s = perhaps(chunk, "local_s") or 0.0
        if start == 0 or chunk.get("task") != peer.task:  # the one before was taken back
            self._queued_bytes -= len(part)
            own, part = peer.partial = (index, bytearray())
        if chunk.get("task") != peer.task or (own, len(part)) != (index, start):
            return None
        if start + len(payload) > size:
            raise BadInput(f"item {index} is longer than its size")
        if self._queued_bytes + size - start > protocol.MAX_QUEUED_BYTES:
            reason = f"the server's queue is at its limit of {protocol.MAX_QUEUED_BYTES >> 20} MiB"
            return self._send(
                peer.route, pack("failed", task=peer.task, index=index, reason=reason)
            )
        part += payload
        self._queued_bytes += len(payload)
        if len(part) == size:
            if not peer.waiting:  # time without work earns no credit
                busy = [other.edge_used for other in self._peers.values() if other.waiting]
                peer.edge_used = min(busy, default=0.0)
            peer.waiting.append((index, bytes(part), local_s))
            peer.partial = (-1, bytearray())
        return None

    def _dispatch(self) -> None:
        while self._running < self._config.edge.count:
            if not (busy := [peer for peer in self._peers.values() if peer.waiting]):
                return
            peer = min(busy, key=lambda own: own.edge_used)
            index, item, local_s = peer.waiting.popleft()
            peer.edge_used += 1 / peer.edge_share
            self._running, self._queued_bytes = self._running + 1, self._queued_bytes - len(item)
            self._workers.submit((peer, peer.task, index, len(item)), item, local_s)

    def _worked(self, outcome: Outcome[Job], now: float) -> None:
        (peer, task, index, size), self._running = outcome.job, self._running - 1
        if outcome.failure is not None:
            self._complaints.warn(f"an item of {quoted(peer.device)} failed: {outcome.failure}")
            reply = pack("failed", task=task, index=index, reason=outcome.failure[:300])
        else:
            self._pace.add(size, outcome.seconds)
            reply = pack("result", outcome.result, task=task, index=index, seconds=outcome.seconds)
        if task == peer.task:
            self._send(peer.route, reply)
            if (want := self._schedule.wants.get(peer)) is not None and not want.is_silent:
                self._schedule.heard(peer, now)  # it may have been waiting for the workers

    def _note(self, peer: Peer, done: Json) -> None:
        """A device says each again until it is noted, also over a new connection."""
        task, ended_at = whole(done, "task"), peer.session.our_time(real(done, "ended"))
        self._send(peer.route, pack("noted", task=task))
        if task >= peer.task:
            self._end_task(peer)
        if task > peer.session.noted and "latency_s" in done:
            report = {key: done.get(key) for key in ("latency_s", *REPORTED)}
            self._liaison.report(ended_at, {"device": peer.device} | report)
        peer.session.noted = max(peer.session.noted, task)

    def _end_task(self, peer: Peer) -> None:
        self._queued_bytes -= len(peer.partial[1]) + sum(len(item) for _, item, _ in peer.waiting)
        peer.task, peer.partial = 0, (-1, bytearray())
        peer.waiting.clear()
        self._schedule.ask(peer, None)

    def _drop(self, peer: Peer) -> None:
        self._end_task(peer)
        self._schedule.forget(peer)
        del self._peers[peer.route]

    def _reschedule(self, now: float) -> None:
        schedule, liaison = self._schedule, self._liaison
        schedule.is_fair = (liaison.status or self._config.solver).get("objective") == "worst"
        for peer, count, size in list(schedule.step(now)):
            self._send(peer.route, pack("leave", task=peer.task, number=count, size=size))
        served = [(peer, schedule.wants[peer]) for peer in schedule.served]
        if [id(want) for _, want in served] == [id(want) for _, want in self._demanded]:
            return
        self._ticket, self._demanded = self._ticket + 1, served
        liaison.demand(
            self._ticket, list({p.device: self._entry(p, w, now) for p, w in served}.values())
        )
        if liaison.status is None:  # no task waits for a daemon that is away
            trouble = liaison.trouble or "the daemon has not answered"
            self._steered(Steered(self._ticket, None, {p.device: trouble for p, _ in served}))

    def _entry(self, peer: Peer, want: Want, now: float) -> Json:
        """Cycles are whatever makes the daemon's model agree with the times that were measured."""
        entry = {"id": peer.device, "task_bits": 8 * max(round(want.left(now) * want.size), 1)}
        status = self._liaison.status
        if not (status and want.local_s and self._pace.is_known and status["link"]["edge_hz"]):
            return entry
        edge_s = self._pace.per_byte_s / 8 / self._config.edge.count
        cycles_per_bit = min(max(status["link"]["edge_hz"] * edge_s, 1e-6), 1e12)
        local_hz = min(max(cycles_per_bit * 8 * want.size / want.local_s, 1e-3), 1e21)
        return entry | {"cycles_per_bit": cycles_per_bit, "local_hz": local_hz}

    def _steered(self, steered: Steered) -> None:
        if steered.ticket != self._ticket:
            return
        decided = {own["id"]: own for own in (steered.decision or {}).get("devices", ())}
        total_hz, splits = sum(own["edge_hz"] for own in decided.values()), {}
        for peer, _ in self._demanded:
            reason, own = steered.troubles.get(peer.device), decided.get(peer.device)
            self._send(peer.route, pack("steering", task=peer.task, reason=reason))
            splits[peer] = own and (
                own["offload_bits"] / (own["task_bits"] or 1),
                own["rate_bps"] / 8,
            )
            peer.edge_share = max(own["edge_hz"] / total_hz, 1e-3) if own and total_hz else 1.0
        self._schedule.decided({peer: own or None for peer, own in splits.items()})

    def _send(self, route: bytes, frame: bytes) -> None:
        """ZeroMQ drops what a device that has gone cannot take."""
        self._socket.send_multipart([route, frame], zmq.NOBLOCK)
