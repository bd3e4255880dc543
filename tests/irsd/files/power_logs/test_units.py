"""A unit of power is converted or refused, and is never taken for dBm."""

import numpy as np
import pytest
from scipy.io import savemat

from irsd.errors import BadInput
from irsd.files.power_logs.choices import Choices
from irsd.files.power_logs.power_log import read_power_log

LEVELS = [-56.5, -48.25, -39.0]
WORDS = ["0x3A4C", "0x4CAB", "0xBC36"]


def read(tmp_path, name, unit_row="", suffix="", **choices):
    lines = [f"hex,{name}", *[f",{unit_row}"] * bool(unit_row)]
    lines += [f"{word},{level}{suffix}" for word, level in zip(WORDS, LEVELS, strict=True)]
    (path := tmp_path / "log.csv").write_text("\n".join([*lines, ""]), "utf-8")
    return read_power_log(path, choices=Choices(**choices)).power_dbm.ravel().tolist()


@pytest.mark.parametrize(
    "name",
    [
        *("power", "power_dbm", "Power (dBm)", "PowerdBmAvg", "power_dbm_v", "dbm1", "S21 [dB]"),
        *("power dB w/ RIS", "power (mean)", "feedback_power", "power dBmW", "level_dBFS"),
        *("Power D band", "power_dBmRX", "power_dbmavg", "dB(S21) power", "power (dB re 1 mW)"),
        *("FEEDBACK POWER", "FeedBackPower", "powerdbm", "power_dbm_2400MHz"),
    ],
)
def test_dbm_stays_as_it_is(tmp_path, name):
    assert read(tmp_path, name) == LEVELS


@pytest.mark.parametrize(
    "how",
    [
        *([name] for name in ("power_dBW", "power_dbw", "Power [dB(W)]", "power dB W", "PdBW")),
        *([name] for name in ("Power D Bw", "PowerDBW", "powerdbw", "power dB (W)", "power_db_w")),
        ["power", "dBW"],
        ["power", "", " dBW"],
    ],
)
def test_dbw_is_converted(tmp_path, how):
    assert read(tmp_path, *how) == [level + 30 for level in LEVELS]


@pytest.mark.parametrize(
    "how",
    [
        *([f"power_{unit}"] for unit in ("dBuV", "dbuv", "dBµV", "dBmV", "dBV", "dBc", "dBk")),
        *([f"power ({unit})"] for unit in ("dBm/Hz", "dB(μV)", "dB µV", "dB re 1 V", "Np")),
        *([f"power {unit}"] for unit in ("dB (uV)", "(dB-uV)", "dB W RIS", "(dBm per Hz)")),
        *([name] for name in ("power_db_uv", "Power_dB_uV_avg", "power_dBm_Hz", "powerdbuv")),
        ["power", "dBµV"],
        ["power", "counts"],
        ["power", "", " dBuV"],
    ],
)
def test_an_unknown_unit_is_refused_unless_a_flag_overrides_it(tmp_path, how):
    with pytest.raises(BadInput, match="a unit that irsd does not know"):
        read(tmp_path, *how)
    assert read(tmp_path, *how, unit="dbm") == LEVELS


def test_an_arrays_name_states_its_unit_too(tmp_path):
    arrays = {"x": np.eye(3, 16), "p_dBW": LEVELS, "p_dBuV": LEVELS}
    savemat(path := tmp_path / "log.mat", arrays)
    log = read_power_log(path, choices=Choices(["x"], ["p_dBW"]))
    assert sorted(log.power_dbm.ravel() - 30) == LEVELS
    with pytest.raises(BadInput, match="does not know"):
        read_power_log(path, choices=Choices(["x"], ["p_dBuV"]))
