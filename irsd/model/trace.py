"""A radio's reading at each frequency, as a network analyser gives it. Only a sweep keeps it."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from irsd.model.values import Complexes, Floats


class Trace(NamedTuple):
    """Gains [F, M, K], and their frequencies [F] if those are known."""

    gains: Complexes
    frequencies_hz: Floats | None = None


class Traced(NamedTuple):
    """A radio's answer to a probe, with its trace. In a vector mode the two are the same."""

    values: ArrayLike
    trace: Trace
