"""`Board`, the interface that every driver implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from irsd_drivers.errors import BoardError
from irsd_drivers.geometry import Geometry
from irsd_drivers.line import Line


@dataclass(frozen=True)
class NoOptions:
    """For a driver with no config keys of its own."""


class Board(ABC):
    """A driver: one board's protocol, spoken on one line.

    A pattern is `words`: one byte for each element's state, in the order of the board's wire.

    Each method tries once and raises a BoardError if that fails. The caller opens the
    line, retries and reconnects. The constructor does no I/O, and raises a ValueError
    for a geometry or options that the protocol cannot serve.
    """

    options_type: ClassVar[type] = NoOptions  # a dataclass of the driver's own config keys
    default_geometry: ClassVar[Geometry | None] = None  # for a config that gives none
    default_pitch_m: ClassVar[tuple[float, float] | None] = None  # between rows, and columns
    can_read = True  # it can tell which pattern is latched
    on_trust = False  # it acknowledges nothing, and is taken to have latched after a wait
    stores_beams = False  # it takes only the patterns that `know_beams` was given
    saw_reset = False  # set by a `hello` that finds that the board has restarted

    def __init_subclass__(cls) -> None:
        # An inherited `begin_write` would go round a subclass's own `write`.
        if "write" in vars(cls) and "begin_write" not in vars(cls):
            cls.begin_write = Board.begin_write  # type: ignore[method-assign]

    def __init__(self, line: Line, geometry: Geometry, options: Any = None) -> None:
        self.line = line
        self.geometry = geometry

    @abstractmethod
    def hello(self) -> str:
        """Get in step with the board, leave its pattern alone, and return what it is."""

    @abstractmethod
    def write(self, words: bytes) -> None:
        """Return once the board has acknowledged this pattern."""

    def know_beams(self, patterns: Sequence[bytes], names: Sequence[str]) -> None:  # noqa: B027
        """Learn what the board has stored, in its order. Raises a ValueError for unfit names."""

    def begin_write(self, words: bytes) -> Callable[[], object] | None:
        """Send a pattern, and return what waits for its acknowledgement. None means use `write`."""
        return None

    def read(self) -> bytes:
        """Return the latched pattern, or no words for a stored beam that is not known.

        Never called where `can_read` is false.
        """
        raise BoardError("this board has no read-back")

    def holds(self, words: bytes) -> bool:
        """Tell whether this pattern is still latched, as far as the board can show it."""
        return not self.can_read or self.read() == words

    def push_s(self) -> float:
        """Return how long a push keeps the line busy. This guess is a short hex command."""
        hex_digits = self.geometry.elements * self.geometry.bits // 4
        return self.line.transfer_s(hex_digits + 8)  # with a command word and an acknowledgement
