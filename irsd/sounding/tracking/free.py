"""Tracking with free patterns: each device has a bank of filters, and a share of the surface."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from irsd.model.channel import Channel
from irsd.model.codebook import Codebook
from irsd.model.values import Bools, Complexes, Floats, Ints
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.meter.model import USUAL_NOISE_DB
from irsd.sounding.plan import Plan
from irsd.sounding.probing import Chooser, Observation, Probing, Work
from irsd.sounding.readings import align, by_device, decibels
from irsd.sounding.result import DeviceFit, as_channel
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.sparse.beam_search import curvatures
from irsd.sounding.sparse.device_estimator import FIT_BATCH, DeviceEstimator
from irsd.sounding.tracking.bank import Bank
from irsd.sounding.tracking.follower import Sample, Wish

MOVED_RAD = 0.4  # RMS over the surface, which costs a beam 0.7 dB
FIT_SEARCHES = 1.4  # the readings of a search and its fit, over those of a search alone; tuned
# A probe that points away is turned by slopes between these, down and across. That is out of line
# with walls and floor, and still coarse down the columns, where a real board is least linear.
AWAY_SLOPES, AWAY_CHOICES = ((0.6, 2.4), (0.9, 3.9)), 4
PATTERN_CURVATURES = 8  # a limit on time


class FreePatterns:
    def __init__(
        self, plan: Plan, codebook: Codebook, choose: Chooser, seed: int, objective: str
    ) -> None:
        self.plan, self.aperture = plan, Aperture(plan, codebook)
        self.generator = np.random.default_rng(seed)
        self._choose, self._objective = choose, objective

    def roles(self, seen: Observation) -> tuple[Bools, Bools]:
        counted, wanted = seen.counted, ~seen.suppressed(self._objective)
        return counted & wanted, ~counted & wanted

    def levels_db(self, seen: Observation) -> Floats:
        return seen.levels_db(self.plan.mode)

    def followers(self, outcome: Outcome) -> list["BeamFollower"]:
        """A fit whose pattern lost is not steered by: the winner's own wave is."""
        assert outcome.fit is not None
        winner, aperture = outcome.winner, self.aperture
        seen, followers = winner.mean, []
        for device, fit in enumerate(outcome.fit.devices):
            unit = _unit(seen)
            fit = replace(fit, direct=unit * fit.direct, cascade=unit * fit.cascade)
            if outcome.fit_holds or seen.suppressed(self._objective)[device]:
                followers.append(BeamFollower.of_fit(self, device, fit, seen))
                continue
            centred = aperture.centred(winner.states[self.plan.leaders])
            tried = curvatures(aperture, PATTERN_CURVATURES)
            wave = aperture.wave(steering := aperture.strongest_wave(centred.conj(), tried))
            size = float(np.linalg.norm(_reading(seen, device)))
            direct = min(float(np.linalg.norm(fit.direct)), 0.9 * size)  # the beam keeps a share
            beam = Beam(direct, wave * (size - direct) / (centred @ wave or 1), steering)
            followers.append(BeamFollower.of_beam(self, device, beam, seen))
        return followers

    def search(self, target: int, last: "BeamFollower | None", seen: Observation) -> "WaveSearch":
        estimator = DeviceEstimator(self.plan.mode, self.aperture, int(self.roles(seen)[0].sum()))
        return WaveSearch(self, target, estimator, last.beside if last else 0.0)

    def mix(self, wishes: Sequence[Wish], shares: Floats) -> Ints:
        target = wishes[0]
        if len(wishes) > 1:
            target = shares / (np.linalg.norm(wishes, axis=1) + 1e-300) @ np.array(wishes)
        return self.plan.spread(self.aperture.quantize(target))

    def best(
        self, followers: Sequence["BeamFollower | None"], seen: Observation, time_s: float
    ) -> Probing[Ints]:
        """The solver weighs several devices."""
        if (counted := np.flatnonzero(seen.counted)).size == 1 and (own := followers[counted[0]]):
            return self.mix([own.aim(time_s, None)], np.ones(1))
        channel = self.channel(followers, self.plan.resting, seen)
        states: Ints = yield Work(partial(self._choose, channel, seen))
        return states

    def shares(self, followers: Sequence["BeamFollower | None"], states: Ints) -> Floats:
        return np.array([own.share(states) if own else 1.0 for own in followers])

    def channel(
        self, followers: Sequence["BeamFollower | None"], states: Ints, seen: Observation
    ) -> Channel:
        """With no follower, all of a device's reading counts as its direct path."""
        parts, unit = list[tuple[Complexes, Complexes]](), _unit(seen)
        for device, own in enumerate(followers):
            reading = _reading(seen, device).ravel()
            nothing: Complexes = np.zeros((self.aperture.size, reading.size), complex)
            direct, cascade = own.linear() if own else (reading, nothing)
            parts.append((direct / unit, cascade / unit))
        return self.plan.expand(as_channel(parts, seen.values.shape))


