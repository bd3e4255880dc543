"""States in, bytes on a serial line out. A plug-in driver needs only these names."""

from irsd_drivers.board import Board
from irsd_drivers.errors import BoardError, BoardReset, NoAnswer, PortError
from irsd_drivers.geometry import Geometry
from irsd_drivers.line import Line

__all__ = ["Board", "BoardError", "BoardReset", "Geometry", "Line", "NoAnswer", "PortError"]
