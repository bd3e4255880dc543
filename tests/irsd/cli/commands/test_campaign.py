"""A turntable's campaign, from its first row to its plot."""

import csv
import itertools
import json
import re
import shutil
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from irsd.cli.output.log_plot import draw_curves
from irsd.cli.output.plots import for_paper
from irsd.cli.output.run_plot import draw_run
from irsd.errors import BadInput
from irsd.experiments.campaign import Campaign
from irsd.experiments.curves import read_curves
from irsd.files.power_logs.sweep_log import SweepLog, key_of
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import DaemonProcess, own_loopback, write_config
from tests.support.machine import ROOT, background, irsd_cli, wait_until

TURNTABLE = """
import pathlib, sys
with open("turned", "a") as file:
    print(sys.argv[1:], file=file)
if pathlib.Path("jam").exists() and sys.argv[1] == "0":
    sys.exit("jammed")
"""
BEAMS = "0xF0F0  # _left $x$\n0x3333  # right\n0x0000\n"
SMALL = '[[panels]]\ndriver = "irsp"\nport = "a"\nrows = 4\ncols = 4\nbits = 1\n'
VNA = """[[radios]]
kind = "scpi"
resource = "TCPIP::vna.invalid::INSTR"
query = "CALC:DATA? SDATA"
reply = "trace"
"""

LAB = """[cell]
carrier_hz = 5.5e9
[[panels]]
driver = "open-source-ris"
port = "panel.tty"
[sounding]
mode = "power"
readings = 64
"""

RUN = {"plan": {"patterns": "p"}, "varied": {}, "names": {}}


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def turntable(tmp_path_factory):
    """A campaign that jams, has its log cut short, is resumed, and is then added to."""
    folder = tmp_path_factory.mktemp("turntable")
    for name, text in (("turn.py", TURNTABLE), ("beams.txt", BEAMS), ("jam", "")):
        (folder / name).write_text(text)
    log = folder / "log.csv"
    seen = SimpleNamespace(folder=folder, log=log)
    turn = ("--vary", "angle=-15:15:7.5", "--run", f"{sys.executable} turn.py {{angle}} {{level}}")
    config = SMALL + VNA + 'frequency_query = "SENS:FREQ:DATA?"\n'
    with EmulatedBench(config, instruments=True) as bench:

        def sweep(*flags, **options):
            common = ("beams.txt", "--repeats", 2, "--out", log, "--tag", "level==a b;$(c)")
            return irsd_cli(
                "sweep", *common, *flags, "-c", bench.config_path, cwd=folder, **options
            )

        seen.jammed = sweep(*turn, status=1)
        seen.rows_when_jammed = rows_of(log)

        (folder / "jam").unlink()
        seen.cut_bytes = log.read_bytes()[:-60]
        log.write_bytes(seen.cut_bytes)
        seen.resumed = sweep(*turn, "--resume")
        seen.resumed_bytes = log.read_bytes()
        seen.rows_when_resumed = rows_of(log)

        seen.with_other_columns = sweep("--append", status=2)
        sweep("--tag", "angle=22.5", "--append")
        seen.mode = bench.client.status()["mode"]
        seen.states = bench.states
        seen.true_dbm = bench.true_power_dbm()[0]
    return seen


def test_a_program_that_fails_ends_the_campaign_and_its_rows_stay(turntable):
    assert "status 1: 'jammed'" in turntable.jammed.stderr
    assert len(turntable.rows_when_jammed) == 12


def test_a_resumed_campaign_keeps_whole_rows_and_measures_the_rest(turntable):
    assert "12 of them" not in turntable.resumed.stdout
    whole_rows = turntable.cut_bytes[: turntable.cut_bytes.rindex(b"\n")]
    assert turntable.resumed_bytes.startswith(whole_rows)
    keys = [(row["angle"], row["repeat"], row["number"]) for row in turntable.rows_when_resumed]
    assert keys == list(itertools.product(("-15", "-7.5", "0", "7.5", "15"), "12", "123"))


