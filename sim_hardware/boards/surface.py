"""The emulated boards of one daemon config."""

import math
from typing import Self

from irsd.config import Config, PanelConfig
from irsd.config.panels import by_connection
from irsd.errors import BadInput
from irsd.model.layout import WireLayout
from irsd.model.values import Complexes, Ints
from irsd.surface.wiring import SurfaceWiring
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import Tiles, firmware_for
from sim_hardware.boards.public import true_places
from sim_hardware.world.benches import BENCHES, Bench
from sim_hardware.world.coupling import coupled


class EmulatedSurface:
    """All the boards of a config, plugged in during a `with` block, and what they reflect.

    With `coupling`, an element's reflection depends on its neighbours. `bench` gives the true
    phases and wiring, which may differ from the config's.
    """

    def __init__(
        self, config: Config, seed: int = 0, coupling: bool = False, bench: Bench = BENCHES["ideal"]
    ) -> None:
        self.config = config
        self.coupling = coupling
        self.bench = bench
        self._panels_of_boards = by_connection(config.panels)
        self.boards = [
            _board(config, numbers, seed + numbers[0]) for numbers in self._panels_of_boards
        ]
        true_panels = [_rewired(panel, bench.wiring) for panel in config.panels]
        self.wiring = SurfaceWiring(config.model_copy(update={"panels": true_panels}))

    def __enter__(self) -> Self:
        try:
            for board in self.boards:
                board.plug()
        except (ValueError, OSError):
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for board in self.boards:
            board.unplug()

    def states(self, at: float = math.inf) -> Ints:
        """Return what the boards had latched [N] by then. Dead elements are stuck."""
        words = {}
        for board, numbers in zip(self.boards, self._panels_of_boards, strict=True):
            rest = board.words_at(at)
            for index in numbers:
                size = len(self.wiring.panels[index].places)
                words[index] = rest[:size]
                rest = rest[size:]
        return self.wiring.from_boards([words[index] for index in sorted(words)])

    def reflection(self) -> Complexes:
        """Return the true reflection coefficients [N] of what is latched now."""
        return self.reflection_of(self.states())

    def reflection_of(self, states: Ints) -> Complexes:
        """Return the true reflection coefficients [..., N] of states [..., N]."""
        ideal = self.bench.reflected(self.config.codebook.reflection(states))
        return coupled(ideal, states, self.config.placements) if self.coupling else ideal


def _rewired(panel: PanelConfig, layout: WireLayout | None) -> PanelConfig:
    """Return the panel as it is truly wired: by `layout`, or as the public board that it is."""
    if layout is None:
        places = true_places(panel)
    elif panel.rows % layout.tiles[0] or panel.cols % layout.tiles[1]:
        raise BadInput(f"this bench cannot cut a panel of {panel.shape} into its tiles")
    else:
        places = panel.wiring().reordered(layout.wire_order(panel.rows, panel.cols))
    return panel if places is None else panel.model_copy(update={"map": list(places), "tiles": []})


def _board(config: Config, numbers: list[int], seed: int) -> EmulatedBoard:
    """Return the board behind the port that the panels with these numbers share."""
    first = config.panels[numbers[0]]
    firmwares = [firmware_for(config, number) for number in numbers]
    # A socket has no pace of its own, unless the config says that a serial line is behind it.
    paced = first.line().has_baud or "baud" in first.model_fields_set
    firmware = Tiles(firmwares) if len(numbers) > 1 else firmwares[0]
    return EmulatedBoard(firmware, first.port, first.baud if paced else 10**10, seed)
