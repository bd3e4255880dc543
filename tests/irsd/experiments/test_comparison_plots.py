"""The figures of comparisons: what they draw, and the command that saves them."""

import contextlib

import numpy as np
import pytest
from matplotlib.figure import Figure

from irsd.cli.output.comparison_plots import draw_against_label, draw_cdfs
from irsd.errors import BadInput
from irsd.files.trials import TrialLog, read_trials
from irsd.wire.messages import TaskReport
from tests.support.machine import irsd_cli


@pytest.fixture
def logs(tmp_path):
    """Runs with n cameras, whose frames take n × 10 ms. Under `local`, every other is dropped."""
    paths = {count: tmp_path / f"run{count}.csv" for count in (10, 1, 2)}
    for count, path in paths.items():
        with contextlib.closing(TrialLog(path, {"cameras": str(count)})) as log:
            for cycle in range(5):
                for condition, where in (
                    ("steered", "edge"),
                    ("local", "device"),
                    ("local", "dropped"),
                ):
                    report = TaskReport("a", 0.01 * count, where=where, deadline_s=0.2)
                    log.add(cycle, condition, 0.0, report)
    return list(paths.values())


def test_a_cdf_never_gives_a_dropped_frame_a_result(logs):
    draw_cdfs(figure := Figure(), {"run": read_trials(logs[1])[0]})
    steered, local, deadline = figure.axes[0].lines
    assert (steered.get_ydata()[-1], local.get_ydata()[-1]) == pytest.approx((1, 0.5))
    assert steered.get_xdata()[1:-1] == pytest.approx(5 * [10])
    assert deadline.get_xdata()[0] == 200


@pytest.mark.parametrize(
    ("what", "steered", "local"),
    [("mean", [10, 20, 100], [105, 110, 150]), ("on_time", 3 * [100], 3 * [50])],
)
def test_runs_are_drawn_in_the_order_of_their_label(logs, what, steered, local):
    runs = {path.name: read_trials(path)[0] for path in logs}
    draw_against_label(figure := Figure(), runs, "cameras", what)
    curves = [bars.lines[0].get_xydata() for bars in figure.axes[0].containers]
    for curve, expected in zip(curves, (steered, local), strict=True):
        assert curve.astype(float) == pytest.approx(np.transpose([[1, 2, 10], expected]))


@pytest.mark.parametrize("flags", [["--cdf"], ["--x", "cameras", "--y", "median"]])
def test_a_figure_is_one_column_wide(logs, flags, tmp_path):
    irsd_cli("plot", *logs, *flags, "--out", tmp_path / "c.svg")
    assert 'width="252pt"' in (tmp_path / "c.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "give either --cdf, or --x"),
        (["--x", "rooms"], "has no label 'rooms', only cameras"),
        (["--x", "cameras", "--y", "energy"], "no task of these logs has that figure"),
        (["--x", "cameras", "--y", "speed"], "is not one of mean"),
    ],
)
def test_what_cannot_be_drawn_is_refused(logs, flags, cause):
    assert cause in irsd_cli("plot", *logs, *flags, status=2).stderr


def test_runs_with_different_baselines_are_not_pooled(logs):
    trials = read_trials(logs[1])[0]
    others = [
        trial._replace(condition=trial.condition.replace("local", "edge")) for trial in trials
    ]
    with pytest.raises(BadInput, match="cameras=1 have different baselines"):
        draw_against_label(Figure(), {"a": trials, "b": others}, "cameras", "mean")
