"""The edge server's thread that talks to the daemon, so that no task ever waits for that."""

import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from irsd.client import Client
from irsd.errors import BadInput
from irsd.model.values import quoted
from irsd.throttle import Throttle
from irsd.wire.header import Json
from irsd.wire.outbound import WAITING

log = logging.getLogger(__name__)

STATUS_EVERY_S, RETRY_S = 1.0, 0.25
UNSENT_REPORTS = 10_000


class Steered(NamedTuple):
    """What became of a demand. `troubles` says, by id, why the surface does not serve a device."""

    ticket: int
    decision: Json | None
    troubles: dict[str, str | None]


class Liaison:
    """Only the newest demand counts. `status` and `trouble` are the daemon's last."""

    def __init__(self, client: Client, tell: Callable[[Steered], None]) -> None:
        self.status: Json | None = None
        self.trouble: str | None = None
        self._client, self._tell = client, tell
        self._changed = threading.Condition()
        self._wanted: tuple[int, list[Json]] | None = None
        self._reports: deque[tuple[float, Json]] = deque(maxlen=UNSENT_REPORTS)
        self._status_at = self._retry_at = 0.0
        self._has_demanded = self._is_closed = False
        self._complaints = Throttle(log, "troubles with the daemon", burst=5, window_s=60)
        self._thread = threading.Thread(target=self._run, name="liaison", daemon=True)
        self._thread.start()

    def demand(self, ticket: int, devices: list[Json]) -> None:
        with self._changed:
            self._wanted, self._retry_at = (ticket, devices), 0.0
            self._changed.notify()

    def report(self, ended_at: float, report: Json) -> None:
        with self._changed:
            self._reports.append((ended_at, report))
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        self._thread.join()
        with contextlib.suppress(TimeoutError, BadInput), self._client:
            while self.status and self._reports:
                self._report()
            if self.status and self._has_demanded:
                self._client.demand(None, wait=False)

    def _run(self) -> None:
        while not self._is_closed:
            with self._changed:
                now, wanted = time.monotonic(), self._wanted
                is_due = wanted is not None and now >= self._retry_at
                if not (is_due or (self._reports and self.status) or now >= self._status_at):
                    self._changed.wait(min(self._status_at - now, RETRY_S))
                    continue
            try:
                if wanted is not None and is_due:
                    self._steer(wanted)
                elif now >= self._status_at:
                    self._look()
                else:
                    self._report()
            except TimeoutError as error:
                self.status = None
                self._note(str(error))

    def _look(self) -> None:
        self._status_at = time.monotonic() + STATUS_EVERY_S
        status = self._client.status()
        if self.status is None and status.get("demand") and not self._has_demanded:
            with self._changed:  # a server before this one has died in mid-turn
                self._wanted = self._wanted or (0, [])
        self.status = status

    def _report(self) -> None:
        ended_at, report = self._reports[0]
        try:
            self._client.report_task(**report, age_s=max(time.monotonic() - ended_at, 0.0))
        except BadInput as error:
            self._complaints.warn(f"the daemon refused a task's report: {error}")
        self._reports.popleft()

    def _steer(self, wanted: tuple[int, list[Json]]) -> None:
        (ticket, devices), decision, trouble, known = wanted, None, None, None
        try:
            if self.status is None or not self.status.get("devices"):
                self._look()
            known = (self.status or {}).get("devices")
            listed = [device for device in devices if not known or device["id"] in known]
            self._has_demanded = True
            if not listed and len(known or ()) > 1:
                # Under another's beam, a device might not even get through to ask.
                self._client.demand(None, wait=False)
            if self._wanted is not wanted:
                return
            reply = self._client.demand(listed, wait=False)
            decision = None if reply["type"] == WAITING else reply
            trouble = _trouble_of(reply)
        except (TimeoutError, BadInput) as error:
            self.status = None if isinstance(error, TimeoutError) else self.status
            trouble = str(error)
        with self._changed:
            if self._wanted is wanted:
                self._wanted = wanted if devices and trouble else None
                self._retry_at = time.monotonic() + RETRY_S
        if devices:
            self._note(trouble)
            heard = {own["id"] for own in decision["devices"]} if decision else set()
            ids = [device["id"] for device in devices]
            troubles = {own: trouble or _absence(own, heard, known or ()) for own in ids}
            self._tell(Steered(ticket, decision, troubles))

    def _note(self, trouble: str | None) -> None:
        if trouble != self.trouble and trouble is not None:
            self._complaints.warn(f"the surface is not steered: {trouble}")
        self.trouble = trouble


def _trouble_of(reply: Json) -> str | None:
    if reply["type"] == WAITING:
        return f"the daemon is {reply['mode']}"
    if not reply["confirmed"]:
        return "a board has not confirmed the pattern"
    return "the pattern is held" if reply["held"] else None


def _absence(device: str, heard: set[str], known: list[str] | tuple[()]) -> str | None:
    if device in heard:
        return None
    if device in known:
        return f"the daemon's radio does not hear {quoted(device)}"
    return f"the daemon has no device {quoted(device)}, only {', '.join(map(quoted, known))}"
