import contextlib
import itertools
import os
import pty
import tty

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsd_drivers import Geometry, Line, NoAnswer, packing
from irsd_drivers.irsp_codec import MAX_ENCODED, Frame, FrameDecoder
from irsd_drivers.open_source_ris import GEOMETRY, OpenSourceRis
from irsd_drivers.text_codec import LineSplitter, Template

FRAMES = st.builds(Frame, st.integers(0, 255), st.integers(0, 255), st.binary(max_size=247))
CUTS = st.lists(st.integers(0, 600))


def in_pieces(decoder, data, cuts):
    edges = [0, *sorted(cuts), len(data)]
    return [item for a, b in itertools.pairwise(edges) for item in decoder.feed(data[a:b])]


@given(st.lists(st.tuples(st.binary(max_size=300), FRAMES), max_size=4), CUTS)
def test_frames_are_found_among_noise_however_the_stream_is_cut(parts, cuts):
    stream = b"".join(noise + frame.encode() for noise, frame in parts)
    assert in_pieces(FrameDecoder(), stream, cuts) == [frame for _, frame in parts]


@given(FRAMES, st.data())
def test_a_changed_byte_never_gives_another_frame(frame, data):
    encoded = bytearray(frame.encode())
    encoded[data.draw(st.integers(0, len(encoded) - 1))] ^= data.draw(st.integers(1, 255))
    assert FrameDecoder().feed(bytes(encoded)) in ([], [frame])


def test_decoders_do_not_hoard_an_endless_line():
    decoder, splitter = FrameDecoder(), LineSplitter(100)
    for _ in range(100):
        assert decoder.feed(b"x" * 1000) == splitter.feed(b"x" * 1000) == []
    assert len(decoder._pending) <= MAX_ENCODED + 1
    assert splitter.feed(b"x\nOK\n") == ["OK"]


@given(st.binary(max_size=600), CUTS)
def test_lines_do_not_depend_on_the_cuts(data, cuts):
    assert in_pieces(LineSplitter(50), data, cuts) == LineSplitter(50).feed(data)


@given(st.text(alphabet="#0Xx1fF,g ٣", max_size=8))
def test_a_reply_is_a_whole_valid_pattern_or_nothing(line):
    for text in ("#0X{hex}", "{digits}"):
        words = Template("reply", text, ",", Geometry(1, 3, 1)).parse(line)
        assert words is None or (len(words) == 3 and max(words) <= 1)


@given(st.integers(1, 4), st.data())
def test_packing_round_trips(bits, data):
    words = bytes(data.draw(st.lists(st.integers(0, 2**bits - 1), min_size=1)))
    assert packing.from_bytes(packing.to_bytes(words, bits), len(words), bits) == words
    assert packing.from_hex(packing.to_hex(words, bits), len(words), bits) == words


def test_element_1_is_highest():
    assert packing.to_hex(bytes([3, 0, 1, 2]), 2) == "c6"
    assert packing.to_bytes(bytes([5, 1, 7]), 3) == bytes([0b10100111, 0b10000000])
    assert Template("command", "S {digits}\r\n", ",", Geometry(1, 3, 4)).render(b"\1\0\17") == (
        b"S 1,0,f\r\n"
    )


def test_the_open_source_ris_gets_its_manuals_bytes():
    master, slave = pty.openpty()
    tty.setraw(slave)
    board = OpenSourceRis(Line(os.ttyname(slave), timeout_s=0.01), GEOMETRY)
    board.line.open()
    with contextlib.closing(board.line), pytest.raises(NoAnswer):
        board.write(b"\1" + bytes(251) + b"\1\0\1\0")
    assert os.read(master, 999) == b"!0x8" + b"0" * 62 + b"A\n"
    os.close(master)
    os.close(slave)
