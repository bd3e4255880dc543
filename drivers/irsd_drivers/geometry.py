"""The size of a panel."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Geometry:
    rows: int
    cols: int
    bits: int

    @property
    def elements(self) -> int:
        return self.rows * self.cols

    @property
    def hex_digits(self) -> int:
        """The length of a pattern as one hex word."""
        return -(-self.elements * self.bits // 4)

    def __str__(self) -> str:
        return f"{self.rows} × {self.cols} elements of {self.bits} bit{'s' * (self.bits > 1)}"
