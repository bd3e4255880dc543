"""The numeric arrays in .npz, .mat and HDF5 files, by name."""

import contextlib
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsd.errors import BadInput
from irsd.files.common.text import read_start

SMALL_CONTAINER_BYTES = 2**25
MAX_CONTAINER_BYTES = 2**31
MAX_CELLS = 100_000
_MATLAB_NUMBERS = re.compile("double|single|u?int.*|logical")


class Stored(NamedTuple):
    """An array whose shape can be checked before it is loaded.

    MATLAB's cells, and its arrays of structs, are stacked on a last axis: `of_cells` then says
    whether each was a "vector" or a "matrix".
    """

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    of_cells: str | None = None


@contextlib.contextmanager
def open_arrays(path: Path, thorough: bool = True) -> Iterator[dict[str, Stored]]:
    """Open a file by what it holds, whatever its name ends in.

    A v5 struct or cell must be loaded to be looked into, so a large one is only if `thorough`.
    """
    start = read_start(path)
    with contextlib.ExitStack() as stack, _as_value_error(path):
        if start.startswith(b"PK"):
            stored = _npz(stack.enter_context(zipfile.ZipFile(path)))
        elif start.startswith(b"\x93NUMPY"):
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            stored = {path.stem: Stored(mapped.shape, partial(np.array, mapped))}
        elif b"\x89HDF" in (start[:4], start[512:516]):
            try:
                import h5py
            except ImportError as error:
                raise BadInput("HDF5 and MATLAB's v7.3 need h5py: pip install h5py") from error

            stored = _hdf5(stack.enter_context(h5py.File(path, "r")), start.startswith(b"MATLAB"))
        elif start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            stored = _mat(path, MAX_CONTAINER_BYTES if thorough else SMALL_CONTAINER_BYTES)
        else:
            raise BadInput("it is not a .npz, .mat or HDF5 file")
        held = stack.pop_all()
    with held:
        yield {
            name: array._replace(load=_as_value_error(f"array {name!r}")(array.load))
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
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(file)
            if dtype.kind not in "SU":
                stored[member.removesuffix(".npy")] = Stored(shape, partial(load, member))
    if not stored and archive.namelist():
        raise BadInput("it is a ZIP archive with no NumPy arrays of numbers: unpack it first")
    return stored


def _mat(path: Path, max_container_bytes: int) -> dict[str, Stored]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    stored: dict[str, Stored] = {}
    sizes = _variable_bytes(path)
    for name, shape, kind in whosmat(str(path), appendmat=False):
        size = next(sizes, 0)
        if kind in ("struct", "cell") and size <= max_container_bytes:
            stored |= _inside(name, load(name))
        elif _MATLAB_NUMBERS.fullmatch(kind) and not name.startswith("__"):
            stored[name] = Stored(shape, partial(load, name))
    return stored


def _variable_bytes(path: Path) -> Iterator[int]:
    """Yield the size of each variable of a v5 file, once unpacked."""
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            (kind, size), at = tag.unpack(head), file.tell()
            if kind == 15:  # compressed
                head = zlib.decompressobj().decompress(file.read(4096), tag.size)
            yield tag.unpack(head)[1]
            file.seek(at + size)


def _inside(name: str, value: Any) -> dict[str, Stored]:
    if not isinstance(value, np.ndarray) or value.size == 0:
        return {}
    if value.dtype.names:  # a struct
        return {
            key: array
            for field in value.dtype.names
            for key, array in _inside(f"{name}.{field}", value[field]).items()
        }
    if value.dtype.kind != "O":
        return (
            {name: Stored(value.shape, partial(np.asarray, value))}
            if value.dtype.kind in "iufc"
            else {}
        )
    if value.size == 1:
        return _inside(name, value.flat[0])
    if value.size != max(value.shape) or value.size > MAX_CELLS:
        return {}
    parts, found = [_inside(name, each) for each in value.flat], {}
    for key in dict.fromkeys(key for part in parts for key in part):
        if len({key in part and part[key].shape for part in parts}) == 1:
            found[key] = _stacked([part[key] for part in parts])
        else:
            found |= {f"{key}{{{n}}}": part[key] for n, part in enumerate(parts, 1) if key in part}
    return found


def _stacked(cells: Sequence[Any]) -> Stored:
    own = cells[0].shape
    is_vector = sum(size != 1 for size in own) <= 1
    shape = (math.prod(own),) if is_vector else own

    def load() -> NDArray[Any]:
        return np.stack([cell.load().reshape(shape) for cell in cells], axis=-1)

    return Stored((*shape, len(cells)), load, "vector" if is_vector else "matrix")


def _hdf5(file: Any, from_matlab: bool) -> dict[str, Stored]:
    stored = {}

    def array_of(node: Any, reverse: bool) -> Stored | None:
        dtype, kind = getattr(node, "dtype", None), node.attrs.get("MATLAB_class", b"double")
        if (
            dtype is None
            or node.shape is None
            or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs)
        ):
            return None
        if dtype.kind == "O" and from_matlab and 0 < node.size == max(node.shape) <= MAX_CELLS:
            cells = [array_of(file[reference], True) for reference in node[()].ravel()]
            alike = None not in cells and len({cell and cell.shape for cell in cells}) == 1
            return (cells[0] if len(cells) == 1 else _stacked(cells)) if alike else None
        is_number = _MATLAB_NUMBERS.fullmatch(
            kind.decode() if isinstance(kind, bytes) else str(kind)
        )
        if is_number and (dtype.kind in "iufcb" or len(dtype.names or ()) == 2):
            return Stored(
                node.shape[::-1] if reverse else node.shape, partial(_load_dataset, node, reverse)
            )
        return None

    def visit(name: str, node: Any) -> None:
        from_octave = "OCTAVE_NEW_FORMAT" in node.parent.attrs
        # Both write their column-major arrays with the axes reversed.
        if not name.startswith("#") and (array := array_of(node, from_matlab or from_octave)):
            stored[name.removesuffix("/value") if from_octave else name] = array

    file.visititems(visit)
    return stored


def _load_dataset(dataset: Any, reverse: bool) -> NDArray[Any]:
    array = np.asarray(dataset[()])
    if array.dtype.names:
        real, imaginary = sorted(array.dtype.names, key=lambda part: part.lower().startswith("i"))
        array = array[real] + 1j * array[imaginary]
    return array.T if reverse else array
