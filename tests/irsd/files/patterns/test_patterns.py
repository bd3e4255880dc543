"""Patterns, as labs save them."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from irsd.files.patterns import read_pattern
from irsd_drivers import Geometry
from tests.support.machine import outside_data

PANEL = Geometry(2, 8, 1)
STATES = [1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0]
GRID = np.reshape(STATES, (2, 8)).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0xF00A\n",
        "# tried on Monday\n\n!0xf00a [1]\n",
        "f00a best so far\n",
        "# rx at {3, 4} m\n0xF00A\n",
        '{"hex": "0xF00A", "note": "pos {1,2}"}',
        '```json\n{"hex": ["0xF00A",],}\n```',
        "uint16_t p[] = {61450};",
        "{0b1111, 0b0000, 0b0000, 0b1010}",
        "uint8_t p[16] = {" + ", ".join(f"0x0{state}" for state in STATES) + "};",
        json.dumps({"PATTERNS": [{"Id": "1", "heX": "0xF00A"}]}),
        json.dumps(STATES),
        json.dumps({"states": GRID}),
        "1,1,1,1,0,0,0,0\n0,0,0,0,1,0,1,0\n",
        "11110000\n00001010\n",
        "\n".join("\t".join(f"{state:.7e}" for state in row) for row in GRID),
    ],
)
def test_each_form_of_a_pattern_reads_alike(saved, text):
    assert read_pattern(str(saved(text)), [PANEL], None, Path()).tolist() == STATES


def test_one_word_for_each_panel():
    states = read_pattern("0xF00A 0x1B", [PANEL, Geometry(1, 4, 2)], None, Path())
    assert states.tolist() == [*STATES, 0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "pick", "cause"),
    [
        ("0xF00A\n0x0000\n", None, "--pick"),
        ("0xF00A\n", 2, "1 to 1"),
        ("0xF00A\n0xF00\n", 1, "line 2"),
        ("0xF0GA", None, "not a hex word"),
        ("1 1 1 1 0 0 0 2\n" * 2, None, "element 8 has state 2"),
        ("1 1 1 1 0 0 0 0\n", None, "does not fit"),
        ("", None, "no pattern"),
        ('{"hex": ', None, "not valid JSON"),
    ],
)
def test_a_bad_pattern_names_its_cause(tmp_path, text, pick, cause):
    (tmp_path / "patterns.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_pattern("patterns.txt", [PANEL], pick, tmp_path)


def test_the_forms_that_labs_keep():
    forms, board = outside_data("forms"), Geometry(16, 16, 1)
    left_half = ([1] * 8 + [0] * 8) * 16
    for name in ("patterns.txt", "patterns.json"):
        assert read_pattern(name, [board], 2, forms).tolist() == left_half
    assert read_pattern("two-panels.txt", [board] * 2, 2, forms).tolist() == left_half + [0] * 256


@pytest.mark.parametrize("save", [np.savetxt, np.save])
def test_text_and_arrays_read_panels_side_by_side_alike(tmp_path, save):
    grids = np.random.default_rng(0).integers(2, size=(2, 3, 4))
    with (tmp_path / "grid").open("wb") as file:
        save(file, np.hstack(grids))
    states = read_pattern("grid", [Geometry(3, 4, 1)] * 2, None, tmp_path)
    assert states.tolist() == grids.ravel().tolist()


@pytest.mark.parametrize("save", [np.savetxt, np.save])
def test_a_grid_that_reads_in_two_ways_is_refused(tmp_path, save):
    with (tmp_path / "grid").open("wb") as file:
        save(file, np.eye(2, 16))
    with pytest.raises(ValueError, match="side by side, or have a row for each"):
        read_pattern("grid", [PANEL] * 2, None, tmp_path)


@settings(max_examples=60)
@given(
    states=st.lists(st.integers(0, 1), min_size=16, max_size=16),
    form=st.sampled_from(["bytes", "hex bytes", "states", "after numbers", "json", "mat", "npy"]),
)
def test_a_pattern_in_any_form_reads_back(tmp_path_factory, states, form):
    bits, path = "".join(map(str, states)), tmp_path_factory.getbasetemp() / "pattern"
    texts = {
        "bytes": f"//Mask 1\n{{0b{bits[:8]},0b{bits[8:]}}},",
        "hex bytes": f"char p[2] = {{{int(bits[:8], 2):#04x}, /* x */ {int(bits[8:], 2):#04x}}};",
        "states": "int p[16] = {" + ", ".join(bits) + "};",
        "after numbers": f"3500 -12.5 20.25 {bits}",
        "json": json.dumps({"名前": "表", "states": states}, ensure_ascii=False),
    }
    with path.open("wb") as file:
        if form == "mat":
            savemat(file, {"pattern": np.reshape(states, (2, 8)) > 0, "carrier": 5.5e9})
        elif form == "npy":
            np.save(file, np.array(states, float))
        else:
            file.write(texts[form].encode())
    assert read_pattern(str(path), [PANEL], None, Path()).tolist() == states
