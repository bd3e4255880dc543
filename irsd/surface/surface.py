"""All panels as one surface, pushed at the same time."""

import time
from dataclasses import dataclass

import numpy as np

from irsd.config import Config
from irsd.config.panels import by_connection
from irsd.model.codebook import AS_FOUND
from irsd.model.values import Ints
from irsd.surface.link import Connection
from irsd.surface.panel import Held, Panel
from irsd.surface.wiring import SurfaceWiring

FIRST_CONTACT_S = 1.0
STOP_S = 1.0


@dataclass(slots=True)
class Snapshot:
    """The acknowledged states [N], which are zeros where a panel never acknowledged any."""

    states: Ints
    panels: list[Held]

    @property
    def confirmed(self) -> bool:
        return all(held.confirmed for held in self.panels)

    @property
    def up(self) -> list[bool]:
        return [held.up for held in self.panels]


class Surface:
    """`changed_at` is when it last finished taking a new pattern."""

    def __init__(self, config: Config) -> None:
        groups = by_connection(config.panels)
        connections: dict[int, Connection] = {}
        for sharing in groups:
            # Of panels that share a port, the most patient gives the line its time-out.
            patient = max((config.panels[n] for n in sharing), key=lambda panel: panel.timeout_s)
            connections |= dict.fromkeys(sharing, Connection(patient.line()))
        self.panels = [
            Panel(name, panel, config.board(number, own.line), own)
            for number, (name, panel) in enumerate(
                zip(config.panel_names, config.panels, strict=True)
            )
            for own in [connections[number]]
        ]
        self.wiring = SurfaceWiring(config)
        self.changed_at = 0.0
        self._spans, self._dead = config.spans, config.dead
        self._aim: Ints | None = None
        self._aim_words: list[bytes | None] = []
        # Drivers keep their own time-outs. This only guards against one that hangs.
        self._patience_s = (1 + len(self.panels) - len(groups)) * max(
            6 * (p.config.timeout_s + p.link.board.line.transfer_s(2 * len(p.config.places())))
            + 2 * p.link.board.push_s()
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
        panels = [panel.held() for panel in self.panels]
        words = [held.words for held in panels]
        if self._aim is not None and words == self._aim_words and None not in words:
            return Snapshot(self.wiring.possible(self._aim), panels)  # as it mostly is
        return Snapshot(self.wiring.from_boards(words), panels)

    def present(self) -> Ints:
        """Return the acknowledged states, with AS_FOUND where a panel never acknowledged any."""
        snapshot = self.snapshot()
        states = np.array(snapshot.states)
        for span, held in zip(self._spans, snapshot.panels, strict=True):
            if held.words is None:
                states[span] = AS_FOUND
        return states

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

    def aim(self, states: Ints, check: bool = False) -> None:
        """Start toward a pattern, which a lost panel gets when it returns. `settle` must follow."""
        self._aim, self._aim_words = states, self.wiring.to_boards(states)
        for panel, words in zip(self.panels, self._aim_words, strict=True):
            panel.want(words, check)

    def settle(self) -> Snapshot:
        deadline = time.monotonic() + self._patience_s
        # First those that hold a line, which others may be waiting for.
        for panel in sorted(self.panels, key=lambda panel: not panel.is_pushing):
            panel.settle(deadline)
        self.changed_at = time.monotonic()
        return self.snapshot()

    def converge(self, states: Ints, check: bool = False) -> Snapshot:
        """Go to a pattern and wait for it, unless the surface is after that one already."""
        if states is self._aim and not check:
            return self.snapshot()
        self.aim(states, check)
        return self.settle()
