import pytest

from tests.support.machine import ROOT
from tests.support.tutorial import follow

MADE = {
    "tasks": ["tasks.csv", "tasks.pdf"],
    "figures": ["cdf.pdf", "cameras.settings.json", "cameras.pdf"],
    "powers": ["beams.txt", "run.pdf", "readings.csv"],
    "estimates": [],
}


def test_no_tutorial_is_left_out():
    in_tests_of_vision = {"frames"}
    pages = {page.stem for page in (ROOT / "docs/tutorials").iterdir()}
    assert pages == set(MADE) | in_tests_of_vision


@pytest.mark.timeout(900)  # the figures take four minutes
@pytest.mark.xdist_group("the default ports")
@pytest.mark.parametrize("name", MADE)
def test_a_tutorial_runs_as_it_is_printed(name, tmp_path):
    folder = follow(name, tmp_path)
    assert all((folder / file).stat().st_size for file in MADE[name])
