"""The one owner of the pattern: which should be on, and so what the daemon is doing. No I/O.

What a client has asked for goes before a hold, a hold before other probing, that before the safe
pattern, and that before the last one served. When one ends, the next in line comes back. Where a
pattern is AS_FOUND, nothing has been asked of a board yet. Patterns are never changed in place.
"""

from typing import Literal, TypeAlias

import numpy as np

from irsd.model.codebook import AS_FOUND
from irsd.model.values import Ints

Purpose: TypeAlias = Literal["sounding", "tracking", "sweeping"]
MODES = ("steering", "held", "sounding", "tracking", "sweeping", "idle")


class Intent:
    def __init__(self, elements: int, safe: Ints | None) -> None:
        self.silent = False
        self.last_served: Ints = np.full(elements, AS_FOUND)
        self._safe = safe
        self._held: Ints | None = None
        self._purpose: Purpose | None = None
        self._probe: Ints | None = None
        self._over_hold = False

    @property
    def mode(self) -> str:
        if self._purpose is not None and self.probing:
            return self._purpose
        return "held" if self.held else "idle" if self.silent else "steering"

    @property
    def held(self) -> bool:
        return self._held is not None

    @property
    def probing(self) -> bool:
        return self._purpose is not None and (self._over_hold or not self.held)

    @property
    def pattern(self) -> Ints:
        if self._probe is not None and self.probing:
            return self._probe
        return self.serving

    @property
    def serving(self) -> Ints:
        """The pattern that is wanted, but for probes."""
        return self._resting if self._held is None else self._held

    @property
    def _resting(self) -> Ints:
        return self._safe if self.silent and self._safe is not None else self.last_served

    @property
    def is_free(self) -> bool:
        """Whether a pattern that is served comes on: neither a hold nor the safe one is ahead."""
        return not self.held and self._resting is self.last_served

    def aimed(self, states: Ints) -> None:
        """Serve another pattern, with no word from the radio."""
        self.last_served = states

    def served(self, states: Ints) -> None:
        """The winner of a round under a hold is what is held from then on."""
        self.last_served, self.silent = states, False
        if self.held and self.mode == "sounding":
            self._held = states

    def probing_began(self, purpose: Purpose, present: Ints, over_hold: bool = False) -> None:
        """`present` is on the surface, and is what to go back to if nothing was ever served."""
        self._adopt(np.maximum(present, 0))
        self._purpose, self._probe = purpose, None
        self._over_hold = over_hold or purpose == "sweeping"

    def probed(self, states: Ints) -> None:
        assert self._purpose is not None
        self._probe = states

    def probing_ended(self) -> None:
        self._purpose = self._probe = None

    def hold(self, present: Ints) -> None:
        """Keep what is on the surface, unless that is only a probe."""
        if self._held is None:
            self._held = present if self._purpose is None else self._resting

    def set(self, states: Ints) -> None:
        self._held = states

    def resume(self) -> None:
        if self._held is not None:
            self._adopt(self._held)
        self._held = None

    def silence(self) -> None:
        self.silent = True

    def heard(self) -> None:
        self.silent = False

    def _adopt(self, states: Ints) -> None:
        self.last_served = np.where(self.last_served == AS_FOUND, states, self.last_served)