def test_the_program_gets_its_values_verbatim_and_only_where_rows_are_missing(turntable):
    turned = [eval(line) for line in (turntable.folder / "turned").read_text().splitlines()]
    assert turned == [[a, "=a b;$(c)"] for a in ("-15", "-7.5", "0", "-7.5", "0", "7.5", "15")]


def test_only_a_sweep_with_the_same_columns_is_appended(turntable):
    assert "columns" in turntable.with_other_columns.stderr
    rows = rows_of(turntable.log)
    assert (len(rows), rows[-1]["angle"], rows[-1]["level"]) == (36, "22.5", "'=a b;$(c)")


def test_a_campaign_leaves_the_surface_as_it_found_it(turntable):
    assert (turntable.mode, turntable.states.any()) == ("held", False)


def test_each_row_has_the_true_power_and_its_trace(turntable):
    rows = rows_of(turntable.log)
    points = rows_of(turntable.folder / "log.traces.csv")
    assert float(rows[-1]["power_dbm"]) == pytest.approx(turntable.true_dbm, abs=0.1)
    counts = Counter(point["time_s"] for point in points)
    assert [counts[row["time_s"]] for row in rows] == [33] * 36
    mean_db = 10 * np.log10(np.mean([10 ** (float(p["gain_db"]) / 10) for p in points[-33:]]))
    assert mean_db == pytest.approx(turntable.true_dbm, abs=0.1)
    assert points[16]["frequency_hz"] == "5500000000"


def test_the_settings_beside_a_log_say_how_each_run_was_made(turntable):
    runs = json.loads((turntable.folder / "log.settings.json").read_text())["runs"]
    assert [run["resumes"] for run in runs] == [[], [1], []]
    assert "--resume" in runs[1]["command"]
    assert runs[0]["versions"]["irsd"]
    assert "irsp" in runs[0]["config"]


def test_a_campaign_is_fitted_one_setting_at_a_time(turntable):
    assert "--where angle=" in irsd_cli("fit", turntable.log, status=2).stderr
    where = ("--where", "angle=-7.5", "--where", "level==a b;$(c)")
    assert json.loads(irsd_cli("fit", turntable.log, *where, "--json").stdout)["rows"] == 6


def test_a_plot_is_a_pdf_of_one_column_with_truetype_fonts(turntable):
    irsd_cli("plot", turntable.log, "--x", "angle", "--polar")
    pdf = turntable.log.with_suffix(".pdf").read_bytes()
    assert b"/Type3" not in pdf
    assert b"/FontFile2" in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf


def test_traces_are_drawn_in_ghz_under_their_patterns_names(turntable):
    figure = Figure()
    draw_curves(figure, read_curves(turntable.log, "frequency_hz", ["angle=0"]), False)
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == [" _left $x$", "right", "0x0000"]
    assert figure.axes[0].lines[1].get_xdata()[16] == pytest.approx(5.5)


def test_a_log_that_is_cut_at_any_byte_resumes_to_the_same_rows(tmp_path):
    path, plan = tmp_path / "log.csv", RUN
    wanted = [({"a": a}, 1, number) for a in ("-1", "x,y") for number in (1, 2)]

    def sweep():
        with SweepLog(path, ["a"], 1) as log:
            done = log.done(plan, False, [])
            log.begin(plan)
            for row in wanted:
                if key_of(*row) not in done:
                    log.add(*row, "0xFF", {"time": 1.0, "power_dbm": [-61.25]})

    sweep()
    whole = path.read_bytes()
    for size in range(len(whole) - 1):
        path.write_bytes(whole[:size])
        sweep()
        assert path.read_bytes() == whole, size
    with SweepLog(path, ["a"], 1) as log:
        with pytest.raises(BadInput, match="other patterns"):
            log.done({"plan": {"patterns": "q"}}, False, [])
        with pytest.raises(BadInput, match="another sweep"):
            sweep()


