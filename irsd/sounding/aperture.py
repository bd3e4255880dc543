"""The groups of a surface on one grid of rows and columns, and waves across it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from irsd.model.codebook import Codebook, state_table
from irsd.model.layout import positions_m, tile
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.plan import Plan

MAX_CELLS_A_GROUP = 4  # a limit on memory: panels further apart are taken side by side
PEAK_OVERSAMPLING = 4  # a peak is then missed by under 0.25 dB in each direction


class Beam(NamedTuple):
    """One device at one output: a reading is about `direct + centred(states) @ cascade`.

    `steering` [3] are the parameters of the cascade's strongest wave.
    """

    direct: complex
    cascade: Complexes
    steering: Floats


class Aperture:
    """`basis` [3, G] holds the phase that each steering parameter gives to each group.

    The parameters are a slope down, a slope across, and a curvature, in radians and cells.
    `axes` [3, R + C] is the same by row and then by column, which add up to it. `per_rad` is each
    parameter's amount for 1 rad RMS, and `scales` its amount for 1 rad an element.
    """

    def __init__(self, plan: Plan, codebook: Codebook) -> None:
        self.size, self.codebook = len(plan.leaders), codebook.select(plan.leaders)
        sizes = [panel.rows * panel.cols for panel in plan.panels]
        self.panel = np.repeat(np.arange(len(sizes)), sizes)[plan.leaders]
        self.row, self.col = _cells(plan)
        self.shape = (int(self.row.max()) + 1, int(self.col.max()) + 1)
        pitch = np.multiply(plan.panels[0].pitch_m or (1.0, 1.0), plan.group)
        self.aspect = float(pitch[0] / pitch[1]) ** 2
        down, across = self.row - (self.shape[0] - 1) / 2, self.col - (self.shape[1] - 1) / 2
        radii = self.aspect * down**2 + across**2
        self.basis: Floats = np.array([down, across, radii - radii.mean()])
        self.basis_rms: Floats = np.maximum(self.basis.std(axis=1), 1e-9)
        self.per_rad: Floats = np.where(self.basis_rms > 1e-6, 1 / self.basis_rms, 0)
        self.scales: Floats = np.array([*plan.group, plan.group[1] ** 2]) * (self.per_rad > 0)
        rows, cols = (np.arange(n) - (n - 1) / 2 for n in self.shape)
        self.axes: Floats = np.block(
            [[rows, 0 * cols], [0 * rows, cols], [self.aspect * rows**2, cols**2 - radii.mean()]]
        )

        table = state_table(self.codebook)
        self.reflections = np.broadcast_to(table, (self.size, table.shape[1]))
        exists = np.arange(table.shape[1]) < self.codebook.state_counts(self.size)[:, None]
        self._mean: Complexes = np.mean(self.reflections, axis=1, where=exists)
        centred = self.reflections - self._mean[:, None]
        self._norm = float(np.sqrt(self.size * np.mean(np.abs(centred) ** 2, where=exists))) or 1.0
        self._centred = centred / self._norm
        self._firsts = np.arange(self.size) * table.shape[1]

    def centred(self, states: Ints) -> Complexes:
        """Return the reflection [..., G] less its mean over states. A random one has norm 1."""
        return np.asarray(self._centred.take(self._firsts + states))

    def unlike(self, states: Ints) -> Floats:
        """Return the share [2, ..., G] of neighbours in another state, down and across.

        It is less its mean under random 1-bit patterns, and scaled as `centred` is.
        """
        cells = self.laid_out(states + 1)
        shares = np.zeros((2, *cells.shape), np.float32)
        for share, grid in (
            (shares[0].swapaxes(-1, -2), cells.swapaxes(-1, -2)),
            (shares[1], cells),
        ):
            first, second = grid[..., :-1], grid[..., 1:]
            steps = ((first != second) - 0.5) * (first * second > 0) / 2
            share[..., :-1] += steps
            share[..., 1:] += steps
        return np.asarray(shares[..., self.row, self.col] / np.float32(self.size**0.5))

    def to_reflections(self, direct: Complexes, cascade: Complexes) -> tuple[Complexes, Complexes]:
        """Restate a direct path [D] and cascade [G, D] of centred reflections for plain ones."""
        return direct - self._mean @ cascade / self._norm, cascade / self._norm

    def to_centred(self, direct: Complexes, cascade: Complexes) -> tuple[Complexes, Complexes]:
        return direct + self._mean @ cascade, cascade * self._norm

    def quantize(self, target: Complexes) -> Ints:
        """Return the states [..., G] that turn a cascade [..., G] furthest toward phase 0."""
        states: Ints = (self._centred * target[..., None]).real.argmax(axis=-1)
        return states

    def best_target(self, direct: complex, cascade: Complexes, phases: int) -> Complexes:
        """Return the cascade at the common phase that quantizes best, since few states ripple."""
        turns = np.exp(1j * (2 * np.pi * np.arange(phases) / phases - np.angle(direct)))
        outputs = self.centred(self.quantize(turns[:, None] * cascade)) @ cascade
        return np.asarray(turns[np.abs(direct + outputs).argmax()] * cascade)

    def random_states(self, generator: np.random.Generator) -> Ints:
        return np.asarray(generator.integers(self.codebook.state_counts(self.size)))

    def wave(self, steering: Floats) -> Complexes:
        """Return the waves [..., G] of steering parameters [..., 3]."""
        return np.asarray(np.exp(1j * (steering @ self.basis)))

    def strongest_wave(self, cascade: Complexes, curvatures: Floats | list[float]) -> Floats:
        """Return the steering parameters that match a cascade best, curved so or mirrored."""
        curvatures = np.outer([1, -1], curvatures).ravel()
        slopes, curved = self.slope_grid(PEAK_OVERSAMPLING), np.outer(curvatures, [0, 0, 1])
        sizes = np.abs(self.spectrum(cascade.conj() * self.wave(curved), slopes))
        index, *cell = np.unravel_index(sizes.argmax(), (len(curvatures), *slopes))
        return np.array([*(2 * np.pi * np.array(cell) / slopes), curvatures[index]])

    def slope_grid(self, oversampling: float) -> tuple[int, int]:
        """Return how many slopes, down and across, sample the waves that finely."""
        down, across = (
            scipy.fft.next_fast_len(round(oversampling * n)) if n > 1 else 1 for n in self.shape
        )
        return down, across

    def spectrum(self, values: Complexes, slopes: tuple[int, int]) -> Complexes:
        """Return the sums of values [..., G] against each plane wave, whose phase is 0 top left."""
        sums = scipy.fft.ifft2(self.laid_out(values.astype(np.complex64)), slopes, norm="forward")
        return np.asarray(sums.reshape(*values.shape[:-1], -1))

    def superpose(self, gains: Complexes, slopes: tuple[int, int]) -> Complexes:
        """Return the sum [..., G] of the plane waves of `spectrum`, with these gains."""
        waves = scipy.fft.ifft2(gains.reshape(*gains.shape[:-1], *slopes), norm="forward")
        return np.asarray(waves[..., self.row, self.col])

    def laid_out(self, values: NDArray[Any]) -> NDArray[Any]:
        cells = np.zeros((*values.shape[:-1], *self.shape), values.dtype)
        cells[..., self.row, self.col] = values
        return cells


def _cells(plan: Plan) -> tuple[Ints, Ints]:
    """Return each group's row and column: by the panels' places if those fit a grid."""
    pitches = {panel.pitch_m for panel in plan.panels}
    if len(pitches) == 1 and (pitch := pitches.pop()) is not None:
        x, y, _ = positions_m(plan.panels)[plan.leaders].T
        steps = np.array([(y.max() - y) / pitch[0], (x - x.min()) / pitch[1]])
        # A panel half a pitch off the grid rounds the same way throughout.
        row, col = np.floor(steps + 0.501).astype(int) // np.reshape(plan.group, (2, 1))
        compact = (row.max() + 1) * (col.max() + 1) <= MAX_CELLS_A_GROUP * len(row)
        if compact and len(set(zip(row, col, strict=True))) == len(row):
            return row, col
    _, row, col = tile(plan.panels, plan.group)
    return row[plan.leaders], col[plan.leaders]
