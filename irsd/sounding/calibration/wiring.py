"""Finds in which order a panel's elements are wired, from their fitted cascade.

Under the right wiring, the cascade laid out on the panel is a smooth wave: the one from the
transmitter by way of the panel to the receiver. Under a wrong one, it is scrambled.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from irsd.model.layout import LIGHT_M_PER_S, Bearing, Placement, WireLayout, positions_m, wave
from irsd.model.values import Complexes, Floats, Ints

TILE_COUNTS = (1, 2, 3, 4, 5, 8)  # that are tried along each side
SMALLEST_TILE = 4  # elements along a side
LEAST_SHARE = 0.12  # of the cascade's power, that a wave must hold; tuned
OVER_CHANCE = 2.0  # and so many times what chance gives; tuned
MARGIN = 1.15  # the best wiring must score so many times the next; tuned
SINE_ERROR = 0.07  # how far the sum of the sines of the antennas' angles may be off; tuned
CURVATURE_ERROR = 0.5  # and the sum of 1 / distance, as a share of it; tuned
MOST_BEND_RAD = 6.0  # with no distances: the phase at a corner, up to which a wave may be curved
BENDS = 13  # curvatures that are tried, and errors of each angle
OVERSAMPLING = 6  # with no angles: the slopes tried for every two elements along a side

_ERRORS = np.linspace(-2, 2, BENDS)  # in standard deviations
_ERROR_LIKELIHOODS = np.exp(-(_ERRORS**2) / 2)


@dataclass(frozen=True)
class Candidate:
    """A possible wiring of a panel, and how well it lays the cascade out as a wave."""

    shape: tuple[int, int]
    layout: WireLayout
    share: float = 0.0  # of the cascade's power, in its best wave
    score: float = 0.0  # the same, lowered if that wave is not the expected one

    @property
    def order(self) -> Ints:
        """For each place on the wire, the element's row-major index."""
        return self.layout.wire_order(*self.shape)

    def laid_out(self, by_wire: Complexes) -> Complexes:
        """Return values [N] in the wire's order as a grid [rows, columns]."""
        return by_wire[np.argsort(self.order)].reshape(self.shape)


@dataclass(frozen=True)
class Scene:
    """Where the two antennas stand, and at which frequency they send."""

    ends: Sequence[Bearing]
    carrier_hz: float
    is_conjugable: bool  # under two states, powers fit a cascade's conjugate too


def best_wirings(by_wire: Complexes, panel: Placement, scene: Scene | None) -> list[Candidate]:
    """Return the wirings that explain a cascade [N] about equally well, the best first.

    The list is empty if none gives a wave. The panel needs its centre, and with a scene its pitch.
    """
    scored = [_scored(candidate, by_wire, panel, scene) for candidate in _candidates(panel)]
    scored.sort(key=lambda candidate: -candidate.score)
    best = scored[0]
    share_by_chance = np.log(len(by_wire) * len(scored)) / len(by_wire)
    if best.share < max(LEAST_SHARE, min(OVER_CHANCE * share_by_chance, 0.7)):
        return []
    return [candidate for candidate in scored if MARGIN * candidate.score > best.score]


def _candidates(panel: Placement) -> Iterator[Candidate]:
    """Yield each wiring once, by its simplest description. Rows and columns may be swapped."""
    seen: set[tuple[int, bytes]] = set()
    for shape in dict.fromkeys([(panel.rows, panel.cols), (panel.cols, panel.rows)]):
        for layout in _layouts(*shape):
            candidate = Candidate(shape, layout)
            key = (shape[0], candidate.order.tobytes())
            if key not in seen:
                seen.add(key)
                yield candidate


def _layouts(rows: int, cols: int) -> Iterator[WireLayout]:
    """Yield every layout of a panel of this shape, the simplest first."""
    orders = ("row-major", "column-major")
    mirrors = ("none", "horizontal", "vertical", "both")
    for tiles in itertools.product(_tile_counts(rows), _tile_counts(cols)):
        choices = itertools.product((False, True), orders, orders, mirrors)
        for serpentine, tile_order, order, mirror in choices:
            yield WireLayout(order, mirror, serpentine, tiles, tile_order)


