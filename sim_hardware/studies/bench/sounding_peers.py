"""The methods that labs use with a power meter and a 1-bit board, to set beside irsd's.

Each of the `PEERS` gets a function that reads the power in dBm under a pattern, the board's rows
and columns, and a number of readings. It returns the pattern that it has found.

The methods that steer a beam describe it by four weights: of a slope down, a slope across, a
curvature, and a phase that all elements share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.stored.likeness import Likeness

Read: TypeAlias = Callable[[Ints], float]
Shape: TypeAlias = tuple[int, int]

# The places of a beam's four weights.
DOWN = 0
ACROSS = 1
CURVATURE = 2
COMMON_PHASE = 3
# The shares of coarse readings that `coarse_then_fine` is tried with. The best one counts.
COARSE_SHARES = (0.5, 0.65, 0.8, 0.9)


def _basis(shape: Shape) -> Floats:
    """Return the elements' phases [4, N] for each weight of a beam, scaled to 1 rad RMS."""
    centre = (np.reshape(shape, (2, 1)) - 1) / 2
    down, across = np.indices(shape).reshape(2, -1) - centre
    radii_squared = 0.42 * down**2 + across**2  # the board's pitches are 13 and 20 mm
    profiles = np.array([down, across, radii_squared - radii_squared.mean()])
    rms = np.maximum(profiles.std(axis=1, keepdims=True), 1e-9)
    return np.vstack([profiles / rms, np.ones_like(down)])


def _rounded(phases: Floats) -> Ints:
    """Return the 1-bit states that are nearest to the phases."""
    return (np.cos(phases) < 0).astype(np.int64)


def _beam_grid(shape: Shape, beams: int, aspect: float = 1.0) -> Floats:
    """Return the weights [at most `beams`, 4] of plane waves on an even grid of slopes.

    Half of the slopes down will do, since a 1-bit pattern also forms its beam's mirror image.
    """
    grid_rows = round((aspect * beams / 2 * shape[0] / shape[1]) ** 0.5)
    grid_rows = min(max(grid_rows, 1), shape[0])
    grid_cols = beams // grid_rows
    rms_down, rms_across = np.sqrt((np.square(shape) - 1) / 12)
    weights = []
    for row in range(grid_rows):
        for col in range(grid_cols):
            slope_down = np.pi * row / grid_rows  # in radians an element
            slope_across = 2 * np.pi * col / grid_cols - np.pi
            weights.append([rms_down * slope_down, rms_across * slope_across, 0, 0.1])
    return np.array(weights)


def by_beam_sweep(read: Read, shape: Shape, readings: int) -> Ints:
    """Try plane-wave beams on an even grid of slopes, and keep the strongest."""
    patterns = _rounded(_beam_grid(shape, readings) @ _basis(shape))
    return np.asarray(max(patterns, key=read))


@dataclass(frozen=True)
class RefinedSweep:
    """A coarse sweep, and a compass search from its best beam.

    The defaults are the best of a coordinate search on 60 rooms of their own.
    """

    coarse_share: float = 0.7  # of the readings
    aspect: float = 0.25  # of the coarse grid's rows to its columns
    curvature_rad: float = -0.4  # of every coarse beam
    step_rad: float = 1.0  # the search's first
    shrink: float = 0.6  # of the step, once no direction helps

    def __call__(self, read: Read, shape: Shape, readings: int) -> Ints:
        basis = _basis(shape)
        coarse = _beam_grid(shape, round(self.coarse_share * readings), self.aspect)
        coarse[:, CURVATURE] = self.curvature_rad
        levels_dbm = [read(_rounded(beam @ basis)) for beam in coarse]
        best = coarse[np.argmax(levels_dbm)]
        best_dbm = max(levels_dbm)

        # Go on in one direction while it helps, and then try the next.
        directions = [sign * axis for axis in np.eye(4) for sign in (1, -1)]
        direction = 0
        failures = 0
        step_rad = self.step_rad
        for _ in range(readings - len(coarse)):
            tried = best + step_rad * directions[direction]
            level_dbm = read(_rounded(tried @ basis))
            if level_dbm > best_dbm:
                best = tried
                best_dbm = level_dbm
                failures = 0
                continue
            direction = (direction + 1) % len(directions)
            failures += 1
            if failures == len(directions):
                step_rad = max(step_rad * self.shrink, 0.15)
                failures = 0
        return _rounded(best @ basis)


