"""`irsd check --probe`: try one board, and leave its pattern as it was."""

import contextlib
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from irsd.config import Config
from irsd_drivers import Board, BoardError, BoardReset, NoAnswer, packing

BOOT_S = 3.0  # opening the port resets some boards
TEST_PATTERNS = 5

T = TypeVar("T")


@dataclass(frozen=True)
class ProbeReport:
    identity: str
    read_back: bool
    round_trip_s: float
    on_trust: bool


def probe_panel(whole: Config, number: int) -> ProbeReport:
    """Raises a BoardError that explains what is wrong."""
    config, board, beams = whole.panels[number], whole.board(number), whole.beams[number]
    board.line.open()
    with contextlib.closing(board.line):
        identity = _once_booted(board.hello)
        original = board.read() if board.can_read else b""
        original = original or (beams[0] if beams else bytes(board.geometry.elements))
        _once_booted(lambda: board.write(original))
        generator = np.random.default_rng(0)
        drawn = generator.integers(config.states, size=(TEST_PATTERNS, config.elements))
        patterns = beams[-TEST_PATTERNS:] if beams else list(map(config.wiring().to_wire, drawn))
        try:
            times = [_timed_write(board, words) for words in patterns]
        except BoardError:
            with contextlib.suppress(BoardError):
                board.write(original)
            raise
        _timed_write(board, original)
    return ProbeReport(identity, board.can_read, statistics.median(times), board.on_trust)


def _timed_write(board: Board, words: bytes) -> float:
    began = time.perf_counter()
    board.write(words)
    elapsed_s = time.perf_counter() - began
    if board.can_read and (found := board.read()) != words:
        sent, back = (packing.to_hex(each, board.geometry.bits)[:128] for each in (words, found))
        raise BoardError(f"the board acknowledged the pattern 0x{sent}, and read back 0x{back}")
    return elapsed_s


def _once_booted(ask: Callable[[], T]) -> T:
    deadline = time.monotonic() + BOOT_S
    while True:
        try:
            return ask()
        except (NoAnswer, BoardReset):
            if time.monotonic() > deadline:
                raise
