"""Lists the numeric arrays of a .npz, .npy, .mat or HDF5 file by name, and loads them on demand."""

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

# A struct or a cell array of a v5 .mat file must be loaded whole to be looked into.
QUICK_STRUCT_BYTES = 2**25  # the largest that is, in a quick look
MAX_STRUCT_BYTES = 2**31  # and in a thorough one
MAX_CELLS = 100_000  # a longer cell array is passed over
_COMPRESSED = 15  # miCOMPRESSED: the type in the tag of a compressed v5 variable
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
    """Open a file, and yield its arrays by name. Its first bytes tell its format, not its name.

    A v5 struct or cell must be loaded to be looked into, so a large one is only if `thorough`.
    """
    start = read_start(path)
    with contextlib.ExitStack() as stack, _as_bad_input(path):
        if start.startswith(b"PK"):
            stored = _list_npz(stack.enter_context(zipfile.ZipFile(path)))
        elif start.startswith(b"\x93NUMPY"):
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            stored = {path.stem: Stored(mapped.shape, partial(np.array, mapped))}
        elif b"\x89HDF" in (start[:4], start[512:516]):
            try:
                import h5py
            except ImportError as error:
                raise BadInput("HDF5 and MATLAB's v7.3 need h5py: pip install h5py") from error

            file = stack.enter_context(h5py.File(path, "r"))
            stored = _list_hdf5(file, from_matlab=start.startswith(b"MATLAB"))
        elif start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            stored = _list_mat(path, MAX_STRUCT_BYTES if thorough else QUICK_STRUCT_BYTES)
        else:
            raise BadInput("it is not a .npz, .mat or HDF5 file")
        open_files = stack.pop_all()
    with open_files:  # the caller's own errors must not be taken for the file's
        yield {
            name: array._replace(load=_as_bad_input(f"array {name!r}")(array.load))
            for name, array in stored.items()
        }


@contextlib.contextmanager
def _as_bad_input(what: object) -> Iterator[None]:
    """Turn any error into "cannot read `what`". It also serves as a decorator."""
    try:
        yield
    except Exception as error:  # three libraries, each with its own ways to fail on damage
        raise BadInput(f"cannot read {what}: {error or type(error).__name__}") from error


def _list_npz(archive: zipfile.ZipFile) -> dict[str, Stored]:
    def load(member: str) -> NDArray[Any]:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    stored = {}
    for member in archive.namelist():
        if not member.endswith(".npy"):
            continue
        with archive.open(member) as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.kind not in "SU":  # text
            stored[member.removesuffix(".npy")] = Stored(shape, partial(load, member))
    if not stored and archive.namelist():
        raise BadInput("it is a ZIP archive with no NumPy arrays of numbers: unpack it first")
    return stored


def _list_mat(path: Path, max_struct_bytes: int) -> dict[str, Stored]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    stored: dict[str, Stored] = {}
    sizes = _variable_bytes(path)
    for name, shape, kind in whosmat(str(path), appendmat=False):
        size = next(sizes, 0)
        if kind in ("struct", "cell") and size <= max_struct_bytes:
            stored |= _arrays_in(name, load(name))
        elif _MATLAB_NUMBERS.fullmatch(kind) and not name.startswith("__"):
            stored[name] = Stored(shape, partial(load, name))
    return stored


def _variable_bytes(path: Path) -> Iterator[int]:
    """Yield the size of each variable of a v5 file, once unpacked."""
    with path.open("rb") as file:
        is_little_endian = file.read(128).endswith(b"IM")
        tag_format = struct.Struct("<II" if is_little_endian else ">II")  # type, and size
        while True:
            tag = file.read(tag_format.size)
            if len(tag) < tag_format.size:
                return
            kind, stored_size = tag_format.unpack(tag)
            end = file.tell() + stored_size
            if kind == _COMPRESSED:  # the tag that counts is the first thing inside
                tag = zlib.decompressobj().decompress(file.read(4096), tag_format.size)
            yield tag_format.unpack(tag)[1]
            file.seek(end)


