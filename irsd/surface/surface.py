"""All panels as one surface, pushed at the same time."""

import time
from dataclasses import dataclass

import numpy as np

from irsd.config import Config
from irsd.model.values import Ints
from irsd.surface.panel import Held, Panel, Request

FIRST_CONTACT_S = 1.0
HANDOVER_S = 0.001
STOP_S = 1.0


@dataclass(slots=True)
class Snapshot:
    """The acknowledged states [N], which are zeros where a panel never acknowledged any."""

    states: Ints
    panels: list[Held]

    @property
    def confirmed(self) -> bool:
        return all(held.up and held.words is not None for held in self.panels)

    @property
    def up(self) -> list[bool]:
        return [held.up for held in self.panels]


@dataclass(slots=True)
class Push:
    """A pattern that is on its way."""

    states: Ints
    before: Snapshot
    requests: list[Request | None]
    began: float


class Surface:
    def __init__(self, config: Config) -> None:
        self.panels = [
            Panel(name, panel)
            for name, panel in zip(config.panel_names, config.panels, strict=True)
        ]
        self._spans = config.spans
        self._wirings = [panel.wiring() for panel in config.panels]
        self._dead = config.dead
        self._dead_at = np.array(list(config.dead), int)
        self._dead_states = np.array(list(config.dead.values()), int)
        self._elements = config.elements
        self._latest = Snapshot(np.zeros(0, np.int64), [])
        # Drivers keep their own time-outs. This only guards against one that hangs.
        self._patience_s = max(
            6 * (p.config.timeout_s + p.link.board.line.transfer_s(2 * p.config.elements))
            for p in self.panels
        )

    def start(self) -> None:
        for panel in self.panels:
            panel.start()

    def await_first_contact(self) -> None:
        """Give boards that are there the moment that they need to answer."""
        deadline = time.monotonic() + FIRST_CONTACT_S
        for panel in self.panels:
            panel.tried.wait(max(deadline - time.monotonic(), 0))

    def stop(self) -> None:
        for panel in self.panels:
            panel.stop()
        deadline = time.monotonic() + STOP_S
        for panel in self.panels:
            panel.join(max(deadline - time.monotonic(), 0))

    def snapshot(self) -> Snapshot:
        return self._snapshot([panel.held() for panel in self.panels])

    def fixed(self, snapshot: Snapshot) -> dict[int, int]:
        """Return the elements that a solver may not change: the dead and the unreachable."""
        fixed = dict(self._dead)
        for span, held in zip(self._spans, snapshot.panels, strict=True):
            if not held.up:
                fixed.update(enumerate(snapshot.states[span].tolist(), span.start))
        return fixed

    def disturbances(self) -> int:
        """Count the times that a board may not have held what it had acknowledged.

        A retry counts, since it is all that shows of a reset with no banner.
        """
        return sum(
            panel.outages + sum(panel.link.events[e] for e in ("resets", "repairs", "retries"))
            for panel in self.panels
        )

    def start_push(
        self, states: Ints, before: Snapshot, *, insist: bool = False, check: bool = False
    ) -> Push:
        """Send each panel its part. One that was lost in `before` gets it only with `insist`."""
        began = time.monotonic()
        requests = [
            panel.request(wiring.to_wire(states[span]), insist=insist, check=check)
            if held.up or insist
            else None
            for panel, wiring, span, held in zip(
                self.panels, self._wirings, self._spans, before.panels, strict=True
            )
        ]
        # Let the panels' threads write before this one takes the interpreter again.
        for request in filter(None, requests):
            if not request.done.acquire(timeout=HANDOVER_S):
                break
            request.done.release()
        return Push(states, before, requests, began)

    def finish_push(self, push: Push) -> Snapshot:
        panels = []
        for panel, request, before in zip(
            self.panels, push.requests, push.before.panels, strict=True
        ):
            left_s = max(push.began + self._patience_s - time.monotonic(), 0)
            if request is not None and request.done.acquire(timeout=left_s):
                held = panel.held()
                panels.append(Held(held.words, held.up and held.words == request.words))
            else:
                panels.append(Held(before.words, False))
        if all(held.up for held in panels):
            self._latest = Snapshot(push.states, panels)
        return self._snapshot(panels)

    def apply(self, states: Ints, *, insist: bool = False, check: bool = False) -> Snapshot:
        """Push a pattern that no solver made, and wait for it."""
        states = states.copy()
        states[self._dead_at] = self._dead_states
        return self.finish_push(
            self.start_push(states, self.snapshot(), insist=insist, check=check)
        )

    def _snapshot(self, panels: list[Held]) -> Snapshot:
        if panels == self._latest.panels:  # as it mostly is, between a push and the next solve
            return self._latest
        states = np.zeros(self._elements, np.int64)
        for span, wiring, held in zip(self._spans, self._wirings, panels, strict=True):
            if held.words is not None:
                states[span] = wiring.from_wire(held.words)
        if self._dead:
            states[self._dead_at] = self._dead_states
        return Snapshot(states, panels)
