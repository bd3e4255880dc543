"""States in, bytes on a serial line out. A plug-in driver needs only these names."""

from drivers.board import Board, BoardError, BoardReset, Geometry, NoAnswer, PortError
from drivers.line import Line

__all__ = ["Board", "BoardError", "BoardReset", "Geometry", "Line", "NoAnswer", "PortError"]
