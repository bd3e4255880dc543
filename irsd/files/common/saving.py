"""Writing files, so that a failure loses nothing and text stays text."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from irsd.errors import BadInput
from irsd.model.values import printable

SUFFIXES = (".mat", ".npz", ".csv")  # of the files that results are saved as


@contextlib.contextmanager
def replacing(path: Path, check: Callable[[Path], None] = lambda _: None) -> Iterator[BinaryIO]:
    """Write beside a file and then take its name, so that a failure leaves the old one.

    `check` is given the finished draft, and raises to keep the old file.
    """
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(path, draft)  # a private file stays private
            yield file
        check(draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_destination(path: Path, suffixes: Sequence[str] = SUFFIXES) -> None:
    """Refuse a path that could not be saved to, before the work that would fill it is done."""
    if path.suffix.lower() not in suffixes:
        raise BadInput(f"{path} must end in one of {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise BadInput(f"cannot write {path}: there is no folder {path.parent}")


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Save named arrays as .mat if the path ends so, and otherwise as .npz."""
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            # As cells: a matrix of characters would pad the shorter texts.
            arrays = {
                name: array.astype(object) if np.asarray(array).dtype.kind == "U" else array
                for name, array in arrays.items()
            }
            savemat(file, arrays)  # type: ignore[arg-type]
        else:
            np.savez(file, **arrays)


def as_cell(text: str) -> str:
    """Return a user's text as a CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def stack(items: Sequence[Any]) -> NDArray[Any]:
    """Stack on a last axis. Where sizes change in a recording, NaN fills the gaps."""
    rank = max(np.ndim(item) for item in items)
    arrays = [np.array(item, ndmin=rank) for item in items]
    if len({array.shape for array in arrays}) > 1:
        shape = np.max([array.shape for array in arrays], axis=0)
        arrays = [_padded(array, shape) for array in arrays]
    return np.stack(arrays, axis=-1)


def _padded(array: NDArray[Any], shape: NDArray[Any]) -> NDArray[Any]:
    gaps = [(0, gap) for gap in shape - array.shape]
    return np.pad(array * 1.0, gaps, constant_values=np.nan)  # integers cannot hold NaN
