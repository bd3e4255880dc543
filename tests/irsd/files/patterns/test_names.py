"""Patterns' names, and adding to a file."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from irsd.errors import BadInput
from irsd.files.patterns import add_pattern, read_pattern, read_patterns, read_stored
from irsd.model.stored import picked
from irsd_drivers import Geometry

PANELS = [Geometry(2, 8, 1)]
STATES = np.array([1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0])


@pytest.mark.parametrize(
    "text",
    [
        "0x0000 off\n0xF00A left half\n",
        "off,0x0000\nleft half,0xF00A\n",
        "!0x0000 [off]\n!0xf00a [left half]\n",
        "0x0000  # off\n0xF00A # left half\n",
        "off 0000000000000000\nleft half: 1111000000001010\n",
        "off:\n00000000\n00000000\n\nleft half:\n11110000\n00001010\n",
        json.dumps(
            [
                {"Id": 1, "Name": "off", "Hex": "0x0000"},
                {"label": "left half", "states": STATES.tolist()},
            ]
        ),
    ],
)
def test_names_are_read(saved, text):
    assert read_stored(saved(text), PANELS, True).names == ["off", "left half"]
    assert (read_pattern(str(saved(text)), PANELS, "Left Half", Path()) == STATES).all()


@pytest.mark.parametrize("text", ["# beams\n-30\n0 deg\nleft, 2\n", '["-30", "0 deg", "left, 2"]'])
def test_names_alone(saved, text):
    stored = read_stored(saved(text), PANELS, True)
    assert (stored.names, stored.has_states, len(stored.distinct)) == (
        ["-30", "0 deg", "left, 2"],
        False,
        3,
    )


def test_a_number_is_a_place_before_it_is_a_name():
    picks = ("1", "name:1", "30", "last", 2)
    assert [picked(["30", "1", "x"], pick) for pick in picks] == [0, 1, 0, 2, 1]


def test_a_name_that_stands_twice_is_refused_with_its_numbers():
    with pytest.raises(BadInput, match="--pick 1 or --pick 3"):
        picked(["a", "b", "a"], "a")


@pytest.mark.parametrize(
    "text", ["0x0000 off", '{"Patterns": [{"name": "off", "hex": "0x0000"}]}', "off\n" + "0 " * 16]
)
def test_a_pattern_is_added_in_the_files_own_form(saved, text):
    path = saved(text)
    assert add_pattern(path, STATES, "0xAB, 30°", PANELS) == 2
    stored, before = read_stored(path, PANELS, False), path.read_bytes()
    assert (stored.names, stored.states[1].tolist()) == (["off", "0xAB, 30°"], STATES.tolist())
    with pytest.raises(BadInput, match="already"):
        add_pattern(path, STATES, "off", PANELS)
    assert path.read_bytes() == before


@settings(max_examples=60)
@given(name=st.text(st.sampled_from("0x1f #{}=,\"'[]é\n"), max_size=8))
def test_any_name_reads_back_or_is_refused(tmp_path_factory, name):
    path = tmp_path_factory.mktemp("names") / "mine.txt"
    try:
        add_pattern(path, STATES, name, PANELS)
    except BadInput:
        assert not list(path.parent.iterdir())
    else:
        assert read_stored(path, PANELS, False).names == [name]


def test_a_c_array_is_not_spoilt(tmp_path):
    (path := tmp_path / "beams.h").write_text(text := "uint16_t p[] = {0xF00A};\n")
    with pytest.raises(BadInput, match="new file"):
        add_pattern(path, STATES, "", PANELS)
    assert path.read_text() == text


def test_states_from_1_are_read_saying_so(tmp_path, caplog):
    savemat(
        tmp_path / "beams.mat",
        {"beams": np.array([STATES, 1 - STATES, STATES]).reshape(3, 2, 8) + 1.0},
    )
    with caplog.at_level("INFO", "irsd"):
        assert (read_patterns(tmp_path / "beams.mat", PANELS)[1] == 1 - STATES).all()
    assert "counted from 1" in caplog.text


def test_a_private_file_stays_private(saved):
    (path := saved("")).chmod(0o600)
    add_pattern(path, STATES, "door", PANELS)
    assert path.stat().st_mode & 0o777 == 0o600
