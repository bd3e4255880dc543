"""Power logs in the forms that labs keep."""

import json
import re
import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsd.errors import BadInput
from irsd.files.power_logs.choices import Choices
from irsd.files.power_logs.log import Reading
from irsd.files.power_logs.power_log import read_power_log
from sim_hardware.studies.bench.stand import Stand, draw_room
from tests.support.machine import irsd_cli, outside_data
from tests.support.rig import panel

DRAW = np.random.default_rng(0)
NUMBERS = DRAW.choice(2**16, 60, replace=False).tolist()
STATES = [[int(bit) for bit in f"{number:016b}"] for number in NUMBERS]
CASCADE = DRAW.normal(size=16) + 1j * DRAW.normal(size=16)
POWERS = np.round(20 * np.log10(abs(5 + (1 - 2 * np.array(STATES)) @ CASCADE)) - 70, 2).tolist()
WORDS = {
    "hex": lambda n: f"{n:04X}",
    "prefixed": lambda n: f"!0x{n:04x}",
    "python": hex,
    "binary": lambda n: f"{n:016b}",
    "0b": bin,
    "spaced": lambda n: '"' + " ".join(f"{n:016b}") + '"',
    "list": lambda n: "[" + ", ".join(f"{n:016b}") + "]",
}
BESIDE = {
    "time": lambda i: f"2025-04-30T10:00:{i:02}",
    "noise_dbm": lambda i: f"{-90 - i % 7 / 3:.1f}",
    "power_std": lambda i: f"0.{i % 9 + 1}",
    "tx_power_dbm": lambda _: "10",
    "angle_deg": str,
    "FreqGHz": lambda _: "5.5",
    "note": lambda i: '"two\nlines"' if i % 20 == 3 else "fine",
}


def lines(header="hex,power_dbm", row="{n:04X},{p}", ending="\n"):
    rows = [
        row.format(n=n, p=p, i=i, mw=10 ** (p / 10), bits=",".join(f"{n:016b}"))
        for i, (n, p) in enumerate(zip(NUMBERS, POWERS, strict=True))
    ]
    return "\n".join([header] * bool(header) + rows) + ending


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log.csv"

    def reading(text, how=None, encoding="utf-8", **choices):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_power_log(path, how or Reading(), Choices(**choices))

    return reading


def assert_is_the_log(log, skipped=0):
    assert log.states.tolist() == STATES
    assert log.power_dbm[:, 0] == pytest.approx(POWERS)
    assert log.taken["rows_skipped"] == skipped


