"""The loop of `irsd edge`: takes items from devices, has workers compute them, and answers."""

import contextlib
import logging
import math
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace

import zmq

from irsd.client import Client
from irsd.config.loading import EdgeSide
from irsd.errors import BadInput
from irsd.model.cell import Device
from irsd.model.values import printable, quoted
from irsd.offload import messages, workload
from irsd.offload.edge.daemon_link import DaemonLink, DaemonView
from irsd.offload.edge.demand import Demands
from irsd.offload.edge.listener import Listener
from irsd.offload.edge.peer import Peer, Session
from irsd.offload.edge.policy import load_policy
from irsd.offload.edge.pool import Done, Pool
from irsd.offload.edge.request import USUAL_RATE_BPS, LinkRequest
from irsd.offload.edge.schedule import Schedule
from irsd.offload.limits import MAX_DEVICES, MAX_QUEUED_BYTES
from irsd.throttle import Throttle
from irsd.wire import addresses
from irsd.wire.messages import EdgeStatus
from irsd.wire.wakeup import WakeUp

log = logging.getLogger(__name__)

# How often the loop looks at the time, with and without work under way.
TICK_S = 0.005
IDLE_TICK_S = 0.1
GONE_AFTER_S = 5.0  # with no message, which is ten Pings
REMEMBERED_SESSIONS = 4096
LEAST_WORKER_SHARE = 1e-3
QUEUE_IS_FULL = f"the server's queue is at its limit of {MAX_QUEUED_BYTES >> 20} MiB"

_POLLIN = int(zmq.POLLIN)


