"""Two operations on complex numbers, for which Numba's own forms do needless work."""

from irsd.solvers.fast.jit import kernel


@kernel
def abs2(value: complex) -> float:
    """Return |value|², with no square root taken."""
    return value.real * value.real + value.imag * value.imag


@kernel
def scaled(value: complex, factor: float) -> complex:
    """Return value · factor. Numba would make the factor complex, and multiply by its zero."""
    return complex(value.real * factor, value.imag * factor)
