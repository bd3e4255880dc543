"""Every flag that a refusal suggests works when it is pasted into a shell."""

import json
import re
import shlex
import subprocess

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import hadamard
from typer.testing import CliRunner

from irsd.cli.app import app
from irsd.errors import Advised, BadInput
from irsd.files.channels.channel_file import read_channels
from irsd.files.power_logs import table_log
from irsd.sounding.dense import phase_retrieval
from sim_hardware.world.scenario import complex_normal

DRAW = np.random.default_rng(0)
NUMBERS = DRAW.choice(2**8, 24, replace=False).tolist()
STATES = np.array([[int(bit) for bit in f"{number:08b}"] for number in NUMBERS])
POWERS = np.round(20 * np.log10(abs(4 + (1 - 2 * STATES) @ complex_normal(DRAW, (8,)))) - 70, 2)
CODEBOOK = "".join(f"0x{n:02X} beam {i}\n" for i, n in enumerate(NUMBERS))
SETUPS = {
    name: 1e-3 * complex_normal(DRAW, (3, *sizes, 5))
    for name, sizes in (
        ("surface_to_ap", (4, 16)),
        ("user_to_surface", (16, 2)),
        ("user_to_ap", (4, 2)),
    )
}


def table(header, *rows):
    lines = [
        row.format(
            n=n,
            p=p,
            i=i,
            mw=float(10 ** (p / 10)),
            q=-140 - p,
            near=p + 2,
            bits=" ".join(map(str, STATES[i - 1] * 3)),
        )
        for row in rows
        for i, (n, p) in enumerate(zip(NUMBERS, POWERS, strict=True), 1)
    ]
    return "\n".join([header] * bool(header) + lines) + "\n"


REFUSED = {
    "no unit": ("fit", table("hex,power", "0x{n:02X},{mw!r}")),
    "plain numbers": ("fit", table("pattern,power", "{n},{p}")),
    "named beams": ("fit", table("beam;power_dbm", "it's $left {i};{p}")),
    "two powers": ("fit", table("hex,mean (dBm),max $dBm", "0x{n:02X},{p},{q}")),
    "two patterns": ("fit", table("hex old,hex new,dbm", "0x{n:02X},0x{i:02X},{p}")),
    "frequencies": ("fit", table("hex,freq,dbm", "0x{n:02X},5.2,{p}", "0x{n:02X},5.5,{q}")),
    "scenes, and no unit": (
        "fit",
        table("hex,rx; pos,power", "0x{n:02X},it's A,{mw!r}", "0x{n:02X},B&C,{i}"),
    ),
    "an angle, then a number": ("fit", table("", "0.0;{i};5.5e9;{p}", "45.0;{i};5.5e9;{q}")),
    "the same, with a codebook": ("fit --codebook beams.txt", table("", "0;{i};{p}", "9;{i};{q}")),
    "beams by angle": ("fit", table("Aim az ; el,r=-90,r=-87", "{i}° ; 3°,{p},{q}")),
    "a plot of numbered beams": ("plot --x 1 --polar", table("", "0;{i};{p}", "9;{i};{q}")),
    "a plot with no unit": ("plot --x a", table("a,hex,power", "{i},0x{n:02X},{mw!r}")),
    "more bits": ("fit", table("states,dbm", "{bits},{p}")),
    "pilots": (
        "fit",
        {"pilots": hadamard(8), "signal": complex_normal(DRAW, (4, 8)), "sent": np.ones(4)},
    ),
    "square arrays": ("fit", {"x": STATES[:8], "level": 10 ** POWERS[:8]}),
    "traces": ("fit", {"x": STATES, "dbm": POWERS[:, None].repeat(101, axis=1)}),
}


def irsd(line):
    """A real shell splits the line, and the program runs in this process, which is quicker."""
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\0' {line}"]).decode().split("\0")
    return CliRunner().invoke(app, words[:-1], catch_exceptions=False)


def write(name, content):
    if isinstance(content, dict):
        savemat(name := name + ".mat", content)
    else:
        with open(name, "w", encoding="utf-8") as file:  # noqa: PTH123
            file.write(content)
    return name


@pytest.fixture(autouse=True)
def _beside_a_codebook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("beams.txt", CODEBOOK)


@pytest.mark.parametrize("case", REFUSED)
def test_each_suggestion_works(case, monkeypatch):
    for steps in ("SEARCH_STEPS", "SETTLE_STEPS"):  # how well it fits is tested elsewhere
        monkeypatch.setattr(phase_retrieval, steps, 4)
    command = f"{REFUSED[case][0]} {write('file', REFUSED[case][1])}"
    with pytest.raises(BadInput):
        irsd(command)
    assert works_when_advice_is_followed(command)


def works_when_advice_is_followed(command, questions_left=4):
    """Each suggestion either works, or leads to a further question with one that does."""
    try:
        return bool(irsd(command).stdout)
    except BadInput as refusal:
        suggestions = re.findall(r"(?m)(?:^  |give )(--\S+ .*)$", str(refusal))
        if isinstance(refusal, Advised):
            assert list(map(shlex.split, suggestions)) == refusal.ways
    if not (suggestions and questions_left):
        return False
    follow = all if questions_left == 4 else any
    return follow(
        works_when_advice_is_followed(f"{command} {flags}", questions_left - 1)
        for flags in suggestions
    )