def by_flipping(read: Read, shape: Shape, readings: int) -> Ints:
    """Flip each element in turn, and keep the flip if the power reads higher."""
    states = np.zeros(shape[0] * shape[1], np.int64)
    best_dbm = read(states)
    for step in range(readings - 1):
        element = step % len(states)
        states[element] ^= 1
        level_dbm = read(states)
        if level_dbm > best_dbm:
            best_dbm = level_dbm
        else:
            states[element] ^= 1
    return states


def by_conditional_means(read: Read, shape: Shape, readings: int) -> Ints:
    """Give each element the state under which random probes were stronger on average."""
    probes = np.random.default_rng(0).integers(2, size=(readings, shape[0] * shape[1]))
    powers_mw = 10 ** (np.array([read(states) for states in probes]) / 10)
    states: Ints = ((powers_mw - powers_mw.mean()) @ probes > 0).astype(np.int64)
    return states


PEERS: dict[str, Callable[[Read, Shape, int], Ints]] = {
    "refined sweep": RefinedSweep(),
    "beam sweep": by_beam_sweep,
    "one at a time": by_flipping,
    "conditional means": by_conditional_means,
}


@dataclass(frozen=True)
class ConicalScan:
    """A tracker that squints its beam to either side in turn, and steers toward the stronger side.

    The loop is of second order across, so it learns a walker's speed. The defaults are the best
    of a coordinate search on walks of their own, with turns, at 110 readings a second.
    """

    squint_rad: float = 0.21
    gain: float = 0.09  # radians for each dB between the sides
    speed_gain: float = 0.1  # of each correction, added to the speed
    others_every: int = 5  # pairs, of which one is for another axis than across
    other_gain: float = 0.02  # as `gain`, for those axes
    weaker_waves: float = 0.5  # the share of them that it keeps

    def __call__(
        self,
        read: Read,
        shape: Shape,
        cascade: Complexes,
        wave: Complexes,
        goes_on: Callable[[], bool],
    ) -> None:
        """Track while `goes_on`. `cascade` [N] is a round's fit, and `wave` its strongest wave."""
        basis = _basis(shape)
        strongest = wave * np.vdot(wave, cascade) / len(wave)
        start_phases = np.angle(strongest + self.weaker_waves * (cascade - strongest))
        shift = np.zeros(4)  # the weights of what is added to those phases
        speed = 0.0  # across, in radians a reading
        pair = 0
        while goes_on():
            pair += 1
            axis = self._axis_of(pair)
            levels_dbm = []
            for side in (1, -1):
                shift[ACROSS] += speed
                squint = side * self.squint_rad * basis[axis]
                levels_dbm.append(read(_rounded(start_phases + shift @ basis + squint)))
            error_db = np.clip(levels_dbm[0] - levels_dbm[1], -8, 8)
            if axis == ACROSS:
                shift[axis] += self.gain * error_db
                speed += self.speed_gain * self.gain * error_db
            else:
                shift[axis] += self.other_gain * error_db

    def _axis_of(self, pair: int) -> int:
        """Return the axis that a pair of readings squints along. The two rare ones take turns."""
        turn, rest = divmod(pair, self.others_every)
        if rest:
            return ACROSS
        return CURVATURE if turn % 2 else DOWN


def coarse_then_fine(
    read: Callable[[int], float], likeness: Likeness, readings: int, coarse_share: float, seed: int
) -> int:
    """Read stored beams that cover the directions, and then those most like the best so far.

    `read` takes a beam's index. Return the index of the strongest that was read.
    """
    beams = likeness.stored.distinct
    levels_dbm: dict[int, float] = {}
    covered = np.zeros(len(beams))  # each beam's largest overlap with one that was read

    def overlaps_with(beam: int) -> Floats:
        return likeness.overlap(slice(None), beam)[beams]

    def strongest() -> int:
        return max(levels_dbm, key=lambda beam: levels_dbm[beam])

    beam = int(np.random.default_rng(seed).choice(beams))
    for count in range(1, min(readings, len(beams)) + 1):
        levels_dbm[beam] = read(beam)
        covered = np.maximum(covered, overlaps_with(beam))
        is_coarse = count < coarse_share * readings
        scores = -covered if is_coarse else overlaps_with(strongest())
        was_read = np.isin(beams, list(levels_dbm))
        beam = int(beams[np.where(was_read, -np.inf, scores).argmax()])
    return strongest()
