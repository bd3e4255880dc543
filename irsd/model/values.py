"""Array types, and the checks that every value from outside passes."""

import numbers
import reprlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from irsd.errors import BadInput

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = 60
_BRIEF.maxlevel = 2


def quoted(value: object) -> str:
    """Return a short form of an outside value, safe for a log or a terminal."""
    return _BRIEF.repr(value)


def printable(text: str) -> str:
    """Return text with its control characters spelled out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def number(name: str, value: object, low: float, high: float) -> float:
    """Return a real number in [low, high], or raise a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise BadInput(f"{name} must be a number, not {quoted(value)}")
    real: Any = value
    if not low <= real <= high:
        cause = "is negative" if real < 0 <= low else "is out of range"
        raise BadInput(f"{name} = {quoted(value)} {cause}: expected {low:g} to {high:g}")
    return float(real)


def integer(name: str, value: object, low: int, high: int) -> int:
    """Return a whole number in [low, high], or raise a ValueError that names it."""
    if type(value) is int and low <= value <= high:
        return value
    if not number(name, value, low, high).is_integer():
        raise BadInput(f"{name} must be a whole number, not {quoted(value)}")
    whole: Any = value
    return int(whole)


def truth(name: str, value: object) -> bool:
    """Return true or false, or raise a ValueError that names the value."""
    if not isinstance(value, bool | np.bool_):
        raise BadInput(f"{name} must be true or false, not {quoted(value)}")
    return bool(value)


def numeric_array(name: str, value: object) -> NDArray[Any]:
    """Return value as an array of numbers, without copying one that already is."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise BadInput(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind not in "iufc":
        raise BadInput(f"{name} must hold numbers, not {quoted(value)}")
    return array


def frozen_complex(name: str, array: NDArray[Any], limit: float) -> tuple[Complexes, float]:
    """Return a read-only complex128 copy, and its largest real or imaginary part, up to `limit`."""
    with np.errstate(all="ignore"):  # a signalling NaN warns when it is cast
        copy = np.array(array, dtype=np.complex128, order="C")
        parts = copy.reshape(-1).view(np.float64)
        # argmax stops at a NaN, and costs a fraction of max on arrays this small.
        peak = float(max(parts[parts.argmax()], -parts[parts.argmin()]))
    if not peak <= limit:
        if not np.isfinite(peak):
            raise BadInput(f"{name} holds NaN or infinity")
        raise BadInput(f"{name} holds {peak:.3g}, which would overflow: the limit is {limit:g}")
    copy.flags.writeable = False
    return copy, peak