def swept(path, values, resume=False, stop=None):
    """Return the values that were measured."""
    run = RUN | {"varied": {"a": list(values)}}
    with SweepLog(path, ["a"], 1) as log:
        done = log.done(run, True, []) if resume else set()
        log.begin(run)
        missing = [a for a in values if key_of({"a": a}, 1, 1) not in done][:stop]
        for a in missing:
            gains = {"re": [[[10.0 ** -int(a)]]], "im": [[[0]]], "frequencies_hz": [1e9]}
            log.add({"a": a}, 1, 1, "0xFF", {"time": 5.0, "power_dbm": [-61], "trace": gains})
    return "".join(missing)


def test_each_of_several_sweeps_into_a_log_is_resumed_by_itself(tmp_path):
    path = tmp_path / "log.csv"
    assert (swept(path, "123", stop=2), swept(path, "45")) == ("12", "45")
    assert (swept(path, "123", True), swept(path, "123", True)) == ("3", "")
    assert (swept(path, "45", stop=0), swept(path, "45", True)) == ("", "45")
    assert (swept(path, "34567", True, stop=1), swept(path, "34567", True)) == ("6", "7")


def test_a_log_may_be_sorted_thinned_or_moved_away(tmp_path):
    path = tmp_path / "log.csv"
    swept(path, "12")
    swept(path, "34")
    header, _, *rows = path.read_text().splitlines(keepends=True)
    path.write_text(header + "".join(reversed(rows)))
    assert (swept(path, "34", True), swept(path, "12", True)) == ("", "1")
    drawn = read_curves(path, "frequency_hz", ["pattern=0xFF", "device=1"]).points
    assert drawn == {f"0xFF, a = {a}": [(1e9, -20 * a)] for a in range(1, 5)}
    traces = path.with_suffix(".traces.csv").read_text()
    path.unlink()
    assert swept(path, "12", True) == "12"
    assert path.with_suffix(".traces.csv").read_text().startswith(traces)


def test_a_sweep_that_is_told_to_stop_ends_its_program(irsd_bench, tmp_path):
    script = "import os, time; open('pid', 'w').write(f'{os.getpid()}.'); time.sleep(600)"
    (tmp_path / "turn.py").write_text(script)
    sweep = (sys.executable, "-m", "irsd", "sweep", "--random", 1, "--out", "log.csv")
    turn = ("--vary", "a=1", "--run", f"{sys.executable} turn.py", "-c", irsd_bench.config_path)
    with background(*sweep, *turn, cwd=tmp_path) as process:
        wait_until(lambda: (tmp_path / "pid").exists() and "." in (tmp_path / "pid").read_text())
        process.terminate()
        assert process.wait() == 130
    assert not Path("/proc", (tmp_path / "pid").read_text()[:-1]).exists()


def test_a_released_log_is_added_to_and_drawn(tmp_path):
    path = shutil.copy(ROOT / "tests/released/sweep-1.csv", tmp_path / "log.csv")
    with SweepLog(path, [], 1) as log:
        assert log.done(RUN, False, ["0x00FF", "0xF0F0"]) == {(1, 1), (1, 2), (2, 1)}
        with pytest.raises(BadInput, match="other patterns"):
            log.done(RUN, False, ["0x00FF", "0xFFFF"])
    assert read_curves(path, "repeat", []).points["0x00FF"] == [(1, -61.25), (2, -61.5)]


RESAVED = "time_s,number,repeat,a,hex,power_dbm\n1,1,1,0,0x00FF,-60.5\n2,1,1,5,0x00FF,-61"


def test_a_log_from_a_spreadsheet_loses_no_row(tmp_path):
    (path := tmp_path / "log.csv").write_text(RESAVED)
    with SweepLog(path, ["a"], 1) as log:
        assert log.rows == 2
    path.write_bytes(RESAVED.replace("\n", "\r").encode())
    with pytest.raises(BadInput, match="CR alone"), SweepLog(path, ["a"], 1):
        pass


@pytest.mark.parametrize("row", ["3,2,2,5,,-121.5", "3,1,1,,0x00FF,-5", "3,1,1,#REF!,0x00FF,-5"])
def test_a_row_with_no_pattern_or_no_x_is_counted_and_not_drawn(tmp_path, row):
    (path := tmp_path / "log.csv").write_text(f"{RESAVED}\n{row}\n")
    curves = read_curves(path, "a", [])
    assert (curves.points, curves.skipped) == ({"0x00FF": [(0, -60.5), (5, -61)]}, 1)