def _arrays_in(name: str, value: Any) -> dict[str, Stored]:
    """Return the numeric arrays within a loaded MATLAB value, under names such as `run.G`."""
    if not isinstance(value, np.ndarray) or value.size == 0:
        return {}
    if value.dtype.names:  # a struct
        found: dict[str, Stored] = {}
        for field in value.dtype.names:
            found |= _arrays_in(f"{name}.{field}", value[field])
        return found
    if value.dtype.kind in "iufc":
        return {name: Stored(value.shape, partial(np.asarray, value))}
    is_cell_vector = value.dtype.kind == "O" and value.size == max(value.shape, default=1)
    if not is_cell_vector or value.size > MAX_CELLS:
        return {}
    if value.size == 1:
        return _arrays_in(name, value.flat[0])
    return _joined_cells([_arrays_in(name, cell) for cell in value.flat])


def _joined_cells(cells: list[dict[str, Stored]]) -> dict[str, Stored]:
    """Stack an array that every cell has in one shape. Name the others as MATLAB does: `G{2}`."""
    found = {}
    for name in dict.fromkeys(name for cell in cells for name in cell):
        arrays = {number: cell[name] for number, cell in enumerate(cells, 1) if name in cell}
        if len(arrays) == len(cells) and _have_one_shape(list(arrays.values())):
            found[name] = _stacked(list(arrays.values()))
        else:
            for number, array in arrays.items():
                found[f"{name}{{{number}}}"] = array
    return found


def _have_one_shape(arrays: Sequence[Stored]) -> bool:
    return len({array.shape for array in arrays}) == 1


def _stacked(cells: Sequence[Stored]) -> Stored:
    """Return cells of one shape as one array, with the cells on its last axis."""
    shape = cells[0].shape
    is_vector = sum(size != 1 for size in shape) <= 1
    if is_vector:
        shape = (math.prod(shape),)

    def load() -> NDArray[Any]:
        return np.stack([cell.load().reshape(shape) for cell in cells], axis=-1)

    return Stored((*shape, len(cells)), load, "vector" if is_vector else "matrix")


def _list_hdf5(file: Any, from_matlab: bool) -> dict[str, Stored]:
    stored = {}

    def visit(name: str, node: Any) -> None:
        if name.startswith("#"):  # where MATLAB keeps the contents of cells
            return
        from_octave = "OCTAVE_NEW_FORMAT" in node.parent.attrs
        # Both write their column-major arrays with the axes reversed.
        array = _hdf5_array(node, from_matlab, reverse=from_matlab or from_octave)
        if array is not None:
            stored[name.removesuffix("/value") if from_octave else name] = array

    file.visititems(visit)
    return stored


def _hdf5_array(node: Any, from_matlab: bool, reverse: bool) -> Stored | None:
    """Return the numbers of an HDF5 node, or None for a group, a text or an empty array."""
    dtype = getattr(node, "dtype", None)
    is_empty = "MATLAB_empty" in node.attrs or "OCTAVE_EMPTY_MATRIX" in node.attrs
    if dtype is None or node.shape is None or is_empty:
        return None
    if dtype.kind == "O" and from_matlab and 0 < node.size == max(node.shape) <= MAX_CELLS:
        return _hdf5_cells(node)
    matlab_class = node.attrs.get("MATLAB_class", "double")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode()
    if not _MATLAB_NUMBERS.fullmatch(str(matlab_class)):
        return None
    is_complex_pair = len(dtype.names or ()) == 2
    if dtype.kind not in "iufcb" and not is_complex_pair:
        return None
    shape = node.shape[::-1] if reverse else node.shape
    return Stored(shape, partial(_load_dataset, node, reverse))


def _hdf5_cells(node: Any) -> Stored | None:
    """Return a v7.3 cell array, which holds references, if its cells are numbers of one shape."""
    file = node.file
    cells = []
    for reference in node[()].ravel():
        cell = _hdf5_array(file[reference], from_matlab=True, reverse=True)
        if cell is None:
            return None
        cells.append(cell)
    if len(cells) == 1:
        return cells[0]
    return _stacked(cells) if _have_one_shape(cells) else None


def _load_dataset(dataset: Any, reverse: bool) -> NDArray[Any]:
    array = np.asarray(dataset[()])
    if array.dtype.names:  # complex numbers, as two fields in either order
        real, imaginary = sorted(array.dtype.names, key=lambda part: part.lower().startswith("i"))
        array = array[real] + 1j * array[imaginary]
    return array.T if reverse else array
