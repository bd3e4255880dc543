"""How `irsd-sim bench` and tools/benchmark.py list the parts, and end when one goes wrong."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from sim_hardware.studies.bench import large_files
from tests.support.machine import PATIENCE_S, ROOT, run, sim_cli, wait_until

# `irsd-sim`, with a part that measures one row and then runs a given statement.
SIM_WITH_A_BAD_PART = """
import signal
from sim_hardware.__main__ import main
from sim_hardware.studies.bench import starting

def starts(seed):
    yield {{"cache": "empty"}}
    {statement}

starting.starts = starts
main()
"""
# Stands in for `irsd-sim` under tools/benchmark.py. The part "empty" runs a given statement first.
FAKE_SIM = """
import json, os, pathlib, signal, sys, time

[part] = [word.removeprefix("--only=") for word in sys.argv if word.startswith("--only=")]
with open("calls", "a") as calls:
    print(part, file=calls)
if part == "empty":
    {statement}
print(json.dumps({{part: [{{"draws": 7}}]}}))
"""
PAGE = "<!-- table: empty -->\nold\n<!-- end -->\n"


def test_the_parts_are_listed_with_no_heavy_import():
    code = "import sys, sim_hardware.cli; print(*sys.modules)"
    modules = run(sys.executable, "-c", code).stdout.split()
    assert "sim_hardware.studies.bench.parts" in modules
    assert not {"numpy", "scipy", "numba", "zmq"} & set(modules)


def test_a_part_that_lacks_its_data_is_refused():
    assert "the part replay needs --table" in sim_cli("bench", "--only=replay", status=2).stderr


@pytest.mark.parametrize(
    ("statement", "status"),
    [
        ("raise OSError('no answer')", 1),
        ("signal.raise_signal(signal.SIGTERM)", 130),
    ],
)
def test_a_part_that_fails_or_is_stopped_fails_the_command(statement, status):
    program = SIM_WITH_A_BAD_PART.format(statement=statement)
    done = run(sys.executable, "-c", program, "bench", "--only=starting", "--json", status=status)
    assert done.stdout == ""


def test_a_command_that_fails_on_a_large_file_fails_its_part(tmp_path):
    empty = tmp_path / "log.csv"
    empty.touch()
    with pytest.raises(OSError, match="irsd fit ended with status 2 on an empty log"):
        large_files.measure_command("an empty log", "fit", empty)


class Checkout:
    """A folder with tools/benchmark.py, the pages that it writes, and a fake `irsd-sim`."""

    def __init__(self, folder):
        self.folder = folder
        self.saved = folder / "build/benchmark"
        for name in ("tools", "docs", "sim_hardware"):
            (folder / name).mkdir()
        shutil.copy(ROOT / "tools/benchmark.py", folder / "tools")
        (folder / "README.md").write_text(PAGE)
        (folder / "docs/benchmark.md").write_text("")
        (folder / "sim_hardware/__init__.py").touch()
        self.command = [sys.executable, "tools/benchmark.py", "--only", "empty", "logs"]
        self.let_the_part_do("pass")

    def let_the_part_do(self, statement):
        (self.folder / "sim_hardware/__main__.py").write_text(FAKE_SIM.format(statement=statement))

    def run(self, *flags, status=0):
        return run(*self.command, *flags, cwd=self.folder, status=status)

    def calls(self):
        return sorted((self.folder / "calls").read_text().split())

    def readme(self):
        return (self.folder / "README.md").read_text()


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


@pytest.mark.parametrize(
    "statement",
    [
        "print(json.dumps({part: []})); sys.exit(1)",
        "signal.raise_signal(signal.SIGTERM)",
        "sys.exit(0)",
        "print('{\"empty\": [{'); sys.exit(0)",
    ],
    ids=["fails", "is stopped", "prints nothing", "is cut short"],
)
def test_a_bad_job_fails_the_run_and_only_it_is_resumed(checkout, statement):
    checkout.let_the_part_do(statement)
    assert "FAILED: empty" in checkout.run(status=1).stdout
    assert [path.name for path in checkout.saved.iterdir()] == ["logs.json"]
    assert checkout.readme() == PAGE

    checkout.let_the_part_do("pass")
    checkout.run("--resume")
    assert checkout.calls() == ["empty", "empty", "logs"]
    assert "| 7 |" in checkout.readme()


@pytest.mark.parametrize("text", ["", '{"empty": [{'])
def test_a_saved_result_that_is_not_whole_is_measured_again(checkout, text):
    checkout.saved.mkdir(parents=True)
    (checkout.saved / "empty.json").write_text(text)
    checkout.run("--resume")
    assert json.loads((checkout.saved / "empty.json").read_text()) == {"empty": [{"draws": 7}]}


def test_a_stopped_run_ends_its_jobs_and_saves_nothing_of_them(checkout):
    checkout.let_the_part_do("pathlib.Path('pid').write_text(str(os.getpid())); time.sleep(90)")
    pid_file = checkout.folder / "pid"
    with subprocess.Popen(checkout.command, cwd=checkout.folder) as tool:
        try:
            pid = wait_until(lambda: pid_file.exists() and pid_file.read_text(), "the job")
        finally:
            tool.send_signal(signal.SIGTERM)
        assert tool.wait(PATIENCE_S) == 130
    assert not Path("/proc", pid).exists()
    assert not (checkout.saved / "empty.json").exists()
    assert checkout.readme() == PAGE


def test_an_unknown_job_is_refused_before_saved_results_are_deleted(checkout):
    checkout.saved.mkdir(parents=True)
    assert "invalid choice: 'emtpy'" in checkout.run("emtpy", status=2).stderr
    assert checkout.saved.exists()
