"""Grids become states, or are refused."""

import numpy as np
import pytest

from irsd.errors import BadInput
from irsd.model.pattern import as_states

STATES = np.arange(18)
TWO_ALIKE = [(3, 3), (3, 3)]
GRIDS = STATES.reshape(2, 3, 3)
UNLIKE_GRIDS = [STATES[:6].reshape(3, 2), STATES[6:].reshape(3, 4)]


def states_of(pattern, shapes):
    return as_states(pattern, None, shapes.copy).tolist()


@pytest.mark.parametrize(
    ("pattern", "shapes"),
    [
        pytest.param(STATES[:, None], TWO_ALIKE, id="a column"),
        pytest.param(STATES.reshape(1, 3, 6), [(3, 6)], id="a list of one grid"),
        pytest.param(GRIDS, TWO_ALIKE, id="a grid for each panel"),
        pytest.param(STATES.reshape(2, 9), TWO_ALIKE, id="a row for each panel"),
        pytest.param(np.vstack(GRIDS), TWO_ALIKE, id="one under another"),
        pytest.param(np.hstack(GRIDS), TWO_ALIKE, id="side by side"),
        pytest.param(UNLIKE_GRIDS, [(3, 2), (3, 4)], id="unlike grids"),
        pytest.param(np.hstack(UNLIKE_GRIDS), [(3, 2), (3, 4)], id="unlike, side by side"),
    ],
)
def test_each_layout_gives_the_same_states_with_no_warning(pattern, shapes, caplog):
    assert states_of(pattern, shapes) == STATES.tolist()
    assert not caplog.text


def test_a_transposed_grid_is_refused_with_the_shape_that_is_expected():
    with pytest.raises(BadInput, match=r"is 6 × 3, .* Give a grid of 3 × 6, or a flat list of 18"):
        states_of(STATES.reshape(6, 3), [(3, 6)])


@pytest.mark.parametrize("shape", [(9, 2), (3, 3, 2), (1, 9, 2)])
def test_another_shape_of_the_right_size_is_refused(shape):
    with pytest.raises(BadInput, match="the panels are 3 × 3, 3 × 3"):
        states_of(STATES.reshape(shape), TWO_ALIKE)


def test_one_panels_transposed_grid_is_refused():
    with pytest.raises(BadInput, match="is 4 × 3, and the panels are 3 × 4"):
        states_of([UNLIKE_GRIDS[0], UNLIKE_GRIDS[1].T], [(3, 2), (3, 4)])


def test_a_grid_that_reads_in_two_ways_is_refused():
    with pytest.raises(BadInput, match="side by side, or have a row for each"):
        states_of(np.arange(12).reshape(2, 6), [(2, 3), (2, 3)])
