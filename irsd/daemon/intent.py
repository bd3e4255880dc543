"""The one owner of the pattern: says which should be on, and so what the daemon is doing. No I/O.

The first of these that there is goes on. When it ends, the next in line comes back.

1. A probe that a client has asked for: of a sweep, or of a round under a hold.
2. The pattern that an operator holds.
3. A probe of a round, or of the tracker.
4. The safe pattern, while the radio is silent.
5. The last pattern that was served.

An element's state is AS_FOUND if nothing has been asked of its board yet. No pattern is ever
changed in place.
"""

from typing import Literal, TypeAlias

import numpy as np

from irsd.model.codebook import AS_FOUND
from irsd.model.values import Ints
from irsd.wire.messages import Mode

Purpose: TypeAlias = Literal["sounding", "tracking", "sweeping"]


class Intent:
    """A state machine. Its methods are the events, and `pattern` and `mode` follow from them."""

    def __init__(self, elements: int, safe: Ints | None) -> None:
        self.silent = False  # the radio
        self.last_served: Ints = np.full(elements, AS_FOUND)
        self._safe = safe
        self._held: Ints | None = None
        self._purpose: Purpose | None = None  # of the probing that is under way
        self._probe: Ints | None = None
        self._probes_over_hold = False

    @property
    def mode(self) -> Mode:
        if self._purpose is not None and self.probing:
            return self._purpose
        if self.held:
            return "held"
        return "idle" if self.silent else "steering"

    @property
    def held(self) -> bool:
        return self._held is not None

    @property
    def probing(self) -> bool:
        """Whether probes have the surface."""
        return self._purpose is not None and (self._probes_over_hold or not self.held)

    @property
    def pattern(self) -> Ints:
        """The pattern that should be on now."""
        if self._probe is not None and self.probing:
            return self._probe
        return self.serving

    @property
    def serving(self) -> Ints:
        """The pattern that should be on when no probe is."""
        return self._unheld if self._held is None else self._held

    @property
    def is_free(self) -> bool:
        """Whether a newly served pattern would go on: neither a hold nor the safe one is ahead."""
        return not self.held and self._unheld is self.last_served

    @property
    def _unheld(self) -> Ints:
        if self.silent and self._safe is not None:
            return self._safe
        return self.last_served

    def aimed(self, states: Ints) -> None:
        """Serve another pattern, with no news from the radio."""
        self.last_served = states

    def served(self, states: Ints) -> None:
        """Serve a pattern that the radio has led to. A round under a hold leaves it held."""
        self.last_served = states
        self.silent = False
        if self.held and self.mode == "sounding":
            self._held = states

    def probing_began(self, purpose: Purpose, present: Ints, over_hold: bool = False) -> None:
        """`present` is on the surface, and is what to go back to if nothing was ever served."""
        self._fill_in_served(np.maximum(present, 0))
        self._purpose = purpose
        self._probe = None
        self._probes_over_hold = over_hold or purpose == "sweeping"

    def probed(self, states: Ints) -> None:
        assert self._purpose is not None
        self._probe = states

    def probing_ended(self) -> None:
        self._purpose = None
        self._probe = None

    def hold(self, present: Ints) -> None:
        """Keep what is on the surface, unless that is only a probe."""
        if self._held is None:
            self._held = present if self._purpose is None else self._unheld

    def set(self, states: Ints) -> None:
        """Hold these states."""
        self._held = states

    def resume(self) -> None:
        """End a hold."""
        if self._held is not None:
            self._fill_in_served(self._held)
        self._held = None

    def silence(self) -> None:
        self.silent = True

    def heard(self) -> None:
        self.silent = False

    def _fill_in_served(self, states: Ints) -> None:
        """Give these states to the elements that were never served any."""
        self.last_served = np.where(self.last_served == AS_FOUND, states, self.last_served)
