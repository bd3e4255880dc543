"""The forms in which the library takes a pattern."""

import os
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.values import Ints, quoted

Pattern: TypeAlias = ArrayLike | str | Sequence[str] | os.PathLike[str]


def as_states(pattern: Pattern, read: Callable[[str], Ints]) -> Ints:
    """Return states [N], as yet unchecked. `read` takes hex words, or a file's path."""
    if isinstance(pattern, os.PathLike):
        return read(os.fspath(pattern))
    try:
        array = np.asarray(pattern).ravel()
    except ValueError:  # panels of different sizes
        assert isinstance(pattern, Sequence)
        array = np.concatenate([as_states(part, read) for part in pattern])
    if array.dtype.kind == "U":
        return read(" ".join(array.tolist()))
    if array.dtype.kind not in "biuf":
        raise BadInput(f"a pattern is states, hex words or a file, not {quoted(pattern)}")
    is_whole = array.dtype.kind != "f" or np.isin(array, range(256)).all()
    return array.astype(int) if is_whole else array
