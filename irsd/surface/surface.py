"""All panels as one surface, pushed at the same time."""

import time
from dataclasses import dataclass

import numpy as np

from irsd.config import Config
from irsd.config.panels import by_connection
from irsd.model.codebook import AS_FOUND
from irsd.model.values import Ints
from irsd.surface.panel import Held, Panel
from irsd.surface.shared_line import SharedLine
from irsd.surface.wiring import SurfaceWiring

FIRST_CONTACT_S = 1.0  # that the daemon's start waits for the boards to answer
STOP_S = 1.0  # that its end waits for the panels' threads


@dataclass(slots=True)
class Snapshot:
    """What is on the surface at one moment."""

    states: Ints  # [N], as acknowledged. Zeros where a panel never acknowledged any
    panels: list[Held]

    @property
    def confirmed(self) -> bool:
        """Whether every panel is known to hold the pattern that is wanted."""
        return all(held.confirmed for held in self.panels)

    @property
    def up(self) -> list[bool]:
        """For each panel, whether its board answers."""
        return [held.up for held in self.panels]


class Surface:
    """Takes patterns of all N elements, and tells which one is on. Use it from one thread."""

    def __init__(self, config: Config) -> None:
        lines = _shared_lines(config)
        self.panels: list[Panel] = []
        for number, name in enumerate(config.panel_names):
            board = config.board(number, lines[number].line)
            self.panels.append(Panel(name, config.panels[number], board, lines[number]))
        self.wiring = SurfaceWiring(config)
        self.changed_at = 0.0  # when it last finished taking a new pattern
        self._spans = config.spans
        self._dead = config.dead
        self._aimed_states: Ints | None = None
        self._aimed_words: list[bytes | None] = []
        # Drivers keep their own time-outs. This only guards against one that hangs.
        most_turns = 1 + len(self.panels) - len(set(lines.values()))
        self._patience_s = most_turns * max(map(_longest_push_s, self.panels))

    def start(self) -> None:
        """Start the panels' threads."""
        for panel in self.panels:
            panel.start()

    def await_first_contact(self) -> None:
        """Give boards that are there the moment that they need to answer."""
        deadline = time.monotonic() + FIRST_CONTACT_S
        for panel in self.panels:
            panel.tried.wait(max(deadline - time.monotonic(), 0))

    def stop(self) -> None:
        """End the threads, and close the ports. The boards keep their patterns."""
        for panel in self.panels:
            panel.stop()
        deadline = time.monotonic() + STOP_S
        for panel in self.panels:
            panel.join(max(deadline - time.monotonic(), 0))

    def snapshot(self) -> Snapshot:
        """Return what the boards have acknowledged, without talking to them."""
        panels = [panel.held() for panel in self.panels]
        words = [held.words for held in panels]
        if self._aimed_states is not None and words == self._aimed_words and None not in words:
            return Snapshot(self.wiring.possible(self._aimed_states), panels)  # nothing to decode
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
        """Return the state of each element that a solver may not change: dead, or unreachable."""
        fixed = dict(self._dead)
        for span, held in zip(self._spans, snapshot.panels, strict=True):
            if not held.up:
                fixed.update(enumerate(snapshot.states[span].tolist(), span.start))
        return fixed

    def disturbances(self) -> int:
        """Count the times that a board may not have held what it had acknowledged.

        A retry counts, since it is all that shows of a reset with no banner.
        """
        count = 0
        for panel in self.panels:
            events = panel.link.events
            count += panel.outages + events["resets"] + events["repairs"] + events["retries"]
        return count

    def aim(self, states: Ints, check: bool = False) -> None:
        """Start toward a pattern, which a lost panel gets when it returns. `settle` waits for it.

        With `check`, a panel that has its part already reads that back.
        """
        self._aimed_words = self.wiring.to_boards(states)
        self._aimed_states = states
        for panel, words in zip(self.panels, self._aimed_words, strict=True):
            panel.want(words, check)

    def settle(self) -> Snapshot:
        """Wait until each panel holds its part of the last `aim` or is down. Return what is on."""
        deadline = time.monotonic() + self._patience_s
        for panel in self.panels:
            panel.collect_ack()
        for panel in self.panels:
            panel.await_settled(deadline)
        self.changed_at = time.monotonic()
        return self.snapshot()

    def converge(self, states: Ints, check: bool = False) -> Snapshot:
        """Go to a pattern and wait for it, unless this very array was the last one aimed at."""
        if states is self._aimed_states and not check:
            return self.snapshot()
        self.aim(states, check)
        return self.settle()


def _shared_lines(config: Config) -> dict[int, SharedLine]:
    """Return the line of each panel, by the panel's index. Those on one port get the same."""
    lines: dict[int, SharedLine] = {}
    for numbers in by_connection(config.panels):
        sharing = [config.panels[number] for number in numbers]
        most_patient = max(sharing, key=lambda panel: panel.timeout_s)
        lines |= dict.fromkeys(numbers, SharedLine(most_patient.line()))
    return lines


def _longest_push_s(panel: Panel) -> float:
    """Return the time for six exchanges that time out, and for two pushes."""
    board = panel.link.board
    exchange_s = panel.config.timeout_s + board.line.transfer_s(2 * len(panel.config.places()))
    return 6 * exchange_s + 2 * board.push_s()
