"""Items and results arrive as the type that was sent, or are refused."""

import collections
import enum

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as np_st

from irsd.offload.values import content_size, decode, encode

DTYPES = np_st.scalar_dtypes() | np_st.unicode_string_dtypes() | np_st.array_dtypes()
LEAVES = (
    st.none()
    | st.booleans()
    | st.integers(-(2**80), 2**80)
    | st.floats()
    | st.text(st.characters())
    | st.binary()
    | np_st.arrays(DTYPES, np_st.array_shapes(min_dims=0, min_side=0, max_side=3))
    | np_st.from_dtype(np.dtype("float32"))
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.integers(), inner),
    max_leaves=6,
)


def assert_same(got, sent):
    assert type(got) is type(sent)
    if isinstance(sent, np.ndarray | np.generic):
        assert (got.dtype, got.shape, got.tobytes()) == (sent.dtype, sent.shape, sent.tobytes())
    elif isinstance(sent, list | tuple):
        for pair in zip(got, sent, strict=True):
            assert_same(*pair)
    elif isinstance(sent, dict):
        assert_same(list(got.items()), list(sent.items()))
    else:
        assert repr(got) == repr(sent)


@given(VALUES)
def test_a_value_comes_back_with_its_types(value):
    assert_same(decode(encode(value)), value)


def test_a_view_arrives_as_a_writable_array_of_its_own():
    view = np.arange(24).reshape(2, 3, 4).T[::2, ::-1]
    got = decode(encode(view))
    got += 1
    assert (got == view + 1).all()


@pytest.mark.parametrize(
    "value",
    [
        {1},
        1j,
        np.array([object()]),
        np.ma.array([1], mask=[True]),
        collections.OrderedDict(),
        collections.namedtuple("Box", "x")(1),
        enum.IntEnum("Kind", "A").A,
        [{"deep": print}],
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_would_arrive_as_something_else_is_refused(value):
    with pytest.raises(ValueError, match="cannot be sent"):
        encode(value)


def test_an_array_of_objects_is_never_made_from_a_peers_bytes():
    fields = encode(["|O", [1]])
    forged = msgpack.packb(msgpack.ExtType(3, len(fields).to_bytes(4) + fields + bytes(8)))
    with pytest.raises(ValueError, match="OBJECT"):
        decode(forged)


def test_bytes_count_as_their_own_length():
    lengths = [0, 255, 256, 65_535, 65_536]
    assert content_size([encode(bytes(length)) for length in lengths]) == sum(lengths)
