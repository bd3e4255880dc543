"""Text is UTF-8. Anything else gets one message, unless the letters that are lost do not matter."""

import numpy as np
import pytest

from irsd.errors import BadInput
from irsd.files.calibration import read_calibration
from irsd.files.common.text import read_text
from irsd.files.patterns import add_pattern, read_names, read_patterns
from irsd.files.power_logs.choices import Choices
from irsd.files.power_logs.power_log import read_power_log
from irsd.files.power_logs.sweep_log import SweepLog, traces_path
from irsd.files.trials import read_trials
from irsd_drivers import Geometry

ADVICE = "Save the file as UTF-8"
PANELS = [Geometry(2, 8, 1)]
SWEPT = "time_s,number,repeat,room,hex,power_dbm\n1.000,1,1,Süd,0xFF,-60.000\n"


def log_with(**choices):
    return lambda path: read_power_log(path, choices=Choices(**choices))


def add_to_patterns(path):
    add_pattern(path, np.ones(16, int), "Köln", PANELS)


def add_to_sweep(path):
    with SweepLog(path, ["room"], 1) as log:
        log.add({"room": "Süd"}, 1, 2, "0x0F", {"time": 2.0, "power_dbm": [-61.0]})


# In each, a letter outside ASCII matters.
CASES = {
    "config": (read_text, 'name = "Süd"\n'),
    "patterns": (lambda path: read_patterns(path, PANELS), "0xF00A Süd\n"),
    "names": (read_names, "Nord\nSüd\n"),
    "adding a pattern": (add_to_patterns, "0xF00A Süd\n"),
    "adding to a sweep": (add_to_sweep, SWEPT),
    "calibration": (lambda path: read_calibration(path, 2, 5e9), "GHz,a °,b °\n5,0,9\n6,1,8\n"),
    "a unit in the header": (log_with(), "hex,power (µW)\n0xA,1.5\n0xB,2.5\n"),
    "a unit in the cells": (log_with(), "n,hex,power\n1,0xA,1.5 µW\n2,0xB,2.5 µW\n"),
    "beams by name": (log_with(form="names", patterns=["beam"]), "beam,dbm\nä,-50\nö,-60\n"),
    "places": (log_with(), "hex,pos,dbm\n" + "0xA,ä,-50\n0xB,ö,-60\n" * 3),
    "--where": (log_with(where=["pos=ä"]), "hex,pos,dbm\n0xA,ä,-50\n0xB,ä,-60\n"),
    "conditions": (
        read_trials,
        "cycle,condition,latency_s,device,irsd_compare_format\n1,ä,2,a,1\n",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_utf_8_is_read(saved, case):
    read, text = CASES[case]
    read(saved(text))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("case", CASES)
def test_another_encoding_is_refused_and_left_as_it_is(tmp_path, case, encoding):
    read, text = CASES[case]
    path = tmp_path / "file.csv"
    path.write_bytes(text.encode(encoding))
    with pytest.raises(BadInput, match=rf"file\.csv.*{ADVICE}"):
        read(path)
    assert path.read_bytes() == text.encode(encoding)


def test_the_refusal_names_the_line(tmp_path):
    path = tmp_path / "irsd.toml"
    path.write_bytes(b"\xef\xbb\xbfa = 1\r\n\r\n# S\xfcd\r\n")
    with pytest.raises(BadInput, match="line 3: this is not UTF-8"):
        read_text(path)


def test_remarks_in_a_log_may_be_in_a_legacy_code_page(tmp_path):
    path = tmp_path / "log.csv"
    path.write_bytes("# Süd\nhex,dbm,note\n0xA,-50,Tür\n0xB,-60,zu\n".encode("cp1252"))
    assert read_power_log(path).power_dbm.tolist() == [[-50], [-60]]


def test_remarks_in_touchstone_may_be_in_a_legacy_code_page(tmp_path):
    path = tmp_path / "state.s1p"
    path.write_bytes("! at 23 °C\n# GHz S RI R 50\n5 0 1\n6 0 1\n".encode("cp1252"))
    assert read_calibration([path, path], 2, 5.5e9) == pytest.approx([1j, 1j])


def test_a_sweep_that_was_killed_within_a_letter_is_added_to(tmp_path):
    path = tmp_path / "log.csv"
    path.write_bytes(SWEPT.encode() + "2.000,2,1,Sü".encode()[:-1])
    assert read_power_log(path).taken["rows"] == 1
    add_to_sweep(path)
    assert path.read_text("utf-8") == SWEPT + "2.000,2,1,Süd,0x0F,-61.000\n"


@pytest.mark.parametrize(
    ("traces", "cause"), [("time_s\n1\n".encode("utf-16"), ADVICE), (b"time_s\r1\r", "CR alone")]
)
def test_traces_that_appending_would_spoil_are_refused(tmp_path, traces, cause):
    path = tmp_path / "log.csv"
    path.write_text(SWEPT, "utf-8")
    traces_path(path).write_bytes(traces)
    with pytest.raises(BadInput, match=cause):
        add_to_sweep(path)
