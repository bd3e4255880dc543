import contextlib
import itertools
import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from irsd import Cell, Device
from irsd.wire.arrays import ArraySpec
from irsd.wire.devices import Defaults
from irsd.wire.inbound import decode
from irsd.wire.raw import RawStream

SPECS = {
    "h_d": ArraySpec(np.dtype("<c8"), (1, 1), "C"),
    "cascade": ArraySpec(np.dtype("<c8"), (1, 1, 4), "C"),
}
SAMPLES = np.arange(50, dtype="<c8")
# At offset 0: the symbol "k", the double 0, and false.
TAG = bytes(8) + b"\x02\x00\x01k" + b"\x04" + bytes(8) + b"\x01"


def tagged(start, end, tags=0):
    return struct.pack("<HBQQ", 0x5FF0, 1, start, tags) + TAG * tags + SAMPLES[start:end].tobytes()


def direct_paths(messages):
    stream = RawStream(SPECS)
    records = [record for frames in messages for record, _ in stream.feed(frames, 0.0)]
    return [decode(r, Defaults(Cell(), Device())).channel.h_d.item().real for r in records]


@given(st.sets(st.integers(1, 49)), st.booleans(), st.none() | st.integers(0, 2))
def test_estimates_do_not_depend_on_message_boundaries(cuts, keyed, tags):
    edges = [0, *sorted(cuts), 50]
    bodies = [
        SAMPLES[a:b].tobytes() if tags is None else tagged(a, b, tags)
        for a, b in itertools.pairwise(edges)
    ]
    assert direct_paths([[b"key"] * keyed + [body] for body in bodies]) == list(range(0, 50, 5))


def test_offsets_find_the_next_estimate_after_a_late_start_and_a_gap():
    spans = [(3, 7), (7, 17), (23, 41)]
    assert direct_paths([[tagged(*span)] for span in spans]) == [10, 25, 30, 35]


@given(st.lists(st.binary(max_size=90), max_size=5), st.sampled_from([b"", b"\xf0\x5f\x01"]))
def test_arbitrary_bytes_give_whole_records_or_a_cause(bodies, prefix):
    stream = RawStream(SPECS)
    for body in bodies:
        with contextlib.suppress(ValueError):
            for record, _ in stream.feed([prefix + body], 0.0):
                assert [len(frame) for frame in record[1:]] == [8, 32]
