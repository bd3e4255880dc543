"""What a client asks to have measured."""

from typing import NamedTuple

from irsd.model.values import Ints


class Request(NamedTuple):
    """None is the pattern that is on. Each message about a request has its `number`.

    An experiment `keeps` the surface however long its client thinks.
    """

    number: int | None
    patterns: list[Ints | None]
    repeats: int = 1
    keeps: bool = False
    wants_traces: bool = False
