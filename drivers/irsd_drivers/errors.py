"""How a board or its line fails."""


class BoardError(Exception):
    """The board did not do what it was asked. Asking again may help."""


class NoAnswer(BoardError):
    """The board stayed silent, or would not take the bytes."""


class BoardReset(BoardError):
    """The board has restarted, and lost its pattern."""


class PortError(BoardError):
    """The port cannot be opened, or is gone."""
