"""What every driver does, and how it fails."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from drivers.line import Line


class BoardError(Exception):
    """The board did not do what it was asked. Asking again may help."""


class NoAnswer(BoardError):
    """The board stayed silent, or would not take the bytes."""


class BoardReset(BoardError):
    """The board has restarted, and lost its pattern."""


class PortError(BoardError):
    """The port cannot be opened, or is gone."""


@dataclass(frozen=True)
class Geometry:
    rows: int
    cols: int
    bits: int

    @property
    def elements(self) -> int:
        return self.rows * self.cols

    def __str__(self) -> str:
        return f"{self.rows} × {self.cols} elements of {self.bits} bit{'s' * (self.bits > 1)}"


@dataclass(frozen=True)
class NoOptions:
    """For a driver with no config keys of its own."""


class Board(ABC):
    """One protocol on one line. A pattern is `bytes`: a word an element, in wire order.

    Each method tries once and raises a BoardError if that fails. The caller opens the
    line, retries and reconnects. The constructor does no I/O, and raises a ValueError
    for a geometry or options that the protocol cannot serve.
    """

    options_type: ClassVar[type] = NoOptions  # a dataclass of the driver's own config keys
    default_geometry: ClassVar[Geometry | None] = None
    can_read = True

    def __init__(self, line: "Line", geometry: Geometry, options: Any = None) -> None:
        self.line = line
        self.geometry = geometry

    @abstractmethod
    def hello(self) -> str:
        """Get in step with the board, leave its pattern alone, and return what it is."""

    @abstractmethod
    def write(self, words: bytes) -> None:
        """Return once the board has acknowledged this pattern."""

    def read(self) -> bytes:
        """Return the latched pattern. Never called where `can_read` is false."""
        raise BoardError("this board has no read-back")

    def holds(self, words: bytes) -> bool:
        """Tell whether this pattern is still latched, as far as the board can show it."""
        return not self.can_read or self.read() == words

    def push_s(self) -> float:
        """Return how long a push keeps the line busy. This guess is a short hex command."""
        return self.line.transfer_s(self.geometry.elements * self.geometry.bits // 4 + 8)
