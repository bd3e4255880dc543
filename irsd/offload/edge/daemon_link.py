"""The edge server's thread that talks to the daemon, so that no item ever waits for that."""

import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from irsd.client import Client
from irsd.errors import BadInput
from irsd.model.values import quoted
from irsd.offload.messages import Steering
from irsd.throttle import Throttle
from irsd.wire.header import Json
from irsd.wire.messages import DecisionMessage, EdgeStatus, Status, TaskReport, Waiting

log = logging.getLogger(__name__)

# How soon the server learns of a hold, a lost board or a reload, and tries a demand again.
STATUS_EVERY_S = 0.25
MAX_UNSENT_REPORTS = 10_000
REPORTS_AT_ONCE = 50  # which hold up the daemon's loop for under 5 ms


@dataclass(frozen=True)
class DaemonView:
    """What the server knows of the daemon. A new one replaces it whenever that changes."""

    trouble: str | None = None  # that keeps the surface from any device
    known: tuple[str, ...] = ()  # the devices that a demand may name
    missing: frozenset[str] = frozenset()
    served: frozenset[str] = frozenset()  # by a pattern that the boards have confirmed
    edge_shares: Mapping[str, float] = field(default_factory=dict)  # by the last decision
    weights: Mapping[str, float] = field(default_factory=dict)
    objective: str | None = None
    edge_hz: float = 0.0
    imposed_share: float | None = None

    def steering_of(self, device: str) -> Steering:
        """Return what a device is told of the surface."""
        trouble = self.trouble
        if trouble is None and self.known and device not in self.known:
            trouble = f"the daemon has no device {quoted(device)}, only {quoted(list(self.known))}"
        if trouble is None and device in self.missing:
            trouble = f"the daemon's radio does not hear {quoted(device)}"
        return Steering(trouble is None and device in self.served, trouble and trouble[:300])


