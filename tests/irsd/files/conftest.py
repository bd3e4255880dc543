import pytest

ENCODINGS = ["utf-8", "utf-8-sig"]


@pytest.fixture(params=ENCODINGS)
def saved(request, tmp_path):
    """Saves a text as Linux does, and as Windows does: with a byte-order mark and CRLF."""

    def save(text):
        newline = "\n" if request.param == "utf-8" else "\r\n"
        (tmp_path / "file").write_text(text, request.param, newline=newline)
        return tmp_path / "file"

    return save
