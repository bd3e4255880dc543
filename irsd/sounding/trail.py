"""One device under tracking: followed, or lost and searched for."""

from collections import deque

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.follower import Follower
from irsd.sounding.grid import Grid
from irsd.sounding.outputs import align
from irsd.sounding.search import Search

LOST_DB, LOST_READINGS = 6.0, 4
SAGGED_DB = 8.0  # under the level of late
LEVEL_FALL_DB_PER_S = 3.0
SEARCH_MEMORY = 0.96
GLANCE_EVERY, SEARCH_ANEW = 6, 60  # readings
FOUND_DB = 5.0


class Trail:
    """It follows one mix of a reading's outputs, and takes the others to go along."""

    def __init__(self, grid: Grid, generator: np.random.Generator) -> None:
        self.search: Search | None = Search(grid, SEARCH_MEMORY)  # while it is lost
        self.follower: Follower | None = None
        self._grid, self._generator = grid, generator
        self._mix: Complexes | None = None
        self._recent: deque[tuple[float, float]] = deque(maxlen=LOST_READINGS)
        self._level_db, self._time_s = -np.inf, 0.0
        self._glance: Complexes | None = None  # the beam that last served it, and the filter then
        self._kept: Follower | None = None
        self._glancing = False
        self._asked = 0
        self._strongest = 0.0

    def adopt(self, direct: Complexes, cascade: Complexes, turns: Floats | None) -> None:
        """Start from a round's direct path [F·M] and cascade [G, F·M] of reflections."""
        grid = self._grid
        self._mix = mix = np.linalg.svd(cascade, full_matrices=False)[2][0]
        own = cascade @ mix.conj()
        centred = complex(direct @ mix.conj() + grid.centre @ own)
        own = own * grid.radius * grid.size**0.5
        self.follower = Follower(grid, centred, own, _strongest(grid, own, turns), self._generator)
        self.search, self._level_db = None, 20 * np.log10(self.follower.beam)

    def linear(self, outputs: int) -> tuple[Complexes, Complexes]:
        """Return the direct path [F·M] and the cascade [G, F·M] of reflections."""
        grid = self._grid
        if self.follower is None or self._mix is None:
            return np.zeros(outputs, complex), np.zeros((grid.size, outputs), complex)
        direct, cascade = self.follower.estimate()
        cascade = cascade / (grid.radius * grid.size**0.5)
        return (direct - grid.centre @ cascade) * self._mix, np.outer(cascade, self._mix)

    def aim(self, ahead_s: float, dithered: bool) -> Complexes:
        """Return a cascade [G] for `Grid.toward`."""
        if self.search is None:
            assert self.follower is not None
            field = self.follower.aim(ahead_s, dithered)
            if not dithered and (
                not self._recent or self._recent[-1][1] > self._level_db - FOUND_DB
            ):
                self._glance, self._kept = field, self.follower.copy()
            return field
        self._asked += 1
        self._glancing = self._glance is not None and (
            not dithered or self._asked % GLANCE_EVERY == 0
        )
        return (
            self._glance
            if self._glancing and self._glance is not None
            else self.search.field(self._generator)
        )

    def update(self, states: Ints, reading: Complexes, time_s: float) -> None:
        """Take a reading [F, M]."""
        self._level_db -= LEVEL_FALL_DB_PER_S * min(max(time_s - self._time_s, 0), 0.3)
        self._time_s = time_s
        if self.search is not None:
            self._look(self.search, states, reading)
            return
        assert self.follower is not None and self._mix is not None
        aligned = (
            reading if len(reading) == 1 else align(reading[None], self._mix.reshape(reading.shape))
        )
        amplitude = float(abs(np.vdot(self._mix, aligned)))
        self._recent.append((self.follower.update(states, amplitude, time_s), _db(amplitude)))
        if len(self._recent) < LOST_READINGS:
            return
        surprises, levels = np.transpose(self._recent)
        self._level_db = max(self._level_db, float(np.median(levels)))
        if surprises.min() > LOST_DB:
            self.follower.shift_gain(float(surprises.min()))
            self._recent.clear()
            self._recent.append((0.0, levels[-1]))
        elif surprises.max() < -LOST_DB or levels.max() < self._level_db - SAGGED_DB:
            self.search, self._strongest = Search(self._grid, SEARCH_MEMORY), 0.0

    def _look(self, search: Search, states: Ints, reading: Complexes) -> None:
        amplitude = float(np.linalg.norm(reading))
        search.add(states, amplitude)
        if amplitude > self._strongest:
            self._strongest, self._heading = amplitude, reading.ravel() / amplitude
        if _db(amplitude) > self._level_db - FOUND_DB:
            if self._glancing and self._kept is not None:  # it was only blocked
                self.follower = self._kept.copy()
                self._found(amplitude)
                return
            if self._strongest and search.is_sure():
                wave = search.best()
                cascade = wave.gain * self._grid.wave(wave.turns)
                self.follower = Follower(
                    self._grid, wave.gain * wave.direct, cascade, wave.turns, self._generator, 0.7
                )
                self._mix, self._glance = self._heading, None
                self._found(amplitude)
                return
        if search.readings >= SEARCH_ANEW * max(self._grid.size / 256, 1):
            self.search = Search(self._grid, SEARCH_MEMORY)

    def _found(self, amplitude: float) -> None:
        self.search = None
        self._recent.clear()
        self._recent.append((0.0, _db(amplitude)))


def _strongest(grid: Grid, cascade: Complexes, turns: Floats | None) -> Floats:
    """Return the turns of a cascade's strongest wave, if need be from its spectrum."""
    fine, bowl = grid.fine(4), 0.0 if turns is None else abs(turns[2])
    curves = np.array([[0, 0, -bowl], [0, 0, bowl]])
    sizes = np.abs(grid.spectrum(cascade.conj() * grid.wave(curves), fine)).reshape(2, *fine)
    side, *cell = np.unravel_index(sizes.argmax(), sizes.shape)
    return np.array([*(2 * np.pi * np.array(cell) / fine), curves[side, 2]])


def _db(amplitude: float) -> float:
    return float(20 * np.log10(amplitude + 1e-30))