@settings(max_examples=50)
@given(
    form=st.sampled_from(list(WORDS)),
    columns=st.lists(st.sampled_from(list(BESIDE)), unique=True).flatmap(
        lambda more: st.permutations([*more, "pattern", "RxPower"])
    ),
    delimiter=st.sampled_from([",", ";", "\t", "|", ", "]),
    unit=st.sampled_from(["", "dBm"]),
    above=st.sampled_from(["", "Run 4\n\n", "# made on 2 May\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_form_reads_back(read, form, columns, delimiter, unit, above, encoding, ending):
    def cell(column, i):
        cells = {"pattern": WORDS[form](NUMBERS[i]), "RxPower": f"{POWERS[i]}{unit}"}
        return cells.get(column) or BESIDE[column](i)

    rows = [columns, *([cell(column, i) for column in columns] for i in range(60))]
    text = above + "".join(delimiter.join(row) + "\n" for row in rows)
    assert_is_the_log(read(text.replace("\n", ending), encoding=encoding))


@pytest.mark.parametrize(
    ("text", "skipped"),
    [
        (lines("", "{p},0x{n:04x}"), 0),
        (lines("", "0x{n:04x};5500000000.0;{p}"), 0),
        (lines("", "{i} 17000000{i:02}.5 {n:04x} {p}"), 0),
        (lines("hex;level\n-;dBm", "{n:04X};{p}").replace(".", ","), 0),
        (lines("hex,power_mW", "{n:04X},{mw!r}"), 0),
        (lines(",".join(f"e{n}" for n in range(16)) + ",rssi", "{bits},{p}"), 0),
        (lines() + lines(), 0),
        (lines("hex,device_power_dbm,snr_db", "{n:04X},{p},{i}"), 0),
        (lines("hex,Power w/ RIS (dB),freq_offset_hz", "{n:04X},{p},-{i}"), 0),
        (lines("hex,dbm,marker_freq", "{n:04X},{p},55000000{i:02}"), 0),
        (lines("run," + ",".join(f"e{n}" for n in range(16)) + ",dbm", "1,{bits},{p}"), 0),
        (lines() + "AAAA,NaN\nBBBB,\n,-50\nCC\nTotal,-3011.5\nDDDD,-inf\n", 6),
        (lines() + "AAAA,-5", 1),
        (lines("hex,power_dbm,note", "{n:04X},{p},x") + 'AAAA,-5\nBBBB,"torn\n', 2),
    ],
)
def test_untidy_logs(read, text, skipped):
    assert_is_the_log(read(text), skipped)


def test_a_column_for_each_panel_and_for_each_receiver(read):
    rows = [f"{n >> 8:02X},{n & 255:02X},{p},{p - 3}" for n, p in zip(NUMBERS, POWERS, strict=True)]
    log = read("\n".join(["hex1,hex2,rx1_dbm,rx2_dbm", *rows]))
    assert_is_the_log(log)
    assert log.power_dbm[:, 1] == pytest.approx(np.array(POWERS) - 3)


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (lines("hex,power", "{n:04X},{mw!r}"), "--unit mw"),
        (lines("pattern,power", "{n},{p}"), "--pattern-format decimal"),
        (lines("hex,mean_dbm,max_dbm", "{n:04X},{p},-{i}"), "--power mean_dbm"),
        (lines("", "0x{n:04X},{p},{p}1"), "--power 2"),
        (
            lines("hex,freq,dbm", "{n:04X},5200,{p}") + lines("", "{n:04X},5500,-{i}"),
            "--frequency-hz 5200000000",
        ),
        (
            lines("hex,turntable,dbm", "{n:04X},9,{p}") + lines("", "{n:04X},18,-{i}"),
            "--where turntable=9.0",
        ),
    ],
)
def test_two_plausible_readings_are_refused_with_flags_that_work(tmp_path, text, flag):
    (tmp_path / "log.csv").write_text(text)
    refusal = irsd_cli("fit", tmp_path / "log.csv", status=2).stderr
    assert f"\n  {flag}\n" in refusal
    report = json.loads(irsd_cli("fit", tmp_path / "log.csv", "--json", *shlex.split(flag)).stdout)
    assert report["held_out_error_db"] < 0.5
    assert (report["rows"], report["elements"]) == (60, 16)


@pytest.mark.parametrize("first", [0, 1])
def test_numbers_in_a_codebook(read, first):
    text = "pattern;power\n" + "".join(f"{i};{p}\n" for i, p in enumerate(POWERS, first))
    with pytest.raises(BadInput, match="--codebook"):
        read(text)
    assert_is_the_log(read(text, Reading(codebook=list(map(bytes, STATES)))))


def test_numbers_start_at_0_even_if_that_row_is_lost(read):
    text = "pattern;power\n0;NaN\n" + "".join(f"{i};{p}\n" for i, p in enumerate(POWERS, 1))
    assert_is_the_log(read(text, Reading(codebook=[bytes(16), *map(bytes, STATES)])), 1)


def test_frequencies_with_units_are_told_apart(read):
    text = lines("hex,sampling_freq,freq,dbm", "{n:04X},1e6,5.2 GHz,{p}") + lines(
        "", "{n:04X},1e6,5500 MHz,-{i}"
    )
    assert_is_the_log(read(text, frequency_hz=5.2e9))


def test_what_fit_prints_set_takes_for_a_log_of_groups(rig, tmp_path):
    bench = rig(panel() + '[sounding]\nmode = "power"\ngroup = [16, 1]\n')
    (tmp_path / "log.csv").write_text(lines())
    bare, whole = (
        irsd_cli("fit", tmp_path / "log.csv", *c).stdout.split()[-1]
        for c in ([], ["-c", bench.path])
    )
    irsd_cli("set", whole, "-c", bench.path)
    assert bench.latched() == [int(bit) for bit in f"{int(bare, 16):016b}"] * 16


def test_a_short_log_of_a_whole_board_gets_the_few_waves_fit(tmp_path):
    stand, patterns = (
        Stand(draw_room((13, 0)).at),
        np.random.default_rng(0).integers(2, size=(128, 256)),
    )
    rows = [f"{''.join(map(str, states))},{stand.read(states)}" for states in patterns]
    (tmp_path / "log.csv").write_text("\n".join(["pattern,dbm", *rows]))
    report = json.loads(irsd_cli("fit", tmp_path / "log.csv", "--json").stdout)
    assert report["kind"] == "waves"
    assert stand.loss_db(np.array(report["states"])) < 1.5


def test_the_chamber_is_usable_one_angle_at_a_time():
    command = (
        "fit",
        outside_data("chamber.csv"),
        "--codebook",
        outside_data("chamber-patterns.txt"),
    )
    assert re.search("--where turntable_deg=", irsd_cli(*command, status=2).stderr)
    assert "27 rows, 256 elements" in irsd_cli(*command, "--where", "turntable_deg=84.6").stdout
