"""Joins the present job to the two sides: the device's function, and the link. No I/O.

The job says which item is best done where. The planner adds what outlasts a job: the connection,
the checks of the server's results, and the server's faults.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from irsd.errors import BadInput
from irsd.offload import values
from irsd.offload.device.checks import Checks
from irsd.offload.device.job import MOST_FAILURES, Backlog, Item, Job, Run, grace_s
from irsd.offload.device.reports import ReportQueue
from irsd.offload.device.sender import Sender, Transfer
from irsd.offload.device.speeds import Outlook, Recent
from irsd.offload.messages import (
    Access,
    Ack,
    Cancelled,
    Failed,
    FromServer,
    Grant,
    Noted,
    Pong,
    ResultChunk,
    Share,
    Steering,
    Welcome,
)

CONNECTING = "the edge server is not reached yet"
LINK_STALLED = "the edge server is not reached: the link has stopped carrying anything"
EDGE_STALLED = "the edge server has not answered an item in time"
# So many items may be on their way at once, however small they are.
MOST_ON_THE_LINK = 64
# The device works around a shorter stall too, but does not call it trouble.
HICCUP_S = 0.1

# Stands for the device's answer where it has none that could be sent. No encoded value is empty.
_NO_ANSWER = b""


class _Running(NamedTuple):
    """What the device is computing. Its job may have ended meanwhile."""

    run: Run
    job: Job
    checks: Checks


class Planner:
    """The whole state of a device's offloading. Its caller holds the one lock."""

    def __init__(self, send_frame: Callable[[bytes], None], now: float) -> None:
        self._send_frame = send_frame
        self.reports = ReportQueue()
        self.sender = Sender(self._send_frame, now)
        self.job: Job | None = None
        self.job_trouble: str | None = None  # the last fault that the job has met
        self.air_s = 0.0  # that the uplink has carried items, over all connections

        self._checks: Checks | None = None  # of the job's function
        self._welcome: Welcome | None = None
        self._unreached = CONNECTING  # why there is no welcome
        self._fault: str | None = None  # until the server gives a result again
        self._stalled_at: float | None = None  # since when it has been failing
        self._steering = Steering(False, None)
        self._other_work_s = Recent(3)
        self._running: _Running | None = None
        self._device_free_at = 0.0
        self._requested_for: float | None = None  # the beginning of the last task that asked

    # Jobs

    def begin(self, job: Job, checks: Checks) -> None:
        self.job = job
        self.job_trouble = None
        if checks is not self._checks and self._fault != LINK_STALLED:
            self._fault = None  # it was another function's
        self._checks = checks
        checks.held = []  # of an earlier job
        self._meet_server()

    def end(self, job: Job) -> None:
        if job is self.job:
            self.job = None

    @property
    def is_connected(self) -> bool:
        return self._welcome is not None

    @property
    def is_device_idle(self) -> bool:
        return self._running is None

    def obstacle(self, now: float) -> str | None:
        """Return what keeps the job's items from the server at this moment, if anything does."""
        assert self._checks is not None
        if self._welcome is None:
            return self._unreached
        return self._checks.trouble or self._lasting_fault(now)

    @property
    def steering_trouble(self) -> str | None:
        if self._steering.trouble is None:
            return None
        return f"the surface was not steered: {self._steering.trouble}"

    @property
    def is_verified(self) -> bool:
        return self._checks is not None and self._checks.is_verified

    def outlook(self, now: float) -> Outlook:
        checks = self._checks
        assert checks is not None
        outstanding = [each for each in self.sender.transfers.values() if not each.is_cancelled]
        return Outlook(
            device_busy_s=self._device_busy_s(now),
            is_usable=self._welcome is not None and checks.function is not None,
            is_awaited=self._welcome is None and self._unreached == CONNECTING,
            is_failing=self._fault is not None or self._stall(now) is not None,
            pace=checks.speeds.edge,
            workers=1 if self._welcome is None else self._welcome.workers,
            rate=self.sender.flow.expected_rate,
            round_trip_s=self.sender.flow.round_trip_s,
            link_busy_s=self.sender.link_busy_s(now),
            last_ack_s=self.sender.last_ack_s(now),
            other_work_s=self._other_work_s.usual,
            download_s=checks.speeds.download_s.usual,
            outstanding=len(outstanding),
            outstanding_size=sum([len(each.item.payload) for each in outstanding]),
            quiet_s=now - self.sender.progress_at,
        )

    # The device's side

    def next_for_device(self, now: float) -> Run | None:
        """Return what the idle device should compute, and count it as busy from now."""
        job, checks = self.job, self._checks
        if job is None or checks is None or job.is_over or not job.has_function:
            return None
        run = self._run_to_verify(checks)
        if run is None and job.needs_plan(now):
            run = job.next_for_device(self.outlook(now), now)
        if run is None:
            run = self._run_to_check(job, checks, now)
        if run is None:
            return None

        local_s = job.speeds.device.seconds(len(run.payloads), sum(map(len, run.payloads)))
        self._device_free_at = now + local_s
        run.first.device_began_at = now
        run.first.device_due_at = now + local_s + grace_s(local_s)
        if run.first.edge_due_at is not None:
            self.job_trouble = self._lasting_fault(now) or self.job_trouble
        checks.device_began(run.first, now)
        self._running = _Running(run, job, checks)
        return run

    def device_answered(self, run: Run, results: list[Any], seconds: float, now: float) -> None:
        """Take the results of the run that the device was given."""
        if self._running is None or self._running.run is not run:
            return
        _, job, checks = self._end_run(self._running)
        count = len(run.payloads)
        run.first.device_s = seconds / count
        job.speeds.device.add(sum(map(len, run.payloads)) / count, seconds / count)
        try:
            run.first.device_answer = values.encode(results[0])
        except ValueError:
            run.first.device_answer = _NO_ANSWER
        self._compare(run.first, checks, now)
        job.device_answered(run, results)

    def device_raised(self, run: Run, error: BaseException) -> None:
        """Take what the user's function has raised in that run."""
        if self._running is not None and self._running.run is run:
            self._running.job.device_raised(run, error)
            self.abandon_run()

    def abandon_run(self) -> None:
        """Count the device as idle, though its run has no results."""
        if self._running is not None:
            run, _, checks = self._end_run(self._running)
            checks.witness = None
            checks.held = [item for item in checks.held if item is not run.first]

    def _end_run(self, running: _Running) -> _Running:
        self._running = None
        running.run.first.device_due_at = None
        return running

    def _device_busy_s(self, now: float) -> float:
        if self._running is None:
            return 0.0
        if now > (self._running.run.first.device_due_at or 0.0):
            return math.inf
        return max(self._device_free_at - now, 0.0)

    def _run_to_verify(self, checks: Checks) -> Run | None:
        """Return an item whose result is held back, since no answers have been compared yet."""
        if not checks.held or checks.function is None:
            return None
        item = checks.held[0]
        return Run(item, [item.payload])

    def _run_to_check(self, job: Job, checks: Checks, now: float) -> Run | None:
        item = job.check_for_device()
        if item is None or item.device_began_at is not None:
            return None
        cost_s = job.speeds.device.seconds(1, len(item.payload))
        if not checks.is_device_due(cost_s, job.is_dropping, now):
            return None
        return Run(item, [item.payload])

    # The connection

    def connected(self, now: float) -> None:
        """Take note that a new connection has been made, though the server has not answered yet."""
        self.sender = Sender(self._send_frame, now)

    def disconnected(self, cause: str, now: float) -> None:
        """Take back everything that the server had."""
        transfers = list(self.sender.transfers.values())
        self.sender = Sender(self._send_frame, now)
        self.reports.connection_lost()
        self._welcome = None
        self._unreached = cause
        self._fault = None
        self._steering = Steering(False, None)
        self.job_trouble = cause
        for transfer in transfers:
            transfer.item.trouble = cause
            self._take_back(transfer.item)
        if self._checks is not None:
            self._take_back_held(self._checks)

    def take(self, message: FromServer, payload: memoryview, now: float) -> None:
        """Act on a message of the server, or raise BadInput."""
        sender = self.sender
        match message:
            case Ack():
                busy_s = sender.flow.busy_s
                for transfer in sender.take_ack(message.total, now):
                    transfer.item.acked_at = now
                    transfer.item.was_steered = self._steering.is_steered
                self.air_s += sender.flow.busy_s - busy_s
            case ResultChunk():
                if whole := sender.take_result(message, payload, now):
                    self._take_result(whole, message, now)
            case Grant():
                sender.take_grant(message, now)
            case Failed():
                if failed := sender.close(message.item, now):
                    self._take_failure(failed, message.reason)
            case Cancelled():
                sender.close(message.item, sender.progress_at)
            case Pong():
                sender.take_pong(message.echo, now)
                if self._fault == LINK_STALLED and not sender.flow.in_flight:
                    self._fault = None
            case Access():
                sender.is_open = message.is_open
            case Share():
                sender.imposed_share = message.share
            case Steering():
                self._steering = message
            case Noted():
                self.reports.note(message.count)
            case Welcome():
                self._welcome = message
                self._meet_server()

    def _meet_server(self) -> None:
        if self._welcome is None or self._checks is None:
            return
        has_changed = self._checks.meet(self._welcome)
        if self.job is None:
            return
        if has_changed:
            self.job.discard_edge_results()  # one task never mixes two versions
        if self._checks.trouble is not None and not self.job.has_function:
            self.job.fail(BadInput(self._checks.trouble))

    # The server's answers

    def _take_result(self, transfer: Transfer, last: ResultChunk, now: float) -> None:
        item, checks = transfer.item, transfer.checks
        checks.speeds.edge.add(len(item.payload), last.edge_s)
        checks.speeds.download_s.add(now - transfer.result_began_at)
        checks.edge_was_used(now)
        if transfer.is_alone:
            self._other_work_s.add(last.queued_s)
        self._fault = None
        self._time_transfers(now)

        item.edge_s = last.edge_s
        item.edge_answer = bytes(transfer.result)
        item.answered_by = checks.instance
        if checks.function is None:
            self._take_back(item)
            return
        # Of results that no job wants, the newest one is enough to verify the server by.
        checks.held = [each for each in checks.held if self._is_wanted(each)]
        if transfer.job is self.job:
            checks.held.append(item)
        self._compare(item, checks, now)

    def _time_transfers(self, now: float) -> None:
        """Give a due time to the items that were sent before the server's pace was known."""
        for transfer in self.sender.transfers.values():
            if transfer.is_timed or transfer.item.edge_due_at is None:
                continue
            outlook = self.outlook(now)
            if outlook.is_known:
                transfer.is_timed = True
                _expect(transfer.item, outlook.finish_s(), transfer.job, now)

    def _compare(self, item: Item, checks: Checks, now: float) -> None:
        """Compare an item's two answers, and act on what that shows of the server."""
        if checks.compare(item):
            self._take_back_held(checks)
            if self.job is not None and checks is self._checks:
                self.job.discard_edge_results()
        elif checks.is_verified:
            held, checks.held = checks.held, []
            for each in held:
                self._deliver(each, now)

    def _deliver(self, item: Item, now: float) -> None:
        item.edge_due_at = None
        if self.job is None or not self.job.wants(item):
            return
        assert item.edge_answer is not None
        try:
            value = values.decode(item.edge_answer)
        except (ValueError, TypeError) as error:
            self._fail_item(item, f"its result cannot be read: {error!r}")
            return
        self.job.edge_answered(item, value, now)

    def _take_failure(self, transfer: Transfer, reason: str) -> None:
        if not transfer.is_cancelled:
            self._fail_item(transfer.item, reason)

    def _fail_item(self, item: Item, reason: str) -> None:
        item.trouble = f"an item failed at the server: {reason}"
        self._fault = self.job_trouble = item.trouble
        item.edge_failures += 1
        job = self.job
        is_lost = job is not None and not job.has_function and item.edge_failures >= MOST_FAILURES
        if job is not None and is_lost and job.wants(item):
            job.give_up(item, OSError(f"item {item.index} failed at the server: {reason}"))
        self._take_back(item)

    def _take_back(self, item: Item) -> None:
        was_outstanding = item.edge_due_at is not None
        item.edge_due_at = None
        if was_outstanding and self.job is not None and self.job.wants(item):
            self.job.edge_lost(item)

    def _take_back_held(self, checks: Checks) -> None:
        held, checks.held = checks.held, []
        for item in held:
            self._take_back(item)

    def _is_wanted(self, item: Item) -> bool:
        return self.job is not None and self.job.wants(item)

    def _lasting_fault(self, now: float) -> str | None:
        """Return the server's fault, unless that is a stall so short that it may be a hiccup."""
        fault = self._fault or self._stall(now)
        if fault not in (LINK_STALLED, EDGE_STALLED):
            return fault
        is_lasting = self._stalled_at is not None and now > self._stalled_at + HICCUP_S
        return fault if is_lasting else None

    def _stall(self, now: float) -> str | None:
        """Return what has stalled, if the link or the server is overdue."""
        sender = self.sender
        if sender.is_link_stalled(now):
            return LINK_STALLED
        for transfer in sender.transfers.values():
            item = transfer.item
            if transfer.is_cancelled or not transfer.is_timed or now <= (item.edge_due_at or now):
                continue
            # It is late, but so is everything on a link or a server that is merely busy.
            quiet_s = now - sender.progress_at
            item_s = transfer.checks.speeds.edge.seconds(1, len(item.payload))
            if item.acked_at is None and quiet_s > sender.ack_gap_s:
                return LINK_STALLED
            if item.acked_at is not None and quiet_s > item_s + self._other_work_s.usual:
                return EDGE_STALLED
        return None

    # Sending

    def send_what_is_due(self, now: float, is_closing: bool = False) -> None:
        sender = self.sender
        if self.job is not None:
            self.job.expire(now)
        if self._welcome is not None:
            if self._fault is None and self._stall(now) is None:
                self._stalled_at = None
            elif self._stalled_at is None:
                self._stalled_at = now
            self._cancel_unwanted(now)
            self._send_items(self._welcome.workers, now)
            sender.ping_if_due(now)
            while reports := self.reports.take_message(now, is_urgent=is_closing):
                sender.say(reports)

    def _cancel_unwanted(self, now: float) -> None:
        for transfer in self.sender.transfers.values():
            if transfer.is_cancelled:
                continue
            is_of_use = transfer.checks.function is not None
            if is_of_use and self._is_wanted(transfer.item):
                continue
            # A check needs no job, but it is not waited for beyond its time.
            if is_of_use and transfer.item.is_check and now <= self._check_ends_at(transfer):
                continue
            self._fault = self._fault or self._stall(now)
            self.sender.cancel(transfer)
            self._take_back(transfer.item)

    def _check_ends_at(self, transfer: Transfer) -> float:
        item = transfer.item
        if item.acked_at is None:
            return math.inf  # cut short, it would show neither a result nor the link's rate
        return max(item.edge_due_at or 0.0, item.acked_at)

    def _send_items(self, workers: int, now: float) -> None:
        sender, job, checks = self.sender, self.job, self._checks
        while sender.send_chunks(now):
            if job is None or checks is None or checks.function is None or job.share == 0:
                sender.release(now)
                return
            backlog = job.backlog(self.outlook(now), now) if job.needs_plan(now) else None
            check = self._check_for_edge(job, checks, backlog is not None, now)
            if backlog is None and check is None:
                if not (sender.is_rate_unsure and job.has_unassigned):
                    sender.release(now)
                return

            if self._is_edge_full(workers):
                return
            if sender.needs_request:
                self._request(backlog, check, now)
            if not sender.may_send or not sender.has_room:
                return
            item = check or job.next_for_edge()
            self._send(item, job, checks, check is not None, now)

    def _request(self, backlog: Backlog | None, check: Item | None, now: float) -> None:
        if backlog is None:
            assert check is not None
            self.sender.request(Backlog(1, len(check.payload), None, now, None), False, now)
            return
        is_first = backlog.began != self._requested_for
        self._requested_for = backlog.began
        if check is not None:
            backlog = backlog._replace(size=backlog.size + len(check.payload))
        self.sender.request(backlog, is_first, now)

    def _check_for_edge(
        self, job: Job, checks: Checks, has_backlog: bool, now: float
    ) -> Item | None:
        """Return an item to send ahead of the job's backlog, if a check is to be made."""
        witness = checks.witness
        if witness is not None and witness.sent_at is None and not checks.is_verified:
            has_check = any(each.item.is_check for each in self.sender.transfers.values())
            if not has_check and not checks.held and self._fault is None:
                return witness

        flow = self.sender.flow
        transfers = self.sender.transfers.values()
        is_link_free = not flow.in_flight and all(each.is_cancelled for each in transfers)
        is_urgent = self._fault is not None or job.is_dropping
        cost_s = 0.0 if witness is None else len(witness.payload) / (flow.rate or math.inf)
        is_due = is_link_free and checks.is_edge_due(cost_s, is_urgent, now)
        item = job.check_for_edge(witness, is_due, has_backlog)
        return item if item is not None and item.edge_due_at is None else None

    def _send(self, item: Item, job: Job, checks: Checks, is_check: bool, now: float) -> None:
        outlook = self.outlook(now)
        item.edge_answer = None
        _expect(item, outlook.finish_s(1, len(item.payload)), job, now)
        checks.edge_was_used(now)
        item.is_check = is_check or (item.device_began_at is not None and not checks.is_verified)
        self.sender.begin(item, job, checks, outlook.is_known, now)

    def _is_edge_full(self, workers: int) -> bool:
        """Each worker has an item and one that waits. Two more make up for a late thread."""
        transfers = self.sender.transfers.values()
        arrived = sum(1 for t in transfers if t.item.acked_at is not None and not t.is_cancelled)
        return arrived >= 2 * workers + 2 or len(transfers) >= 2 * workers + MOST_ON_THE_LINK


def _expect(item: Item, predicted_s: float, job: Job, now: float) -> None:
    """Note when the server's result should come, and when it will be overdue."""
    local_s = job.speeds.device.seconds(1, len(item.payload))
    item.expected_at = now + predicted_s
    item.edge_due_at = item.expected_at + grace_s(predicted_s, local_s)
