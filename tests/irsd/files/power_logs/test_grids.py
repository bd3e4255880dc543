"""Logs whose patterns are grids, as the panels look from the front."""

import numpy as np
import pytest
from scipy.io import savemat

from irsd.errors import BadInput
from irsd.files.power_logs.choices import Choices
from irsd.files.power_logs.log import Reading
from irsd.files.power_logs.power_log import read_power_log

GRIDS = np.random.default_rng(0).integers(2, size=(20, 4, 6))
POWERS = -40.0 - np.arange(20)
SIDE_BY_SIDE = Reading([1, 1], [[12], [12]], grids=[[(4, 3), (4, 3)]])


def cells(parts):
    made = np.empty((1, len(parts)), object)
    for place, part in enumerate(parts):
        made[0, place] = part
    return made


def as_arrays(patterns, powers=POWERS, power_flag="results"):
    def write(folder):
        savemat(folder / "log.mat", {"patterns": {"rand": patterns}, "results": {"level": powers}})
        return folder / "log.mat", Choices(["patterns.rand"], [power_flag])

    return write


def as_text(spell, row='"{}",{}\n'):
    def write(folder):
        rows = [row.format(spell(grid), dbm) for grid, dbm in zip(GRIDS, POWERS, strict=True)]
        (folder / "log.csv").write_text("".join([row.format("pattern", "dbm"), *rows]))
        return folder / "log.csv", Choices()

    return write


FORMS = {
    "first axis": as_arrays(GRIDS),
    "last axis": as_arrays(np.moveaxis(GRIDS, 0, -1).astype(float)),
    "cells": as_arrays(cells(GRIDS)),
    "cells, with traces": as_arrays(
        cells(GRIDS), cells(POWERS[:, None].repeat(101, 1)), "results:trace"
    ),
    "Python's lists": as_text(lambda grid: grid.tolist()),
    "the same, with no quotes": as_text(lambda grid: grid.tolist(), "{};{}\n"),
    "NumPy's print": as_text(str),
    "MATLAB's mat2str": as_text(lambda grid: f"[{';'.join(str(row)[1:-1] for row in grid)}]"),
}


def states_by_power(log):
    assert sorted(log.power_dbm.ravel(), reverse=True) == pytest.approx(POWERS)
    return log.states[np.argsort(-log.power_dbm.ravel())].tolist()


@pytest.mark.parametrize("form", FORMS)
def test_a_grid_is_read_row_by_row(tmp_path, form):
    path, choices = FORMS[form](tmp_path)
    assert (
        states_by_power(read_power_log(path, Reading(), choices)) == GRIDS.reshape(20, -1).tolist()
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_grid_may_show_two_panels_side_by_side(tmp_path, form):
    path, choices = FORMS[form](tmp_path)
    by_panel = np.hstack([GRIDS[..., :3].reshape(20, -1), GRIDS[..., 3:].reshape(20, -1)])
    assert states_by_power(read_power_log(path, SIDE_BY_SIDE, choices)) == by_panel.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_a_transposed_grid_is_refused(tmp_path, form):
    path, choices = FORMS[form](tmp_path)
    with pytest.raises(BadInput, match="grids of 4 × 6, and the panels are 6 × 4"):
        read_power_log(path, Reading([1], [[24]], grids=[[(6, 4)]]), choices)


def test_flat_lists_and_grids_may_be_mixed(tmp_path):
    by_panel = np.hstack([GRIDS[..., :3].reshape(20, -1), GRIDS[..., 3:].reshape(20, -1)]).tolist()
    spelt = iter([by_panel[0], *GRIDS[1:].tolist()])
    path, choices = as_text(lambda _: next(spelt))(tmp_path)
    assert states_by_power(read_power_log(path, SIDE_BY_SIDE, choices)) == by_panel


def test_a_cube_of_grids_needs_its_axis_named(tmp_path):
    path, choices = as_arrays(GRIDS[:4, :, :4], POWERS[:4])(tmp_path)
    with pytest.raises(BadInput, match=r"(?s)rand:rows.*rand:columns"):
        read_power_log(path, Reading(), choices)