class DaemonLink:
    """Sends the newest demand and all reports, and keeps `view` up to date.

    `wake` is called on this thread, after each change of the view.
    """

    def __init__(self, client: Client, server: EdgeStatus, wake: Callable[[], None]) -> None:
        self.view = DaemonView()
        self._client = client
        self._server = server
        self._wake = wake
        self._changed = threading.Condition()
        self._wanted: list[Json] = []
        self._is_new = False  # the daemon has not been told of `_wanted`
        self._reports: deque[tuple[float, TaskReport]] = deque()  # each with its task's end
        self._lost_reports = 0
        self._is_closed = False

        self._is_reached = False
        self._has_demanded = False
        self._refusal: str | None = None  # of the last demand
        self._status_at = 0.0
        self._complaints = Throttle(log, "troubles with the daemon", burst=5, window_s=60)
        self._thread = threading.Thread(target=self._run, name="daemon link", daemon=True)
        self._thread.start()

    def demand(self, devices: list[Json]) -> None:
        with self._changed:
            self._wanted = devices
            self._is_new = True
            self._changed.notify()

    def report(self, reports: list[tuple[float, TaskReport]]) -> None:
        """Queue reports, each with the time at which its task ended."""
        with self._changed:
            self._reports += reports
            while len(self._reports) > MAX_UNSENT_REPORTS:
                self._reports.popleft()
                if self._lost_reports == 0:
                    log.warning(
                        "over %d reports of tasks wait for the daemon, so the oldest are lost",
                        MAX_UNSENT_REPORTS,
                    )
                self._lost_reports += 1
            self._changed.notify()

    def close(self) -> None:
        """Send the last reports, and withdraw the demand."""
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        self._thread.join()
        with contextlib.suppress(TimeoutError, BadInput), self._client:
            while self._is_reached and self._reports:
                self._send_reports()
            if self._is_reached and self._has_demanded:
                self._client.demand(None, wait=False)
        self._lost_reports += len(self._reports)
        self._log_lost_reports()

    def _run(self) -> None:
        while not self._is_closed:
            with self._changed:
                wait_s = self._status_at - time.monotonic()
                # A daemon with no channel knows no device, so the demand waits until it has one.
                can_demand = self._is_reached and self._is_new and bool(self.view.known)
                has_work = can_demand or (self._is_reached and self._reports)
                if wait_s > 0 and not has_work:
                    self._changed.wait(wait_s)
                    continue
            try:
                if can_demand:
                    self._send_demand()
                elif wait_s <= 0:
                    self._read_status()
                else:
                    self._send_reports()
            except (TimeoutError, BadInput) as error:  # a daemon of another release may refuse
                self._is_reached = False
                self._publish(
                    replace(self.view, trouble=str(error), served=frozenset(), imposed_share=None)
                )

    def _read_status(self) -> None:
        self._status_at = time.monotonic() + STATUS_EVERY_S
        status = self._client.announce_edge(self._server)
        self._is_reached = True
        view = replace(
            self.view,
            trouble=_trouble_in(status) or self._refusal,
            known=tuple(status["devices"] or ()),
            missing=frozenset(status["missing"]),
            weights=status["weights"],
            objective=status["objective"],
            edge_hz=status["link"]["edge_hz"],
            imposed_share=status["imposed_share"],
        )
        has_mended = self.view.trouble is not None and _trouble_in(status) is None
        self._publish(view)

        # The daemon may have restarted, or a server before this one may have died in mid-turn.
        with self._changed:
            wanted = {entry["id"] for entry in self._wanted if entry["id"] in view.known}
            in_force = {entry["id"] for entry in status["demand"] or ()}
            if view.known and (wanted != in_force or (wanted and has_mended)):
                self._is_new = self._is_new or bool(wanted) or not self._has_demanded

    def _send_demand(self) -> None:
        with self._changed:
            known = self.view.known
            devices = [entry for entry in self._wanted if entry["id"] in known]
            self._is_new = False
        self._has_demanded = True
        self._refusal = None
        try:
            if not devices and len(known) > 1:
                # Under another's beam, a device might not even get through to ask.
                self._client.demand(None, wait=False)
                if self._is_new:
                    return
            reply = self._client.demand(devices, wait=False)
        except BadInput as error:
            self._refusal = str(error)
            self._publish(replace(self.view, trouble=self._refusal, served=frozenset()))
            return
        self._publish(_after_reply(self.view, reply))

    def _send_reports(self) -> None:
        with self._changed:
            count = min(len(self._reports), REPORTS_AT_ONCE)
            taken = [self._reports.popleft() for _ in range(count)]
        now = time.monotonic()
        reports = [replace(report, age_s=max(now - ended_at, 0.0)) for ended_at, report in taken]
        try:
            refused = self._client.send_reports(reports)
        except TimeoutError:
            with self._changed:
                self._reports.extendleft(reversed(taken))
            raise
        for reason in refused:
            self._complaints.warn(f"the daemon refused a task's report: {reason}")
        if not self._reports:
            self._log_lost_reports()

    def _log_lost_reports(self) -> None:
        with self._changed:
            lost, self._lost_reports = self._lost_reports, 0
        if lost:
            log.warning("%d reports of tasks never reached the daemon", lost)

    def _publish(self, view: DaemonView) -> None:
        if view == self.view:
            return
        if view.trouble not in (None, self.view.trouble) and self._wanted:
            self._complaints.warn(f"the surface is not steered: {view.trouble}")
        self.view = view
        self._wake()


def _trouble_in(status: Status) -> str | None:
    if status["mode"] in ("sounding", "sweeping"):
        return f"the daemon is {status['mode']}"
    if not all(panel["up"] for panel in status["panels"]):
        return "a board has not confirmed the pattern"
    if status["held"]:
        return "the pattern is held"
    return None if status["devices"] else "the daemon has no channel to decide on yet"


def _after_reply(view: DaemonView, reply: DecisionMessage | Waiting) -> DaemonView:
    """Return the view after the daemon's answer to a demand."""
    if reply["type"] == "waiting":
        return replace(view, trouble=f"the daemon is {reply['mode']}", served=frozenset())
    if not reply["confirmed"]:
        return replace(view, trouble="a board has not confirmed the pattern", served=frozenset())
    if reply["held"]:
        return replace(view, trouble="the pattern is held", served=frozenset())
    edge_hz = {each["id"]: each["edge_hz"] for each in reply["devices"] if each["task_bits"]}
    total_hz = sum(edge_hz.values())
    shares = {device: hz / total_hz for device, hz in edge_hz.items() if total_hz}
    return replace(view, trouble=None, served=frozenset(edge_hz), edge_shares=shares)