def _tile_counts(side: int) -> list[int]:
    """Return the numbers of equal tiles that a side of so many elements may have."""
    return [
        count
        for count in TILE_COUNTS
        if count == 1 or (side % count == 0 and side >= SMALLEST_TILE * count)
    ]


def _scored(
    candidate: Candidate, by_wire: Complexes, panel: Placement, scene: Scene | None
) -> Candidate:
    """Return the candidate with its share and its score."""
    # At this scale, a perfect wave has a correlation of 1 with its phases.
    grid = candidate.laid_out(by_wire / (np.linalg.norm(by_wire) + 1e-300) / len(by_wire) ** 0.5)
    rows, cols = candidate.shape
    positions = positions_m([panel._replace(rows=rows, cols=cols)])
    squared_radii = np.sum((positions - positions.mean(axis=0)) ** 2, axis=1).reshape(rows, cols)
    if scene is None:
        share = _share_of_any_wave(grid, squared_radii)
        score = share
    else:
        share, score = _match_expected_wave(grid, positions, squared_radii, scene)
    return replace(candidate, share=share, score=score)


def _share_of_any_wave(grid: Complexes, squared_radii: Floats) -> float:
    """Return the share of the power in the best wave of any direction and curvature."""
    corner_phases = np.linspace(-MOST_BEND_RAD, MOST_BEND_RAD, BENDS)[:, None, None]
    bends = corner_phases / (squared_radii.max() or 1)
    bent = (grid * np.exp(1j * bends * squared_radii)).astype(np.complex64)
    slope_counts = [OVERSAMPLING * side // 2 for side in grid.shape]
    return float(np.abs(scipy.fft.fft2(bent, slope_counts)).max() ** 2)


def _match_expected_wave(
    grid: Complexes, positions: Floats, squared_radii: Floats, scene: Scene
) -> tuple[float, float]:
    """Return the share and the score of the best wave near the one that the scene implies.

    The score is the share times the likelihood of that wave's errors in angles and distances.
    """
    wavenumber = 2 * np.pi * scene.carrier_hz / LIGHT_M_PER_S
    expected = np.prod([wave(positions, end, scene.carrier_hz) for end in scene.ends], axis=0)
    curvatures, curvature_likelihoods = _curvature_errors(
        scene, wavenumber * squared_radii.max() / 2
    )
    curved_phases = wavenumber * curvatures[:, None, None] * squared_radii / 2
    grids = [grid, grid.conj()] if scene.is_conjugable else [grid]
    # What is left once the expected wave is taken out: [grids, curvatures, rows, columns].
    residuals = np.array(grids)[:, None] * np.exp(
        1j * (curved_phases - np.angle(expected).reshape(grid.shape))
    )

    cols = grid.shape[1]
    tilts_down = np.exp(1j * wavenumber * SINE_ERROR * np.outer(_ERRORS, positions[::cols, 1]))
    tilts_across = np.exp(1j * wavenumber * SINE_ERROR * np.outer(_ERRORS, positions[:cols, 0]))
    shares = np.abs(tilts_down @ residuals @ tilts_across.T) ** 2
    tilt_likelihoods = np.outer(_ERROR_LIKELIHOODS, _ERROR_LIKELIHOODS)
    scores = shares * curvature_likelihoods[:, None, None] * tilt_likelihoods
    return float(shares.flat[scores.argmax()]), float(scores.max())


def _curvature_errors(scene: Scene, corner_rad_m: float) -> tuple[Floats, Floats]:
    """Return what may be missing from the sum of 1 / distance, and how likely each is.

    `corner_rad_m` is the phase at a corner for a sum of 1 / m. An antenna with no distance may be
    anywhere in front, which still fixes the sign.
    """
    if all(np.isfinite(end.distance_m) for end in scene.ends):
        curvature = sum(1 / end.distance_m for end in scene.ends)
        return curvature * CURVATURE_ERROR * _ERRORS, _ERROR_LIKELIHOODS
    return np.linspace(0, MOST_BEND_RAD / (corner_rad_m or 1), BENDS), np.ones(BENDS)
