"""What a client asks to have measured."""

from typing import NamedTuple

from irsd.model.values import Ints


class SweepRequest(NamedTuple):
    """One command of a sweep, or of an experiment."""

    number: int | None  # comes back in each message about it
    patterns: list[Ints | None]  # None is the pattern that is on
    repeats: int = 1
    keeps_surface: bool = False  # however long its client thinks, as in an experiment
    wants_traces: bool = False