def test_a_log_with_nothing_to_draw_says_what_a_row_needs(tmp_path):
    (path := tmp_path / "log.csv").write_text("a,hex,power_dbm\n,0x00FF,-60\n,0xFF00,-70\n")
    with pytest.raises(BadInput, match="no row has a pattern, a power and a value for --x a"):
        read_curves(path, "a", [])


def test_values_are_exact_and_the_last_varies_fastest():
    campaign = Campaign(["f=5.4e9:5.5e9:1e8", "a=0.3:0:-0.1", "p=H, V"], [], ["x"], 1)
    assert campaign.varied == {
        "f": ["5400000000", "5500000000"],
        "a": ["0.3", "0.2", "0.1", "0"],
        "p": ["H", "V"],
    }
    assert [setting["p"] for setting in campaign.settings()][:3] == ["H", "V", "H"]


@pytest.mark.parametrize(
    ("vary", "run", "cause"),
    [
        ("a=0:10:0", "x", "FROM:TO:STEP"),
        ("a=0:10:-1", "x", "FROM:TO:STEP"),
        ("a=0:10", "x", "FROM:TO:STEP"),
        ("a=0:1e9:1", "x", "up to 100000"),
        ("a=0:nan:1", "x", "FROM:TO:STEP"),
        ("a=1,1.0", "x", "twice"),
        ("a=1,,2", "x", "printable"),
        ("power_dbm=1", "x", "another name"),
        ("=1", "x", "NAME="),
        ("a=1", "x {b}", "{b}, which is no"),
        ("a=1", "x {a:.1f}", "no format"),
        ("a=1", "x 'b", "quotation"),
        ("a=1", None, "go together"),
    ],
)
def test_a_campaign_that_cannot_work_is_refused_at_once(vary, run, cause):
    with pytest.raises(BadInput, match=re.escape(cause)):
        Campaign([vary], [], [run] if run else [], 1)


def test_a_program_that_hangs_is_ended():
    with pytest.raises(OSError, match="did not end within"):
        Campaign(["s=600"], [], ["sleep {s}"], 0.1).set_up({"s": "600"})


@pytest.fixture
def history():
    """A run that steers by a prediction, and then tracks by readings."""

    def decision(time_s, measured_dbm):
        powers = {"power_dbm": [-60], "no_irs_power_dbm": [-80], "measured_dbm": [measured_dbm]}
        row = {
            "time_s": time_s,
            "mode": "steering",
            "device": ["a"],
            "latency_s": 1,
            "no_irs_latency_s": 2,
        }
        return "decision", row | powers

    def mode(time_s, name, tracker, is_current):
        return "mode", {
            "time_s": time_s,
            "mode": name,
            "tracker": tracker,
            "decision_is_current": is_current,
        }

    history = [
        mode(0, "steering", None, False),
        decision(1, np.nan),
        mode(2, "tracking", "moving", True),
    ]
    history += [
        decision(3, -61),
        mode(4, "tracking", "searching", False),
        mode(9, "stopped", None, False),
    ]
    return history


def test_measured_points_and_predicted_lines_are_apart(history):
    draw_run(figure := Figure(), history, ["power", "mode"], (0.5, 6))
    power, _ = figure.axes
    drawn = {
        line.get_label(): (line.get_linestyle(), line.get_marker(), *line.get_data())
        for line in power.lines
    }
    assert drawn["serving, measured"][:2] == ("None", "o")
    style, marker, times, levels = drawn["with IRS, predicted"]
    assert (style, marker, times[np.isfinite(levels)].tolist()) == ("--", "None", [1, 3])


def test_the_trackers_states_show_among_the_modes(history):
    draw_run(figure := Figure(), history, ["power", "mode"], (0.5, 6))
    _, modes = figure.axes
    assert [label.get_text() for label in modes.get_yticklabels()][1:] == [
        "tracking: moving",
        "tracking: searching",
    ]
    assert modes.get_xlim() == (0.5, 6)


