"""States in, bytes on a serial line out. A plug-in driver needs only these names."""

from drivers.board import Board
from drivers.errors import BoardError, BoardReset, NoAnswer, PortError
from drivers.geometry import Geometry
from drivers.line import Line

__all__ = ["Board", "BoardError", "BoardReset", "Geometry", "Line", "NoAnswer", "PortError"]
