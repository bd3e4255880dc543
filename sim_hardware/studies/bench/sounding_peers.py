"""What labs do with a power meter and a 1-bit board, for the benchmark to set beside irsd."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from irsd.model.values import Complexes, Floats, Ints
from irsd.sounding.stored.likeness import Likeness

Read: TypeAlias = Callable[[Ints], float]
Shape: TypeAlias = tuple[int, int]


def _basis(shape: Shape) -> Floats:
    """Return phases [4, N] of 1 rad RMS: slopes down and across, a curvature, and all alike."""
    down, across = np.indices(shape).reshape(2, -1) - (np.reshape(shape, (2, 1)) - 1) / 2
    radii = 0.42 * down**2 + across**2  # the board's pitches are 13 and 20 mm
    shapes = np.array([down, across, radii - radii.mean()])
    return np.vstack([shapes / np.maximum(shapes.std(axis=1, keepdims=True), 1e-9), down * 0 + 1])


def _rounded(phases: Floats) -> Ints:
    return (np.cos(phases) < 0).astype(np.int64)


def _even_slopes(shape: Shape, beams: int, aspect: float = 1.0) -> Floats:
    """Return amounts [beams, 4] of the basis. Half of all will do, since each has its mirror."""
    down = min(max(round((aspect * beams / 2 * shape[0] / shape[1]) ** 0.5), 1), shape[0])
    across, rms = beams // down, np.sqrt((np.square(shape) - 1) / 12)
    slopes = [
        (np.pi * i / down, 2 * np.pi * j / across - np.pi)
        for i in range(down)
        for j in range(across)
    ]
    return np.array([[*(rms * each), 0, 0.1] for each in slopes])


def by_beam_sweep(read: Read, shape: Shape, readings: int) -> Ints:
    """Try plane-wave beams on an even grid of slopes."""
    return np.asarray(max(_rounded(_even_slopes(shape, readings) @ _basis(shape)), key=read))


@dataclass(frozen=True)
class RefinedSweep:
    """A coarse sweep, and a compass search from its best beam.

    The defaults are the best of a coordinate search on 60 rooms of their own.
    """

    coarse_share: float = 0.7
    aspect: float = 0.25  # of the coarse grid's rows to its columns
    curvature_rad: float = -0.4
    step_rad: float = 1.0
    shrink: float = 0.6

    def __call__(self, read: Read, shape: Shape, readings: int) -> Ints:
        basis = _basis(shape)
        coarse = _even_slopes(shape, round(self.coarse_share * readings), self.aspect)
        coarse[:, 2] = self.curvature_rad
        levels = [read(_rounded(each @ basis)) for each in coarse]
        best, level, step = coarse[np.argmax(levels)], max(levels), self.step_rad
        moves, move, failed = [side * axis for axis in np.eye(4) for side in (1, -1)], 0, 0
        for _ in range(readings - len(coarse)):
            tried = best + step * moves[move % len(moves)]
            if (own := read(_rounded(tried @ basis))) > level:
                best, level, failed = tried, own, 0
                continue
            move, failed = move + 1, failed + 1
            if failed == len(moves):
                step, failed = max(step * self.shrink, 0.15), 0
        return _rounded(best @ basis)


def by_flipping(read: Read, shape: Shape, readings: int) -> Ints:
    """Flip each element in turn, and keep the flip if the power reads higher."""
    states = np.zeros(shape[0] * shape[1], np.int64)
    best = read(states)
    for step in range(readings - 1):
        states[step % len(states)] ^= 1
        if (power := read(states)) > best:
            best = power
        else:
            states[step % len(states)] ^= 1
    return states


def by_conditional_means(read: Read, shape: Shape, readings: int) -> Ints:
    """Give each element the state under which random probes were stronger on average."""
    probes = np.random.default_rng(0).integers(2, size=(readings, shape[0] * shape[1]))
    powers = 10 ** (np.array([read(states) for states in probes]) / 10)
    states: Ints = ((powers - powers.mean()) @ probes > 0).astype(np.int64)
    return states


PEERS: dict[str, Callable[[Read, Shape, int], Ints]] = {
    "refined sweep": RefinedSweep(),
    "beam sweep": by_beam_sweep,
    "one at a time": by_flipping,
    "conditional means": by_conditional_means,
}


@dataclass(frozen=True)
class ConicalScan:
    """Squints a given beam to either side in turn, and steers toward the stronger side.

    The loop is of second order across, so it learns a walker's speed. The defaults are the best
    of a coordinate search on walks of their own, with turns, at 110 readings a second.
    """

    squint_rad: float = 0.21
    gain: float = 0.09  # radians for each dB between the sides
    speed_gain: float = 0.1  # of each correction, added to the speed
    others_every: int = 5  # pairs, of which one is for another axis than across
    other_gain: float = 0.02
    weaker_waves: float = 0.5  # the share of them that it keeps

    def __call__(
        self,
        read: Read,
        shape: Shape,
        cascade: Complexes,
        wave: Complexes,
        goes_on: Callable[[], bool],
    ) -> None:
        """`cascade` [N] is a round's fit, and `wave` the strongest wave in it."""
        basis, strongest = _basis(shape), wave * np.vdot(wave, cascade) / len(wave)
        start = np.angle(strongest + self.weaker_waves * (cascade - strongest))
        shift, speed, pair = np.zeros(4), 0.0, 0
        while goes_on():
            pair += 1
            axis = 1 if pair % self.others_every else (0, 2)[pair // self.others_every % 2]
            levels = []
            for side in (1, -1):
                shift[1] += speed
                levels.append(
                    read(_rounded(start + shift @ basis + side * self.squint_rad * basis[axis]))
                )
            error_db = np.clip(levels[0] - levels[1], -8, 8)
            shift[axis] += (self.gain if axis == 1 else self.other_gain) * error_db
            speed += self.speed_gain * self.gain * error_db * (axis == 1)


COARSE_SHARES = (0.5, 0.65, 0.8, 0.9)


def coarse_then_fine(
    read: Callable[[int], float], likeness: Likeness, readings: int, coarse_share: float, seed: int
) -> int:
    """Read stored beams that cover the directions, and then those most like the best so far."""
    places, levels = likeness.stored.distinct, dict[int, float]()
    place, covered = int(np.random.default_rng(seed).choice(places)), np.zeros(len(places))
    for count in range(1, min(readings, len(places)) + 1):
        levels[place] = read(place)
        covered = np.maximum(covered, likeness.overlap(slice(None), place)[places])
        wanted: Any = -covered
        if count >= coarse_share * readings:
            wanted = likeness.overlap(slice(None), max(levels, key=levels.__getitem__))[places]
        place = int(places[np.where(np.isin(places, list(levels)), -np.inf, wanted).argmax()])
    return max(levels, key=levels.__getitem__)