@dataclass(frozen=True, eq=False)
class BeamFollower:
    """It follows one mix `combiner` [F·M] of a device's outputs.

    `beside` is what a fit found of the direct path at other delays and angles than that mix's.
    `fit` is a round's, until the device is woken. `moved_to` is the bank at its last move.
    """

    patterns: FreePatterns
    device: int
    combiner: Complexes
    bank: Bank
    moved_to: Bank
    beside: Complexes | float = 0.0
    fit: DeviceFit | None = None
    has_moved: bool = False

    @classmethod
    def of_fit(cls, patterns: FreePatterns, device: int, fit: DeviceFit, seen: Observation) -> Self:
        aperture = patterns.aperture
        direct, cascade = aperture.to_centred(*map(np.asarray, fit.strongest_output()))
        beam = Beam(complex(direct), cascade, aperture.strongest_wave(cascade, [fit.curvature]))
        bank = Bank.of(aperture, beam, seen.time_s)
        combiner = fit.combiner
        beside = fit.direct - combiner * np.vdot(combiner, fit.direct)
        return cls(patterns, device, combiner, bank, bank, beside, fit)

    @classmethod
    def of_beam(cls, patterns: FreePatterns, device: int, beam: Beam, seen: Observation) -> Self:
        """The reading is one under that beam."""
        reading = _reading(seen, device).ravel()
        bank = Bank.of(patterns.aperture, beam, seen.time_s, is_stale=True)
        return cls(patterns, device, reading / (np.linalg.norm(reading) or 1), bank, bank)

    def aim(self, time_s: float, dither: int | None) -> Wish:
        return self.bank.aim(time_s, dither)

    def aim_away(self) -> Wish:
        aperture, cascade = self.patterns.aperture, self.bank.cascade
        slopes = self.patterns.generator.uniform(*AWAY_SLOPES, (AWAY_CHOICES, 2))
        slopes[::2] *= -1
        choices = np.exp(1j * (slopes @ aperture.basis[:2])) * cascade
        leaks = np.abs(aperture.centred(aperture.quantize(choices)) @ cascade)
        return np.asarray(choices[leaks.argmin()])

    def share(self, states: Ints) -> float:
        centred = self.patterns.aperture.centred(states[self.patterns.plan.leaders])
        return float(abs(centred @ self.bank.cascade))

    def shortfall_db(self, states: Ints) -> float:
        direct = self.bank.direct_power**0.5
        return decibels((1 + direct) / (self.share(states) + direct))

    def apart_db(self, states: Ints) -> float:
        return self.shortfall_db(states)

    def after(self, sample: Sample) -> Self:
        states, time_s = sample.states[self.patterns.plan.leaders], sample.seen.time_s
        amplitude, noise_db = self._output(sample.seen), max(sample.noise_db, USUAL_NOISE_DB)
        bank = self.bank.after(states, amplitude, time_s, noise_db)
        has_moved = _distance_rad(bank, self.moved_to) > MOVED_RAD
        return replace(
            self, bank=bank, moved_to=bank if has_moved else self.moved_to, has_moved=has_moved
        )

    def woken(self, time_s: float, gain_db: float = 0.0) -> Self:
        return replace(self, bank=self.bank.restarted(time_s, gain_db), fit=None)

    def redirected(self, served: Ints) -> Self:
        return self

    def linear(self) -> tuple[Complexes, Complexes]:
        """Return the direct path [F·M] and the cascade [G, F·M] of plain reflections."""
        if self.fit is not None:
            return self.fit.direct, self.fit.cascade
        known, centred, _ = self.bank.beam()
        direct, cascade = self.patterns.aperture.to_reflections(np.array([known]), centred[:, None])
        return direct * self.combiner + self.beside, cascade * self.combiner

    def _output(self, seen: Observation) -> float:
        if seen.values.ndim == 1:
            return float(10 ** (seen.values[self.device].real / 20))
        reading = _reading(seen, self.device)
        combiner = self.combiner.reshape(reading.shape)
        aligned = reading if len(reading) == 1 else align(reading[None], combiner)
        return float(abs(np.vdot(combiner, aligned)))


@dataclass(frozen=True, eq=False)
class WaveSearch:
    """It searches and fits as a round does."""

    patterns: FreePatterns
    device: int
    estimator: DeviceEstimator
    beside: Complexes | float

    @property
    def is_over(self) -> bool:
        return self.estimator.count >= FIT_SEARCHES * self.estimator.patience

    def aim(self) -> Wish:
        return np.asarray(self.estimator.probe_targets(1, self.patterns.generator)[0])

    def after(self, sample: Sample) -> Self:
        states, reading = (
            sample.states[self.patterns.plan.leaders],
            _reading(sample.seen, self.device),
        )
        estimator = self.estimator.after(states, reading, sample.noise_db)
        is_due = estimator.count % FIT_BATCH == 0
        if estimator.fit is None:
            is_due = estimator.count >= estimator.patience or (
                is_due and estimator.search.is_sure()
            )
        return replace(self, estimator=estimator.refitted() if is_due else estimator)

    def found(self, sample: Sample) -> BeamFollower | None:
        estimator, known = self.estimator, (self.patterns, self.device)
        if self.is_over and (fit := estimator.refitted().result()).significant:
            return replace(BeamFollower.of_fit(*known, fit, sample.seen), fit=None)
        if not estimator.search.is_sure():
            return None
        found = BeamFollower.of_beam(*known, estimator.search.best(), sample.seen)
        return replace(found, beside=self.beside)


def _unit(seen: Observation) -> float:
    """Powers are followed as they are read, since a reload may change what they are a gain over."""
    return float(10 ** (seen.cell.tx_power_dbm / 20)) if seen.values.ndim == 1 else 1.0


def _reading(seen: Observation, device: int) -> Complexes:
    return np.asarray(_unit(seen) * by_device(seen.values, seen.cell)[device])


def _distance_rad(bank: Bank, other: Bank) -> float:
    """A turn of the direct path counts as the shift of the beam that would cost as much."""
    size = bank.direct_power**0.5
    turned = abs(bank.direct - other.direct) / math.sqrt(size * (1 + size))
    return math.hypot(*((bank.shift - other.shift) * bank.aperture.basis_rms), turned)
