"""`irsd check --probe`: try one board, and leave its pattern as it was."""

import contextlib
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from irsd.config import Config
from irsd_drivers import Board, BoardError, BoardReset, NoAnswer, packing

BOOT_S = 3.0  # for a board to start, since opening the port resets some
TEST_PATTERNS = 5  # that are written, read back and timed
SHOWN_DIGITS = 128  # of a pattern, in an error

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class ProbeReport:
    """What the trial of a board that works has shown."""

    identity: str  # what it says it is
    read_back: bool  # it can tell its pattern
    round_trip_s: float  # of a push, as the median
    on_trust: bool  # it acknowledges nothing


def probe_panel(config: Config, number: int) -> ProbeReport:
    """Try the panel with this index. Raises a BoardError that explains what is wrong."""
    board = config.board(number)
    board.line.open()
    with contextlib.closing(board.line):
        identity = _once_booted(board.hello)
        original = _pattern_to_restore(board, config.beams[number])
        _once_booted(lambda: board.write(original))
        try:
            times_s = [_timed_write(board, words) for words in _test_patterns(config, number)]
        except BoardError:
            with contextlib.suppress(BoardError):
                board.write(original)
            raise
        _timed_write(board, original)
    return ProbeReport(identity, board.can_read, statistics.median(times_s), board.on_trust)


def _pattern_to_restore(board: Board, beams: Sequence[bytes] | None) -> bytes:
    """Return the board's pattern. If that is unknown: its first stored beam, or else zeros."""
    found = board.read() if board.can_read else b""
    if found:
        return found
    return beams[0] if beams else bytes(board.geometry.elements)


def _test_patterns(config: Config, number: int) -> Sequence[bytes]:
    """Return random patterns, or the last ones of a board that stores its beams."""
    beams = config.beams[number]
    if beams:
        return beams[-TEST_PATTERNS:]
    panel = config.panels[number]
    drawn = np.random.default_rng(0).integers(panel.states, size=(TEST_PATTERNS, panel.elements))
    return list(map(panel.wiring().to_wire, drawn))


def _timed_write(board: Board, words: bytes) -> float:
    """Write a pattern and read it back, and return the seconds that the writing took."""
    began = time.perf_counter()
    board.write(words)
    elapsed_s = time.perf_counter() - began
    found = board.read() if board.can_read else words
    if found != words:
        sent = packing.to_hex(words, board.geometry.bits)[:SHOWN_DIGITS]
        back = packing.to_hex(found, board.geometry.bits)[:SHOWN_DIGITS]
        raise BoardError(f"the board acknowledged the pattern 0x{sent}, and read back 0x{back}")
    return elapsed_s


def _once_booted(ask: Callable[[], Answer]) -> Answer:
    """Ask again and again, for as long as the board may still be starting."""
    deadline = time.monotonic() + BOOT_S
    while True:
        try:
            return ask()
        except (NoAnswer, BoardReset):
            if time.monotonic() > deadline:
                raise