def test_a_suggestion_answers_one_question_and_guesses_no_other():
    with pytest.raises(Advised) as refusal:
        fit(REFUSED["square arrays"][1])
    assert refusal.value.ways == [["--pattern", "x", "--power", "level"]]


def fit(content, flags=""):
    return json.loads(irsd(f"fit {write('log', content)} --json {flags}").stdout)


def test_the_order_of_rows_changes_nothing():
    header, *rows = table("hex,dbm", "0x{n:02X},{p}", "0x{n:02X},{p}7", "0x{n:02X},{p}3").split()
    reports = [
        fit("\n".join([header, *order, ""])) for order in (rows, rows[::-1], DRAW.permutation(rows))
    ]
    assert reports[0] == reports[1] == reports[2]
    assert reports[0]["explained"] > 0.9


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (table("N; Pattern; Power", "{i};0x{n:02x};[{p}, {p}, {p}, {p}]"), ""),
        (table("hex,dbm", "0x{n:02x},[{p}, {p}, {p}, {p}]"), ""),
        (table("beam,dbm", "beam {i},{p}").replace("beam 24", "beam 0"), None),
        (table("", "0;{i};{p}", "9;{i};{q}"), "--codebook beams.txt --where 1=0"),
        ({"x": STATES.T + 1, "dbm": POWERS}, "--pattern x --power dbm"),
        (
            {"x": 1 - 2 * STATES, "y": 10 ** (POWERS / 20) * 2j, "s": 2j},
            "--pattern x --power y --sent s",
        ),
    ],
    ids=range(6),
)
def test_other_forms_give_the_same_best_row(content, flags):
    row = fit(content, "--codebook beams.txt" if flags is None else flags)["best_measured"]
    assert row["power_dbm"] == pytest.approx([POWERS.max()])
    assert row["states"] == STATES[(POWERS.argmax() + (flags is None)) % 24].tolist()


def test_a_trace_counts_as_its_mean_power():
    said = irsd("fit " + write("log", table("hex;dbm", "0x{n:02x};[{p}, -200, -200, -200]"))).stdout
    assert "mean power" in said
    assert f"best measured row: {POWERS.max() - 6.02:.1f} dBm" in said


def test_two_columns_of_codebook_numbers_are_two_panels():
    content = table("A,B,dbm", "{i},3,{p}")
    row = fit(content, "--pattern A --pattern B --codebook beams.txt")["best_measured"]
    assert row["states"] == [*STATES[POWERS.argmax()], *STATES[2]]


def test_setups_and_slots_are_realisations(tmp_path):
    flags = "h_d=user_to_ap{} h_r=user_to_surface{} G=surface_to_ap{}"
    path = tmp_path / write("setups", SETUPS)
    with pytest.raises(BadInput, match="If they are setups"):
        read_channels(path, shlex.split(flags.format("", "", "")))
    channels = list(read_channels(path, shlex.split(flags.format(":TMKT", ":TNKT", ":TMNT"))))
    assert len(channels) == 15
    assert (channels[7].h_d == SETUPS["user_to_ap"][1, :, :, 2]).all()


def test_two_angles_with_no_names_are_not_pooled():
    rows = [f"{a};{b};{{i}};{{{key}}}" for a in (0, 15) for b, key in ((-10, "p"), (10, "near"))]
    with pytest.raises(Advised) as refusal:
        fit(table("", *rows), "--codebook beams.txt --where 1=0")
    assert refusal.value.ways == [["--where", "2=-10.0"], ["--where", "2=10.0"]]


def test_a_lettered_column_f_is_no_frequency():
    assert fit(table("hex,dbm,e,f", "0x{n:02X},{p},4.7,2.75"))["source"]["frequency"] is None


def test_a_log_past_its_limit_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr(table_log, "MAX_ROWS", 100)
    monkeypatch.setattr(table_log.Table, "take", None)
    with pytest.raises(BadInput, match="the limit"):
        fit(table("hex,dbm", *["0x{n:02X},{p}"] * 80))


def spanned(kind):
    free = np.random.default_rng(1).integers(2, size=(150, 8, 8))
    patterns = {
        "any pattern": free,
        "whole columns": free[:, :1].repeat(8, 1),
        "whole rows": free[:, :, :1].repeat(8, 2),
        "change together": free[:, :4, :4].repeat(2, 1).repeat(2, 2),
        "span": np.concatenate([free[:, :4], 1 - free[:, :4]], axis=1),
    }[kind].reshape(150, 64)
    cascade = np.exp(1j * np.add.outer(0.3 * np.arange(8), 0.9 * np.arange(8))).ravel()
    levels = 20 * np.log10(abs(12 + (1 - 2 * patterns) @ cascade)) - 90
    rows = (
        f"{' '.join(map(str, states))},{dbm:.2f}"
        for states, dbm in zip(patterns, levels, strict=True)
    )
    return "\n".join(["states,dbm", *rows, ""])


@pytest.mark.parametrize(
    "kind", ["any pattern", "whole columns", "whole rows", "change together", "span"]
)
def test_a_fit_claims_only_what_its_rows_span(kind):
    assert kind in fit(spanned(kind))["holds_for"]
