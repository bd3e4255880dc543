"""Whatever a file holds, a reader gives a result or a refusal."""

import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from irsd.errors import BadInput
from irsd.files.calibration import read_calibration
from irsd.files.channels import read_channels
from irsd.files.patterns import read_codebook, read_patterns
from irsd.files.power_logs.power_log import read_power_log
from irsd.files.recordings.history import read_history
from irsd_drivers import Geometry
from tests.support.machine import ROOT


def saved(save, **arrays):
    save(file := io.BytesIO(), arrays)
    return file.getvalue()


ARRAYS = {"h_d": np.ones((2, 1)), "cascade": np.ones((2, 1, 8)), "pattern": np.eye(4)}
CONTAINERS = [
    saved(lambda f, a: savemat(f, a, do_compression=True), **ARRAYS),
    saved(lambda f, a: np.savez(f, **a), **ARRAYS),
]
READERS = {
    "channels": (lambda path: list(read_channels(path)), CONTAINERS),
    "log": (
        read_power_log,
        [b"t,hex,freq,power_dbm\n1,AB,5,-3\n2,0C,5,-4.5\n", b"-1;[1,0,1,1]\n-2;[0,0,1,1]\n"],
    ),
    "calibration": (
        lambda path: read_calibration(path, 2, 5.5e9),
        [b"f GHz,phase 0,phase 1\n5,0,9\n6,1,8\n", b"freq,state,mag,ang\n5.5,0,1,9\n5.5,1,.5,80\n"],
    ),
    "touchstone": (
        lambda path: read_calibration([path] * 2, 2, 5.5e9),
        [b"# GHz S RI R 50\n5 0 1\n6 1 0\n"],
    ),
    "patterns": (
        lambda path: read_patterns(path, [Geometry(4, 4, 1)]),
        [b"0xAB12 x\n", b'{"hex": ["AB12"]}', b"{0b1010,0xFF}", b"1 0 1 0\n" * 4, *CONTAINERS],
    ),
    "codebook": (lambda path: read_codebook(path, [], 1), [b"0xAB12\n0x00FF\n"]),
    "recording": (
        lambda path: list(read_history(path)),
        [(ROOT / "tests/released/recording-1.irsd").read_bytes()],
    ),
}
PIECES = st.sampled_from(
    [
        b",",
        b";",
        b"\n",
        b'"',
        b"-",
        b"0",
        b"1e99",
        b"nan",
        b" ",
        b"[",
        b"{",
        b"}",
        b"0x",
        b"#",
        b"\xb2",
    ]
)


@pytest.mark.parametrize("kind", READERS)
@settings(max_examples=150)
@given(data=st.data())
def test_no_traceback(tmp_path_factory, kind, data):
    read, samples = READERS[kind]
    content = data.draw(st.sampled_from(samples) | st.binary(max_size=60))
    for _ in range(data.draw(st.integers(0, 4))):
        at, cut = data.draw(st.integers(0, len(content))), data.draw(st.integers(0, 6))
        content = content[:at] + data.draw(PIECES | st.binary(max_size=3)) + content[at + cut :]
    (path := tmp_path_factory.getbasetemp() / f"any-{kind}").write_bytes(content)
    with contextlib.suppress(BadInput):
        assert read(path) is not None