def test_a_run_fits_a_column(history, tmp_path):
    with for_paper(tmp_path / "run.pdf", (3.5, 4.5)) as figure:
        draw_run(figure, history, ["power", "latency", "mode"], (0, 9))
    assert_within_page(figure)


def assert_within_page(figure):
    texts = [*figure.texts, *figure.legends, *(a.title for a in figure.axes if a.get_title())]
    texts += [axes.get_legend() for axes in figure.axes]
    texts += [
        text for axes in figure.axes for text in axes.get_xticklabels() if axes.name == "polar"
    ]
    for box in (text.get_window_extent() for text in filter(None, texts)):
        assert figure.bbox.contains(*box.min)
        assert figure.bbox.contains(*box.max)


def test_a_polar_plot_fits_a_column(tmp_path):
    with for_paper(tmp_path / "polar.pdf", (3.5, 2.6)) as figure:
        draw_curves(
            figure, read_curves(ROOT / "tests/released/campaign-1.csv", "angle_deg", []), True
        )
    assert_within_page(figure)


def test_a_hold_between_two_settings_ends_the_campaign(tmp_path):
    with EmulatedBench(SMALL) as bench:
        hold = f"{sys.executable} -m irsd hold -c {bench.config_path}"
        flags = ("--random", 2, "--out", tmp_path / "log.csv", "--vary", "a=1,2", "--run", hold)
        assert "on hold" in irsd_cli("sweep", *flags, "-c", bench.config_path, status=1).stderr


@pytest.fixture
def log(tmp_path):
    """A log with two repeats of each row."""
    levels = {("0x00", 0): (-70, -72), ("0x0F", 0): (-60, -64), ("0x00", 5): (-80, -80)}
    rows = [f"{a},{word},{dbm}" for (word, a), repeats in levels.items() for dbm in repeats]
    path = tmp_path / "log.csv"
    path.write_text("\n".join(["angle,hex,power_dbm", *rows, ""]))
    return path


def test_gains_against_a_pattern_have_the_spread_of_their_repeats(log):
    curves = read_curves(log, "angle", (), against="0x00")
    assert curves.points == {"0x0F": [(0.0, 11.0), (0.0, 7.0)]}
    draw_curves(figure := Figure(), curves, False, error_bars=True, ylim=(0, 20))
    [axes] = figure.axes
    [bar] = axes.containers[0].lines[2][0].get_segments()
    assert bar[:, 1] == pytest.approx([9 - 8**0.5, 9 + 8**0.5])
    assert (axes.get_ylim(), axes.get_ylabel()) == ((0, 20), "Measured gain over 0x00 (dB)")


def test_the_patterns_themselves_can_be_the_x_axis(log):
    by_name = read_curves(log, "pattern", ["angle=0"]).points
    assert by_name == {"": [("0x00", -70), ("0x00", -72), ("0x0F", -60), ("0x0F", -64)]}


def test_the_emulators_turntable_shows_where_a_beam_points(tmp_path):
    path = write_config(tmp_path, LAB, host=own_loopback())
    sim = (sys.executable, "-m", "sim_hardware")
    with background(*sim, "run", path, "--room"), DaemonProcess(path) as daemon:
        turn = f"{' '.join(sim)} turn -c {path} --deg {{angle_deg}}"
        with daemon.client() as client:
            wait_until(lambda: client.status()["sounding"]["last"])
            irsd_cli(
                "sweep",
                "--random",
                1,
                "--out",
                tmp_path / "0.csv",
                "-c",
                path,
                "--vary",
                "angle_deg=-30",
                "--run",
                turn,
            )
            client.sound(fresh=True, wait=True)
        irsd_cli("save", beams := tmp_path / "beams.txt", "-c", path)
        vary = ("--vary", "angle_deg=-60:0:30", "--run", turn)
        irsd_cli("sweep", beams, "--out", log := tmp_path / "turn.csv", "-c", path, *vary)
    left, aimed, ahead = (float(row["power_dbm"]) for row in rows_of(log))
    assert aimed > max(left, ahead) + 5
