"""Recognizes files by their first bytes, so that a refusal can name the format and the way out."""

START_BYTES = 2048  # how much of a file is looked at

_NPZ = "Save the arrays with numpy.savez"
_CSV = "Save it as CSV"
# What a file is, by the bytes that it starts with.
_STARTS = {
    b"# Created by Octave": "in Octave's text format: save it with `save -v7`",
    b"version https://git-lfs": "a Git LFS pointer, not the data: run `git lfs pull`",
    b"\x80\x02\x8a\x0a": f"PyTorch's, which needs pickle. {_NPZ}, from each tensor.numpy()",
    **{bytes([0x80, n]): f"a pickle, which is not safe to read. {_NPZ}" for n in range(2, 6)},
    b"\xd0\xcf\x11\xe0": f"an Excel workbook. {_CSV}",
    b"PAR1": f"a Parquet table. {_CSV}",
    b"ARROW1": f"an Arrow table. {_CSV}",
    b"SQLite format 3": f"an SQLite database. {_CSV}",
    b"TDSm": "LabVIEW's TDMS. Export it as CSV or HDF5",
    b"CDF\x01": "classic NetCDF. Save it as NetCDF-4, which is HDF5",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive: unpack it first",
    b"Rar!": "a RAR archive: unpack it first",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a PNG picture",
}
# What a ZIP archive is, by the name of a member.
_MEMBERS = {
    b"data.pkl": f"PyTorch's, which needs pickle. {_NPZ}, from each tensor.numpy()",
    b"[Content_Types].xml": f"an Excel workbook. {_CSV}",
    b"xl/": f"an Excel workbook. {_CSV}",
    b"docProps/": f"an Excel workbook. {_CSV}",
    b"opendocument": f"an OpenDocument spreadsheet. {_CSV}",
}


def describe(start: bytes) -> str | None:
    """Return what a file is and what to do with it, if irsd does not read its format."""
    if start.startswith(b"PK\x03\x04"):
        first_member = start[30:100]
        if b".npy" in first_member:
            return None
        return next((kind for name, kind in _MEMBERS.items() if name in start), None)
    return next((kind for magic, kind in _STARTS.items() if start.startswith(magic)), None)


def holds_arrays(start: bytes) -> bool:
    """Tell whether a file that starts so is a .npz, .npy, .mat or HDF5 file."""
    marks = (b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY", b"MATLAB 5", b"MATLAB 7", b"\x89HDF")
    return start.startswith(marks)
