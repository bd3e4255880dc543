"""The numeric arrays in .npz, .mat and HDF5 files, by name."""

import contextlib
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsd.errors import BadInput
from irsd.files.text import unreadable


class Stored(NamedTuple):
    """An array whose shape can be checked before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Stored]]:
    """Open a file by what it holds, whatever its name ends in."""
    try:
        with path.open("rb") as file:
            start = file.read(520)
    except OSError as error:
        raise unreadable(path, error) from error
    if start.startswith(b"# Created by Octave"):
        raise BadInput(f"{path} is in Octave's text format: save it with `save -v7`")
    with contextlib.ExitStack() as stack, _as_value_error(path):
        if start.startswith(b"PK"):
            stored = _npz(stack.enter_context(zipfile.ZipFile(path)))
        elif b"\x89HDF" in (start[:4], start[512:516]):
            import h5py

            stored = _hdf5(stack.enter_context(h5py.File(path, "r")), start.startswith(b"MATLAB"))
        elif start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            stored = _mat(path)
        else:
            raise BadInput("it is not a .npz, .mat or HDF5 file")
        held = stack.pop_all()
    with held:
        yield {
            name: Stored(array.shape, _as_value_error(f"array {name!r}")(array.load))
            for name, array in stored.items()
        }


@contextlib.contextmanager
def _as_value_error(what: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # three libraries, each with its own ways to fail on damage
        raise BadInput(f"cannot read {what}: {error or type(error).__name__}") from error


def _npz(archive: zipfile.ZipFile) -> dict[str, Stored]:
    def load(member: str) -> NDArray[Any]:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    stored = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, _, _ = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, _ = np.lib.format.read_array_header_2_0(file)
            stored[member.removesuffix(".npy")] = Stored(shape, partial(load, member))
    return stored


def _mat(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        waiting: list[tuple[str, Any]] = list(loadmat(path, appendmat=False).items())
    stored = {}
    for name, value in waiting:
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:  # a struct
            waiting += [(f"{name}.{field}", value.flat[0][field]) for field in value.dtype.names]
        elif value.dtype.kind in "iufc":
            stored[name] = Stored(value.shape, partial(np.asarray, value))
    return stored


def _hdf5(file: Any, from_matlab: bool) -> dict[str, Stored]:
    stored = {}

    def visit(name: str, node: Any) -> None:
        dtype = getattr(node, "dtype", None)
        if dtype is None or name.startswith("#") or getattr(node, "shape", None) is None:
            return
        if dtype.kind in "iufc" or len(dtype.names or ()) == 2:
            from_octave = "OCTAVE_NEW_FORMAT" in node.parent.attrs
            # Both write their column-major arrays with the axes reversed.
            reverse = from_matlab or from_octave
            shape = node.shape[::-1] if reverse else node.shape
            key = name.removesuffix("/value") if from_octave else name
            stored[key] = Stored(shape, partial(_load_dataset, node, reverse))

    file.visititems(visit)
    return stored


def _load_dataset(dataset: Any, reverse: bool) -> NDArray[Any]:
    array = np.asarray(dataset[()])
    if array.dtype.names:
        real, imaginary = sorted(array.dtype.names, key=lambda part: part.lower().startswith("i"))
        array = array[real] + 1j * array[imaginary]
    return array.T if reverse else array
