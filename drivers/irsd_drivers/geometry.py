"""The size of a panel."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Geometry:
    """A grid of elements, each of which has 2**bits states."""

    rows: int
    cols: int
    bits: int

    @property
    def elements(self) -> int:
        """The number of elements."""
        return self.rows * self.cols

    @property
    def hex_digits(self) -> int:
        """The length of a pattern as one hex word."""
        return math.ceil(self.elements * self.bits / 4)

    def __str__(self) -> str:
        unit = "bits" if self.bits > 1 else "bit"
        return f"{self.rows} × {self.cols} elements of {self.bits} {unit}"
