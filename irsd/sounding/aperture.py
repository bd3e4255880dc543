"""The surface as an antenna array: its G groups on a grid of R rows and C columns.

A *wave* across it has three steering parameters u: a slope down, a slope across, and a curvature.
With a group's row i and column j counted from the middle, and a the ratio of the pitches,

    wave(u) = exp j(u₁·i + u₂·j + u₃·(a²·i² + j² − their mean))

A *centred* reflection is a group's reflection less its mean over the states, scaled so that a
random pattern has norm 1. Whatever no pattern changes then belongs to the direct path.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from irsd.model.codebook import Codebook, state_table
from irsd.model.layout import positions_m, tile
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.plan import Plan

# A limit on the grid's memory. Panels that are further apart are taken as side by side.
MAX_CELLS_PER_GROUP = 4
# Slopes for each row and column in the search for a peak, which is then missed by under 0.25 dB
# in each direction.
PEAK_OVERSAMPLING = 4


class Beam(NamedTuple):
    """One device's channel at one output: a reading is `direct + centred(states) @ cascade`."""

    direct: complex
    cascade: Complexes  # [G]
    steering: Floats  # [3] the parameters of the cascade's strongest wave


class Aperture:
    """The geometry and the reflections of a plan's groups.

    Attributes:
        size: G.
        shape: (R, C).
        panel, row, col: [G] where each group is.
        aspect: a², the square of the pitch down over the pitch across.
        basis: [3, G] the phase that one unit of each steering parameter gives to each group.
        axes: [3, R + C] the same by row and then by column. A group's phase is the sum of the two.
        basis_rms: [3] the RMS of that phase over the surface.
        per_rad: [3] each parameter's amount for 1 rad RMS, or 0 if it does nothing on this surface.
        scales: [3] each parameter's amount for 1 rad an element, or 0 likewise.
        reflections: [G, states] each group's reflection in each state.
    """

    def __init__(self, plan: Plan, codebook: Codebook) -> None:
        self.size = len(plan.leaders)
        self.codebook = codebook.select(plan.leaders)
        panel_sizes = [panel.rows * panel.cols for panel in plan.panels]
        self.panel = np.repeat(np.arange(len(panel_sizes)), panel_sizes)[plan.leaders]
        self.row, self.col = _grid_cells(plan)
        self.shape = (int(self.row.max()) + 1, int(self.col.max()) + 1)
        self._set_up_waves(plan)
        self._set_up_reflections()

    def _set_up_waves(self, plan: Plan) -> None:
        pitch_down, pitch_across = np.multiply(plan.panels[0].pitch_m or (1.0, 1.0), plan.group)
        self.aspect = float(pitch_down / pitch_across) ** 2
        row_count, col_count = self.shape
        rows = np.arange(row_count) - (row_count - 1) / 2
        cols = np.arange(col_count) - (col_count - 1) / 2

        down = rows[self.row]
        across = cols[self.col]
        squared_radii = self.aspect * down**2 + across**2
        mean_square = squared_radii.mean()
        self.basis: Floats = np.array([down, across, squared_radii - mean_square])
        self.axes: Floats = np.block(
            [
                [rows, 0 * cols],
                [0 * rows, cols],
                [self.aspect * rows**2, cols**2 - mean_square],
            ]
        )

        self.basis_rms: Floats = np.maximum(self.basis.std(axis=1), 1e-9)
        has_effect = self.basis_rms > 1e-6  # a single row has no slope down, for one
        self.per_rad: Floats = np.where(has_effect, 1 / self.basis_rms, 0)
        group_rows, group_cols = plan.group
        self.scales: Floats = np.where(has_effect, [group_rows, group_cols, group_cols**2], 0)

    def _set_up_reflections(self) -> None:
        table = state_table(self.codebook)
        most_states = table.shape[1]
        self.reflections = np.broadcast_to(table, (self.size, most_states))
        exists = np.arange(most_states) < self.codebook.state_counts(self.size)[:, None]
        self._mean: Complexes = np.mean(self.reflections, axis=1, where=exists)
        centred = self.reflections - self._mean[:, None]
        mean_power = np.mean(np.abs(centred) ** 2, where=exists)
        self._norm = float(np.sqrt(self.size * mean_power)) or 1.0
        self._centred = centred / self._norm
        self._offsets = np.arange(self.size) * most_states  # of each group in the flattened table

    def centred(self, states: Ints) -> Complexes:
        """Return the centred reflections [..., G] of the groups' states [..., G]."""
        return np.asarray(self._centred.take(self._offsets + states))

    def unlike(self, states: Ints) -> Floats:
        """Return the share [2, ..., G] of a group's neighbours in another state, down and across.

        It is less its mean under random 1-bit patterns, and scaled as `centred` is. The coupling
        between elements is modelled on it.
        """
        cells = self.laid_out(states + 1)  # 0 is a cell with no group
        shares = np.zeros((2, *cells.shape), np.float32)
        _add_unlike_neighbours(shares[0].swapaxes(-1, -2), cells.swapaxes(-1, -2))
        _add_unlike_neighbours(shares[1], cells)
        return np.asarray(shares[..., self.row, self.col] / np.float32(self.size**0.5))

    def to_reflections(self, direct: Complexes, cascade: Complexes) -> tuple[Complexes, Complexes]:
        """Restate a direct path [D] and cascade [G, D] of centred reflections for plain ones."""
        return direct - self._mean @ cascade / self._norm, cascade / self._norm

    def to_centred(self, direct: Complexes, cascade: Complexes) -> tuple[Complexes, Complexes]:
        """Restate a direct path [D] and cascade [G, D] of plain reflections for centred ones."""
        return direct + self._mean @ cascade, cascade * self._norm

    def quantize(self, target: Complexes) -> Ints:
        """Return the states [..., G] that turn a cascade [..., G] furthest toward phase 0."""
        states: Ints = (self._centred * target[..., None]).real.argmax(axis=-1)
        return states

    def best_target(self, direct: complex, cascade: Complexes, phases: int) -> Complexes:
        """Return the cascade [G], turned by the one of so many common phases that reads highest.

        With few states, the gain after quantizing ripples with that phase.
        """
        turns = np.exp(1j * (2 * np.pi * np.arange(phases) / phases - np.angle(direct)))
        reflected = self.centred(self.quantize(turns[:, None] * cascade)) @ cascade
        best_turn = turns[np.abs(direct + reflected).argmax()]
        return np.asarray(best_turn * cascade)

    def random_states(self, generator: np.random.Generator) -> Ints:
        """Return a uniformly random state [G] for each group."""
        return np.asarray(generator.integers(self.codebook.state_counts(self.size)))

    def wave(self, steering: Floats) -> Complexes:
        """Return the waves [..., G] of steering parameters [..., 3]."""
        return np.asarray(np.exp(1j * (steering @ self.basis)))

    def rms_rad(self, steering: Floats) -> float:
        """Return the RMS phase over the surface of a change [3] of the steering parameters."""
        return math.hypot(*(steering * self.basis_rms))

    def strongest_wave(self, cascade: Complexes, curvatures: Floats | list[float]) -> Floats:
        """Return the steering parameters [3] of the wave that matches a cascade [G] best.

        It tries each of the curvatures with both signs.
        """
        signed = np.outer([1, -1], curvatures).ravel()
        curved_waves = self.wave(np.outer(signed, [0, 0, 1]))
        slopes = self.slope_grid(PEAK_OVERSAMPLING)
        matches = np.abs(self.spectrum(cascade.conj() * curved_waves, slopes))
        index, *slope_bins = np.unravel_index(matches.argmax(), (len(signed), *slopes))
        slope_down, slope_across = 2 * np.pi * np.array(slope_bins) / slopes
        return np.array([slope_down, slope_across, signed[index]])

    def slope_grid(self, oversampling: float) -> tuple[int, int]:
        """Return how many slopes, down and across, sample the plane waves that finely."""
        rows, cols = self.shape
        return _fft_length(rows, oversampling), _fft_length(cols, oversampling)

    def spectrum(self, values: Complexes, slopes: tuple[int, int]) -> Complexes:
        """Return Σ values · wave for values [..., G] and each plane wave of a `slope_grid`.

        The last axis of the result is the flattened grid. Each wave has phase 0 at the top left.
        """
        sums = scipy.fft.ifft2(self.laid_out(values.astype(np.complex64)), slopes, norm="forward")
        return np.asarray(sums.reshape(*values.shape[:-1], -1))

    def superpose(self, gains: Complexes, slopes: tuple[int, int]) -> Complexes:
        """Return the sum [..., G] of the plane waves of `spectrum`, with these gains."""
        waves = scipy.fft.ifft2(gains.reshape(*gains.shape[:-1], *slopes), norm="forward")
        return np.asarray(waves[..., self.row, self.col])

    def laid_out(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values [..., G] on the grid [..., R, C], with 0 where there is no group."""
        cells = np.zeros((*values.shape[:-1], *self.shape), values.dtype)
        cells[..., self.row, self.col] = values
        return cells


def _fft_length(cells: int, oversampling: float) -> int:
    if cells == 1:
        return 1
    return scipy.fft.next_fast_len(round(oversampling * cells))


def _add_unlike_neighbours(shares: NDArray[Any], cells: Ints) -> None:
    """Along the last axis, add 1/4 for each neighbour that differs, and −1/4 for each other."""
    left = cells[..., :-1]
    right = cells[..., 1:]
    both_exist = left * right > 0
    steps = ((left != right) - 0.5) * both_exist / 2
    shares[..., :-1] += steps
    shares[..., 1:] += steps


def _grid_cells(plan: Plan) -> tuple[Ints, Ints]:
    """Return each group's row and column [G]: by the panels' places, or else side by side."""
    cells = _cells_by_position(plan)
    if cells is not None:
        return cells
    _, row, col = tile(plan.panels, plan.group)
    return row[plan.leaders], col[plan.leaders]


def _cells_by_position(plan: Plan) -> tuple[Ints, Ints] | None:
    """Return None unless the panels share a known pitch, and tile a compact grid."""
    pitch_m = plan.panels[0].pitch_m
    if pitch_m is None or any(panel.pitch_m != pitch_m for panel in plan.panels):
        return None
    x, y, _ = positions_m(plan.panels)[plan.leaders].T
    in_pitches = np.array([(y.max() - y) / pitch_m[0], (x - x.min()) / pitch_m[1]])
    # A panel half a pitch off the grid rounds the same way throughout.
    row, col = np.floor(in_pitches + 0.501).astype(int) // np.reshape(plan.group, (2, 1))
    if (row.max() + 1) * (col.max() + 1) > MAX_CELLS_PER_GROUP * len(row):
        return None
    if len(set(zip(row, col, strict=True))) < len(row):
        return None
    return row, col