class Server:
    """Owns the socket, the workers, the schedule and the link to the daemon."""

    def __init__(self, config: EdgeSide, client: Client) -> None:
        self._config = config
        self._workers = config.edge.count
        self._names = config.edge.functions or [workload.BUILT_IN]
        self._configured_weights = config.weights  # until the daemon has said its own
        self._schedule = Schedule(load_policy(config.policy))
        self._demands = Demands(self._workers)

        self._peers: dict[bytes, Peer] = {}  # by route
        self._sessions: OrderedDict[str, Session] = OrderedDict()
        self._requests: dict[Peer, LinkRequest] = {}  # that stand
        # What the devices were last told follows from these.
        self._announced: tuple[DaemonView, bool] | None = None
        self._complaints = Throttle(log, "complaints", burst=10, window_s=60)

        with contextlib.ExitStack() as stack:
            self._listener = stack.enter_context(contextlib.closing(Listener(config.edge)))
            self._wakeup = stack.enter_context(contextlib.closing(WakeUp()))
            about: EdgeStatus = {
                "policy": config.policy,
                "functions": self._names,
                "workers": self._workers,
            }
            self._daemon = DaemonLink(client, about, self._wakeup.wake)
            stack.callback(self._daemon.close)
            edge = config.edge
            self._pool = Pool(self._names, self._workers, edge.executor, edge.item_timeout_s)
            stack.callback(self._pool.close)
            self._pool.start()
            self.close = stack.pop_all().close

        offers = [
            messages.Offer(name, identity.defined_as, identity.source_digest, identity.obstacle)
            for name, identity in zip(self._names, self._pool.identities, strict=True)
        ]
        self._welcome = messages.Welcome(secrets.token_hex(8), self._workers, offers)

    def run(self, is_over: Callable[[], bool]) -> None:
        log.info(
            "ready: %s on %d workers, %s, at %s",
            ", ".join(self._names),
            self._workers,
            self._config.policy,
            addresses.for_connect(self._config.edge.listen),
        )
        while not is_over():
            ready = self._wait()
            now = time.monotonic()
            for done in self._pool.step(ready, now):
                self._take_done(done)
            for route, frame in self._listener.receive(ready):
                try:
                    self._take_message(route, frame, now)
                except BadInput as error:
                    self._complaints.warn_if_new(f"refused a device: {error}")
                    self._listener.send(route, messages.pack(messages.Refused(str(error)[:1000])))
            self._dispatch(now)
            self._drop_silent_peers(now)
            self._reschedule(now)

    def _wait(self) -> dict[object, int]:
        watched = [
            *self._listener.watched(),
            (self._wakeup.fileno(), _POLLIN),
            *self._pool.watched(),
        ]
        is_busy = self._schedule.has_requests or self._pool.is_busy
        tick_s = TICK_S if is_busy else IDLE_TICK_S
        ready: dict[object, int] = dict(zmq.zmq_poll(watched, round(1000 * tick_s)))
        if self._wakeup.fileno() in ready:
            self._wakeup.clear()
        return ready

    def _send(self, peer: Peer, message: messages.FromServer) -> None:
        self._listener.send(peer.route, messages.pack(message))

    # The devices' messages

    def _take_message(self, route: bytes, frame: zmq.Frame, now: float) -> None:
        message, payload = messages.unpack_from_device(frame.bytes)
        if isinstance(message, messages.Hello):
            self._admit(route, message, self._listener.key_of(frame), now)
            return
        peer = self._peers.get(route)
        if peer is None:
            self._listener.send(route, messages.pack(messages.Unknown()))
            return

        peer.heard_at = now
        match message:
            case messages.Chunk():
                self._take_chunk(peer, message, payload, now)
            case messages.Request():
                self._take_request(peer, message, now)
            case messages.Release():
                self._end_request(peer)
            case messages.Cancel():
                if peer.cancel(message.item):
                    self._send(peer, messages.Cancelled(message.item))
            case messages.Received():
                peer.confirm_results(message.total)
                self._send_results(peer)
            case messages.Ping():
                peer.our_time(message.now, now)
                self._send(peer, messages.Pong(message.now))
                if (request := self._requests.get(peer)) is not None and request.is_silent:
                    request.heard_at = now
                    request.is_silent = False
            case messages.Reports():
                self._take_reports(peer, message, now)
            case messages.Bye():
                self._drop(peer)

    def _admit(self, route: bytes, hello: messages.Hello, key: str, now: float) -> None:
        Device(id=hello.device)  # raises if it is no id
        session_name = key + hello.session
        session = self._sessions.get(session_name, Session())
        for earlier in list(self._peers.values()):
            if earlier.session is session or earlier.route == route:
                self._drop(earlier)
        if any(peer.device == hello.device and peer.key != key for peer in self._peers.values()):
            raise BadInput(f"the id {quoted(hello.device)} is connected under another key")
        if len(self._peers) >= MAX_DEVICES:
            raise BadInput(f"{MAX_DEVICES} devices are connected, which is the limit")

        self._sessions[session_name] = session
        self._sessions.move_to_end(session_name)
        if len(self._sessions) > REMEMBERED_SESSIONS:
            self._sessions.popitem(last=False)
        peer = self._peers[route] = Peer(route, hello.device, key, session, now)
        peer.our_time(hello.now, now)
        self._send(peer, messages.Pong(hello.now))
        # The device starts to send at the Welcome, so it must know by then whether it may.
        self._announced = None
        self._reschedule(now)
        self._send(peer, self._welcome)

    def _take_request(self, peer: Peer, asked: messages.Request, now: float) -> None:
        self._end_request(peer)
        began = now - asked.elapsed_s
        request = LinkRequest(
            device=peer.device,
            size=asked.size,
            began=began,
            deadline=math.inf if asked.deadline_s is None else began + asked.deadline_s,
            rate_bps=asked.rate_bps or USUAL_RATE_BPS,
            weight=self._weight_of(peer),
            items=asked.items,
            local_s=asked.local_s,
            round_trip_s=min(asked.round_trip_s, 1.0),
            asked_at=now,
            heard_at=now,
        )
        peer.request = asked.number
        self._requests[peer] = request
        self._schedule.add(request, asked.is_first)

    def _end_request(self, peer: Peer) -> None:
        if (request := self._requests.pop(peer, None)) is not None:
            self._schedule.remove(request)

    def _take_chunk(self, peer: Peer, chunk: messages.Chunk, piece: memoryview, now: float) -> None:
        if chunk.function >= len(self._names):
            raise BadInput(f"there is no function number {chunk.function}")
        if chunk.request is not None:
            self._take_request(peer, chunk.request, now)
        peer.received += len(piece)
        if chunk.start == 0 and self._queued_bytes() + chunk.size > MAX_QUEUED_BYTES:
            self._fail(peer, chunk.item, QUEUE_IS_FULL)
        else:
            if not peer.waiting:
                self._catch_up_on_workers(peer)
            peer.add_chunk(chunk, piece, now)
            self._dispatch(now)
        self._send(peer, messages.Ack(peer.received))
        if (request := self._requests.get(peer)) is not None:
            self._schedule.chunk_arrived(request, len(piece), now)
            if request.arrived >= request.size and not peer.is_in_mid_item:
                self._end_request(peer)

    def _take_reports(self, peer: Peer, reports: messages.Reports, now: float) -> None:
        """A device says each again until it is noted, also over a new connection."""
        sent_at = peer.our_time(reports.now, now)
        session = peer.session
        new = reports.tasks[max(session.noted - reports.first, 0) :]
        self._daemon.report([(sent_at - t.age_s, replace(t, device=peer.device)) for t in new])
        session.noted = max(session.noted, reports.first + len(reports.tasks))
        self._send(peer, messages.Noted(session.noted))

    def _drop_silent_peers(self, now: float) -> None:
        for peer in [each for each in self._peers.values() if now > each.heard_at + GONE_AFTER_S]:
            self._drop(peer)

    def _drop(self, peer: Peer) -> None:
        self._end_request(peer)
        self._schedule.forget(peer.device)
        del self._peers[peer.route]

    # The workers

    def _queued_bytes(self) -> int:
        return sum([peer.item_bytes + peer.result_bytes for peer in self._peers.values()])

    def _catch_up_on_workers(self, peer: Peer) -> None:
        """Start a device level with those that wait, so that time without work earns no credit."""
        used = [other.workers_used for other in self._peers.values() if other.waiting]
        peer.workers_used = min(used, default=0.0)

    def _dispatch(self, now: float) -> None:
        """Give each free worker an item of the device that has had least of its share."""
        while waiting := [peer for peer in self._peers.values() if peer.has_work]:
            outage = self._pool.outage
            if outage is None and not self._pool.has_free_slot:
                return
            peer = min(waiting, key=lambda each: each.workers_used)
            share = self._daemon.view.edge_shares.get(peer.device, 1.0)
            peer.workers_used += 1 / max(share, LEAST_WORKER_SHARE)
            if outage is None:
                self._pool.submit(peer.take_work(now), now)
            else:
                self._take_done(Done(peer.take_work(now), failure=outage))

    def _take_done(self, done: Done) -> None:
        work = done.work
        peer = work.peer
        peer.end_work(work)
        if self._peers.get(peer.route) is not peer:
            return
        if done.failure is not None:
            self._fail(peer, work.number, done.failure)
        elif done.result is None:
            if work.is_cancelled:
                self._send(peer, messages.Cancelled(work.number))
            else:
                peer.put_back(work)
        elif self._queued_bytes() + len(done.result) > MAX_QUEUED_BYTES:
            self._fail(peer, work.number, QUEUE_IS_FULL)
        else:
            peer.add_result(work, done.result, done.seconds)
            self._send_results(peer)
            self._demands.add_result(work.size, done.seconds)
            if (request := self._requests.get(peer)) is not None and not request.is_silent:
                request.heard_at = time.monotonic()  # it may have paused for the workers

    def _fail(self, peer: Peer, item: int, reason: str) -> None:
        self._complaints.warn_if_new(
            f"an item of {quoted(peer.device)} failed: {printable(reason)}"
        )
        self._send(peer, messages.Failed(item, reason))

    def _send_results(self, peer: Peer) -> None:
        for chunk, piece in peer.take_result_chunks():
            self._listener.send(peer.route, messages.pack(chunk, piece))

    # The schedule and the surface

    def _weight_of(self, peer: Peer) -> float:
        weights = self._daemon.view.weights or self._configured_weights
        return weights.get(peer.device, 1.0)

    def _reschedule(self, now: float) -> None:
        view = self._daemon.view
        is_fair = (view.objective or self._config.solver.get("objective")) == "worst"
        for peer, request in self._requests.items():
            request.weight = self._weight_of(peer)  # a reload may have changed it
        turns = self._schedule.step(len(self._peers), is_fair, now)
        self._announce(view)
        for turn in turns:
            for peer, request in self._requests.items():
                if request is turn.request:
                    self._send(peer, messages.Grant(peer.request, turn.size))
        demand = self._demands.update(self._schedule.served, view.edge_hz, now)
        if demand is not None:
            self._daemon.demand(demand)

    def _announce(self, view: DaemonView) -> None:
        """Tell each device of any change in its access to the link, its share, or the steering."""
        if self._announced == (view, self._schedule.is_open):
            return
        self._announced = (view, self._schedule.is_open)
        for peer in self._peers.values():
            access = messages.Access(self._schedule.may_send_at_once(self._weight_of(peer)))
            if access != peer.access:
                peer.access = access
                self._send(peer, access)
            if view.imposed_share != peer.imposed_share:
                peer.imposed_share = view.imposed_share
                self._send(peer, messages.Share(view.imposed_share))
            steering = view.steering_of(peer.device)
            if steering != peer.steering:
                peer.steering = steering
                self._send(peer, steering)
