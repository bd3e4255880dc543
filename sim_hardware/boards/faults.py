"""Board faults by name, and a seeded run of them."""

import random
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

from sim_hardware.boards.board import EmulatedBoard, Noise

LATE_ACK_S = 0.25  # the delay of the fault "late-ack"


class Fault(NamedTuple):
    """How to begin a fault on a board, and how to end it if it is one that lasts."""

    begin: Callable[[EmulatedBoard, random.Random], None]
    end: Callable[[EmulatedBoard], None] | None = None


def _noise(kind: Noise) -> Fault:
    return Fault(lambda board, draw: board.garble(kind, toward_board=draw.random() < 0.5))


def _cut_power(board: EmulatedBoard, _: random.Random) -> None:
    board.unplug()
    board.reset()


FAULTS = {
    "unplug": Fault(lambda board, _: board.unplug(), EmulatedBoard.plug),
    "power-cut": Fault(_cut_power, EmulatedBoard.plug),
    "silence": Fault(
        lambda board, _: setattr(board, "silent", True),
        lambda board: setattr(board, "silent", False),
    ),
    "block": Fault(lambda board, _: board.block_writes(True), lambda b: b.block_writes(False)),
    "reset": Fault(lambda board, _: board.reset()),
    "lose": _noise("lose"),
    "change": _noise("change"),
    "add": _noise("add"),
    "late-ack": Fault(lambda board, _: board.delay_ack(LATE_ACK_S)),
    "wrong-latch": Fault(lambda board, _: board.latch_wrongly()),
}


class FaultInjector:
    """Goes through the named faults in a seeded order, each on a seeded board."""

    def __init__(
        self,
        boards: Sequence[EmulatedBoard],
        faults: Mapping[str, Fault],
        seed: int,
        every_s: float,
        report: Callable[[str], None],
    ) -> None:
        self._boards = boards
        self._faults = faults
        self._every_s = every_s
        self._report = report
        self._random = random.Random(seed)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self.injected = 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        while self._faults:
            for name in self._random.sample(list(self._faults), len(self._faults)):
                if self._stopping.wait(self._every_s):
                    return
                self._inject(name)

    def _inject(self, name: str) -> None:
        """Inject one fault, and return once it is over."""
        index = self._random.randrange(len(self._boards))
        board = self._boards[index]
        fault = self._faults[name]
        if name in FAULTS:
            self._report(f"fault: {name} on board {index + 1}")
        else:
            self._report(f"fault: {name}")
        fault.begin(board, self._random)
        self.injected += 1
        if fault.end is not None:
            self._stopping.wait(self._random.uniform(0.3, 1.5))
            fault.end(board)
