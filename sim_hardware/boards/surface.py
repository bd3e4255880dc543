"""The emulated boards of one daemon config."""

from typing import Self

import numpy as np

from irsd.config import Config
from irsd.model.values import Complexes, Ints
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import firmware_for


class EmulatedSurface:
    def __init__(self, config: Config, seed: int = 0) -> None:
        self.config = config
        self.boards = [
            EmulatedBoard(firmware_for(panel), panel.port, panel.baud, seed + index)
            for index, panel in enumerate(config.panels)
        ]
        self.wirings = [panel.wiring() for panel in config.panels]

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
        pairs = zip(self.wirings, self.boards, strict=True)
        states = np.concatenate([wiring.from_wire(board.words) for wiring, board in pairs])
        states[list(self.config.dead)] = list(self.config.dead.values())
        return states

    def reflection(self) -> Complexes:
        return self.config.codebook.reflection(self.states())
