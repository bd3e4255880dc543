"""Patterns, calibration tables and power logs, as labs save them."""

import json
from pathlib import Path

import numpy as np
import pytest

from drivers import Geometry
from irsd.files.calibration import read_calibration
from irsd.files.patterns import read_pattern
from irsd.files.power_log import read_power_log
from tests.support.machine import outside_data

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]
PANEL = Geometry(2, 8, 1)
STATES = [1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0]
GRID = np.reshape(STATES, (2, 8)).tolist()


@pytest.fixture(params=ENCODINGS)
def saved(request, tmp_path):
    def save(text):
        newline = "\n" if request.param == "utf-8" else "\r\n"
        (tmp_path / "file").write_text(text, request.param, newline=newline)
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "0xF00A\n",
        "# tried on Monday\n\n!0xf00a [1]\n",
        "f00a best so far\n",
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
    found = read_calibration(forms / "calibration.txt", 2, 5.5e9)
    assert found == pytest.approx(np.exp(1j * np.radians([-130, 90])))


@pytest.mark.parametrize(
    "text",
    [
        "Freq [GHz]\tPhase 0\tPhase 1\n5.4\t170\t10\n5.6\t-170\t30\n",
        "Measured on 2 May, room 3\n\nf (MHz),s0 (°),s1 (°)\n5400,170,10\n5600,-170,30\n",
        "Frequenz;Phase 0;Phase 1\nGHz;deg;deg\n5,4;170,0;10,0\n5,6;-170,0;30,0\n",
        "Phase 0,Phase 1,Freq [GHz],Note\n170,10,5.4,first try\n-170,30,5.6,\n",
        "5.6e9 190 30\n5.4e9 170 10\n",
        "Freq [Hz],Phase state 1,Phase state 0\n5.4e9,10,170\n5.6e9,30,-170\n",
    ],
)
def test_each_form_of_a_calibration_reads_alike_across_the_wrap(saved, text):
    assert read_calibration(saved(text), 2, 5.5e9) == pytest.approx(
        np.exp(1j * np.radians([180, 20]))
    )


def test_a_calibration_with_gains(saved):
    text = "f [GHz],mag 0 [dB],phase 0,mag 1 [dB],phase 1\n5,-10,0,0,90\n6,-30,0,0,90\n"
    assert read_calibration(saved(text), 2, 5.5e9) == pytest.approx([0.1, 1j])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("f [GHz],a,b\n2.4,0,180\n2.5,0,180\n", "outside the table"),
        ("f,a,b\n1,0,180\n9000,0,180\n", "unit cannot be told"),
        ("f [GHz],a,b\n5,0,180\n5.5,0,1B0\n6,0,180\n", "line 3"),
        ("f [GHz],a,b,c\n5,0,1,2\n6,0,1,2\n", "2 states"),
        ("nothing", "no row"),
    ],
)
def test_a_bad_calibration_names_its_cause(saved, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_calibration(saved(text), 2, 5.5e9)


@pytest.mark.parametrize(
    "text", ["N,hex,power_dbm\n0,8,-45.5\n1,3,-50\n", "Run 4\nRSSI;Pattern\n-45,5;0x8\n-50;0x3\n"]
)
def test_a_power_log(saved, text):
    log = read_power_log(saved(text))
    assert (log.states.tolist(), log.power_dbm.tolist()) == (
        [[1, 0, 0, 0], [0, 0, 1, 1]],
        [[-45.5], [-50]],
    )
