"""How alike stored patterns are: the share of one's beam that another delivers.

A pattern's *place* is its index. Shapes: P patterns, N elements, H hypotheses.
"""

from functools import cached_property, lru_cache

import numpy as np
import scipy.fft

from irsd.model.codebook import MAX_BITS, Codebook, state_table
from irsd.model.layout import Placement
from irsd.model.stored import StoredPatterns
from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture
from irsd.sounding.plan import stored_plan

# Limits on time and memory.
MOST_HYPOTHESES = 1024  # beams that a device may stand in
MOST_PRODUCTS = 2**32  # multiplications for their table
MOST_BINS = 2**25  # in the spectra of all patterns
CHUNK = 256  # patterns whose spectra are made at a time

# These four are tuned.
NEAREST = 64  # patterns among which neighbours are sought
MOST_NEIGHBOURS = 8  # that a pattern has, besides its twins
NEAR_SHARE = 0.65  # of a usual neighbour's overlap, that every neighbour has
TWIN = 0.97  # the overlap above which two patterns make the same beam

FINE_BEAMS = 6  # within 3 dB of the best, in a codebook that is fine
NAMED_NEIGHBOURS = (1, -1, 2, -2)  # places apart, where only names are known


class Likeness:
    """Compares stored patterns by their reflections x [N], less the mean state and at norm 1."""

    def __init__(
        self, stored: StoredPatterns, codebook: Codebook, panels: tuple[Placement, ...]
    ) -> None:
        self.stored = stored
        self._aperture = Aperture(stored_plan("power", None, panels, stored), codebook)
        used_states = np.flatnonzero(
            [(stored.states == state).any() for state in range(2**MAX_BITS)]
        )
        self._is_binary = len(used_states) == 2

        reflections = stored.reflections(codebook)
        mean = state_table(codebook)[:, used_states].mean(axis=1)
        if not np.iscomplexobj(reflections):
            mean = mean.real
        self._unit = reflections - mean.astype(reflections.dtype)  # x, [P, N]
        self._unit /= np.linalg.norm(self._unit, axis=1, keepdims=True) + 1e-30

    def kernel(self, places: Ints) -> Floats:
        """Return |xᵢᴴ·xⱼ|² [P, T]: how the powers of two patterns correlate in a rich channel."""
        return np.asarray(np.abs(self._unit @ self._unit[places].conj().T) ** 2)

    @cached_property
    def rises(self) -> Floats:
        """Each pattern's power over the best one's [P, H], for a device in one of the beams."""
        distinct = self.stored.distinct
        count = min(len(distinct), MOST_HYPOTHESES, MOST_PRODUCTS // self._unit.size)
        chosen = np.random.default_rng(0).permutation(distinct)[:count]
        beams = self._unit[chosen]
        waves = self._without_mirror_images(beams) if self._is_binary else beams
        powers = np.abs(self._unit @ waves.conj().T) ** 2
        rises: Floats = powers / (powers.max(axis=0) + 1e-30)
        is_coarse = np.median((rises > 0.5).sum(axis=0)) < FINE_BEAMS
        if is_coarse:  # a device is then mostly between the beams
            rises = np.maximum(rises, (self._radiated @ self._radiated[chosen].T) ** 2)
        return rises

    def _without_mirror_images(self, beams: Complexes) -> Complexes:
        """Return the waves that two-state beams [H, N] stand for.

        Such a beam has two mirrored lobes. As in an analytic signal, only the half of the
        spectrum around the peak is kept.
        """
        aperture = self._aperture
        spectra = scipy.fft.fft2(aperture.laid_out(beams.astype(np.complex64)))
        slopes = np.sin(2 * np.pi * np.indices(aperture.shape).reshape(2, -1).T / aperture.shape)
        peaks = np.abs(spectra).reshape(len(beams), -1).argmax(axis=1)
        sides = np.sign((slopes[peaks] @ slopes.T).round(6)).astype(np.float32)
        waves = scipy.fft.ifft2(spectra * (1 + sides.reshape(spectra.shape)))
        return np.asarray(waves[:, aperture.row, aperture.col])

    @cached_property
    def _radiated(self) -> Floats:
        """Each pattern's power in each direction, at norm 1. Even orthogonal beams overlap so."""
        slopes = self._aperture.slope_grid(2 if 4 * self._unit.size <= MOST_BINS else 1)
        chunks = (self._unit[first : first + CHUNK] for first in range(0, len(self._unit), CHUNK))
        powers = np.concatenate(
            [np.abs(self._aperture.spectrum(chunk, slopes)) ** 2 for chunk in chunks]
        )
        return np.asarray(powers / (np.linalg.norm(powers, axis=1, keepdims=True) + 1e-30))

    def prepared(self) -> "Likeness":
        """Compute the cached tables, which takes up to a second, and return itself."""
        if self.stored.has_states:
            _ = self.rises, self._radiated
        return self

    def overlap(self, places: Ints | slice | list[int], place: int) -> Floats:
        """Return how some patterns' radiated powers correlate with one's, from 0 to 1."""
        return np.asarray(self._radiated[places] @ self._radiated[place])

    def neighbours(self, place: int) -> list[int]:
        """Return the nearest pattern in each direction, and then up to two twins.

        A twin is such as the same beam at another phase, or its mirror image.
        """
        if not self.stored.has_states:
            nearby = [place + offset for offset in NAMED_NEIGHBOURS]
            return [other for other in nearby if 0 <= other < len(self.stored)]
        others = self.stored.distinct[self.stored.distinct != place]
        nearest_first = np.argsort(-self.overlap(slice(None), place)[others], kind="stable")
        others = others[nearest_first[:NEAREST]]
        overlaps = self.overlap(others, place)
        usual = np.median(overlaps[:MOST_NEIGHBOURS]) if len(others) else 0.0

        twins = np.flatnonzero(overlaps > min(TWIN, usual / NEAR_SHARE))
        near_count = int((overlaps > NEAR_SHARE * usual).sum())
        found: list[int] = []
        for rank in range(len(twins), near_count):
            # One that is nearer to a neighbour than to this pattern lies behind that neighbour.
            if (self.overlap(others[found], others[rank]) < overlaps[rank]).all():
                found.append(rank)
        places: list[int] = others[[*found[:MOST_NEIGHBOURS], *twins[:2]]].tolist()
        return places


@lru_cache(maxsize=1)
def likeness_of(
    stored: StoredPatterns, codebook: Codebook, panels: tuple[Placement, ...]
) -> Likeness:
    """Return the prepared likeness of these patterns. Rounds and the tracker share one."""
    return Likeness(stored, codebook, panels).prepared()
