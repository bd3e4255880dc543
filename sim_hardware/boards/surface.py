"""The emulated boards of one daemon config."""

from typing import Self

from irsd.config import Config
from irsd.model.values import Complexes, Ints
from irsd.surface.wiring import SurfaceWiring
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import firmware_for
from sim_hardware.world.coupling import coupled


class EmulatedSurface:
    def __init__(self, config: Config, seed: int = 0, coupling: bool = False) -> None:
        self.config, self.coupling = config, coupling
        self.boards = [
            EmulatedBoard(firmware_for(panel), panel.port, panel.baud, seed + index)
            for index, panel in enumerate(config.panels)
        ]
        self.wiring = SurfaceWiring(config)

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

    def states(self) -> Ints:
        """Return what the boards have latched [N]. Dead elements are stuck, whatever that is."""
        return self.wiring.from_boards([board.words for board in self.boards])

    def reflection(self) -> Complexes:
        return self.reflection_of(self.states())

    def reflection_of(self, states: Ints) -> Complexes:
        ideal = self.config.codebook.reflection(states)
        return coupled(ideal, states, self.config.placements) if self.coupling else ideal
