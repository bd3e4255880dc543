"""Tracking on a surface that takes any pattern.

Each device is followed by a bank of Kalman filters, and a pattern is the quantized sum of the
devices' beams. The three classes implement the protocols of follower.py. In shapes, N counts
elements, G groups, F subcarriers and M antennas. An *output* is one antenna at one subcarrier.
"""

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
from irsd.sounding.probing import Chooser, FloorOf, Observation, Probing, Work
from irsd.sounding.readings import align, by_device, decibels
from irsd.sounding.result import DeviceFit, as_channel
from irsd.sounding.rounds.comparison import Measured
from irsd.sounding.rounds.outcome import Outcome
from irsd.sounding.sparse.beam_search import curvatures
from irsd.sounding.sparse.device_estimator import FIT_BATCH, DeviceEstimator
from irsd.sounding.tracking.bank import Bank
from irsd.sounding.tracking.follower import Sample, Wish

# A beam has moved once it has shifted by this RMS over the surface, which costs it 0.7 dB.
MOVED_RAD = 0.4
# The readings of a search and its fit, over those of a search alone. Tuned.
SEARCH_AND_FIT_LENGTH = 1.4

# A probe that points away is turned by slopes between these two, down and across. That is out of
# line with walls and floor, and still coarse down the columns, where a real board is least linear.
LEAST_AWAY_SLOPES = (0.6, 2.4)
MOST_AWAY_SLOPES = (0.9, 3.9)
# So many are drawn, and the one that leaks least toward the device is taken.
AWAY_CANDIDATES = 4

# The curvatures that are tried to find a pattern's wave: a limit on time.
PATTERN_CURVATURES = 8
# Where no fit holds, at most this share of a reading's amplitude is put down to the direct path.
MAX_DIRECT_SHARE = 0.9


class FreePatterns:
    """Steers with any pattern. Each device is a target."""

    def __init__(
        self,
        plan: Plan,
        codebook: Codebook,
        choose: Chooser,
        seed: int,
        objective: str,
        floor_of: FloorOf,
    ) -> None:
        self.plan = plan
        self.aperture = Aperture(plan, codebook)
        self.generator = np.random.default_rng(seed)
        self._choose = choose
        self._objective = objective
        self._floor_of = floor_of

    def roles(self, seen: Observation) -> tuple[Bools, Bools]:
        """Return which devices are served, and which are idle. The rest are suppressed."""
        counted = seen.counted
        wanted = ~seen.suppressed(self._objective)
        return counted & wanted, ~counted & wanted

    def levels_db(self, seen: Observation) -> Floats:
        """Return each device's level in a reading."""
        return seen.levels_db(self.plan.mode)

    def followers(self, outcome: Outcome) -> list["BeamFollower"]:
        """Start from a round's fit or, if the fit's pattern lost, from the pattern that won."""
        assert outcome.fit is not None
        seen = outcome.winner.mean
        scale = _reading_scale(seen)
        suppressed = seen.suppressed(self._objective)
        followers = []
        for device, fit in enumerate(outcome.fit.devices):
            scaled = replace(fit, direct=scale * fit.direct, cascade=scale * fit.cascade)
            if outcome.fit_holds or suppressed[device]:
                follower = BeamFollower.of_fit(self, device, scaled, seen)
                followers.append(replace(follower, direct_is_known=outcome.direct_is_known[device]))
            else:
                beam = self._beam_of_pattern(outcome.winner, device, scaled)
                followers.append(BeamFollower.of_beam(self, device, beam, seen))
        return followers

    def search(self, target: int, last: "BeamFollower | None", seen: Observation) -> "WaveSearch":
        """Return a new search for a device, whose follower was `last`."""
        served, _ = self.roles(seen)
        estimator = DeviceEstimator(self.plan.mode, self.aperture, int(served.sum()))
        return WaveSearch(self, target, estimator, last.orthogonal_direct if last else 0.0)

    def mix(self, wishes: Sequence[Wish], shares: Floats) -> Ints:
        """Return the pattern [N] for the sum of the cascades, each scaled to its share."""
        if len(wishes) == 1:
            cascade = wishes[0]
        else:
            weights = shares / (np.linalg.norm(wishes, axis=1) + 1e-300)
            cascade = weights @ np.array(wishes)
        return self.plan.spread(self.aperture.quantize(cascade))

    def best(
        self, followers: Sequence["BeamFollower | None"], seen: Observation, time_s: float
    ) -> Probing[Ints]:
        """Return the best pattern [N]: one device's beam, or the solver's choice for several."""
        counted = np.flatnonzero(seen.counted)
        if counted.size == 1:
            follower = followers[counted[0]]
            if follower is not None:
                return self.mix([follower.aim(time_s, None)], np.ones(1))
        channel = self.channel(followers, self.plan.resting, seen)
        states: Ints = yield Work(partial(self._choose, channel, seen))
        return states

    def kept(
        self, followers: Sequence["BeamFollower | None"], states: Ints, seen: Observation
    ) -> Ints:
        """Return a pattern near that one, under which the idle devices keep their floor."""
        floor = self._floor_of(seen.devices, seen.cell)
        if floor is None:
            return states
        groups = None if self.plan.group == (1, 1) else self.plan.groups
        floor = replace(floor, is_fitted=True, groups=groups)
        return floor.kept(states, self.channel(followers, states, seen), seen.devices, seen.cell)

    def shares(self, followers: Sequence["BeamFollower | None"], states: Ints) -> Floats:
        """Return how much of each device's beam a pattern has, or 1 if the beam is unknown."""
        return np.array([follower.share(states) if follower else 1.0 for follower in followers])

    def channel(
        self, followers: Sequence["BeamFollower | None"], states: Ints, seen: Observation
    ) -> Channel:
        """Return the believed channel. With no follower, a device's reading is its direct path."""
        scale = _reading_scale(seen)
        paths: list[tuple[Complexes, Complexes]] = []
        for device, follower in enumerate(followers):
            if follower is not None:
                direct, cascade = follower.paths()
            else:
                direct = _device_reading(seen, device).ravel()
                cascade = np.zeros((self.aperture.size, direct.size), complex)
            paths.append((direct / scale, cascade / scale))
        return self.plan.expand(as_channel(paths, seen.values.shape))

    def direct_is_known(
        self, followers: Sequence["BeamFollower | None"], seen: Observation
    ) -> Bools:
        """Return which devices still stand where a round has fixed their direct path.

        Probes near the beam hardly show that path, so the filters' estimate can be 15 dB off.
        """
        return np.array([each is not None and each.direct_is_known for each in followers])

    def _beam_of_pattern(self, winner: Measured, device: int, fit: DeviceFit) -> Beam:
        """Return the one wave that a pattern is aimed at, scaled to explain its reading."""
        aperture = self.aperture
        reflection = aperture.centred(winner.states[self.plan.leaders])
        candidates = curvatures(aperture, PATTERN_CURVATURES)
        steering = aperture.strongest_wave(reflection.conj(), candidates)
        wave = aperture.wave(steering)
        amplitude = float(np.linalg.norm(_device_reading(winner.mean, device)))
        direct = min(float(np.linalg.norm(fit.direct)), MAX_DIRECT_SHARE * amplitude)
        response = reflection @ wave or 1
        return Beam(direct, wave * (amplitude - direct) / response, steering)


@dataclass(frozen=True, eq=False)
class BeamFollower:
    """Follows one device: it combines the device's outputs into one amplitude for the filters."""

    patterns: FreePatterns
    device: int
    combiner: Complexes  # [F·M] the outputs' weights, at norm 1
    bank: Bank
    bank_at_last_move: Bank
    # [F·M] the part of the direct path at other delays and angles than the combiner's.
    orthogonal_direct: Complexes | float = 0.0
    fit: DeviceFit | None = None  # a round's, which holds until the device is woken
    direct_is_known: bool = False  # by that fit
    has_moved: bool = False

    @classmethod
    def of_fit(cls, patterns: FreePatterns, device: int, fit: DeviceFit, seen: Observation) -> Self:
        """Return a follower that starts from a fitted channel."""
        aperture = patterns.aperture
        plain_direct, plain_cascade = fit.strongest_output()
        direct, cascade = aperture.to_centred(np.asarray(plain_direct), plain_cascade)
        steering = aperture.strongest_wave(cascade, [fit.curvature])
        bank = Bank.of(aperture, Beam(complex(direct), cascade, steering), seen.time_s)
        combiner = fit.combiner
        orthogonal_direct = fit.direct - combiner * np.vdot(combiner, fit.direct)
        return cls(patterns, device, combiner, bank, bank, orthogonal_direct, fit)

    @classmethod
    def of_beam(cls, patterns: FreePatterns, device: int, beam: Beam, seen: Observation) -> Self:
        """Return a follower that starts from one wave. `seen` was read under that beam."""
        reading = _device_reading(seen, device).ravel()
        combiner = reading / (np.linalg.norm(reading) or 1)
        bank = Bank.of(patterns.aperture, beam, seen.time_s, is_stale=True)
        return cls(patterns, device, combiner, bank, bank)

    def aim(self, time_s: float, dither: int | None) -> Wish:
        """Return a cascade [G] near the beam at that time, or with no `dither` the beam itself."""
        return self.bank.aim(time_s, dither)

    def aim_away(self) -> Wish:
        """Return a cascade [G] whose pattern misses the device."""
        aperture = self.patterns.aperture
        cascade = self.bank.cascade
        generator = self.patterns.generator
        slopes = generator.uniform(LEAST_AWAY_SLOPES, MOST_AWAY_SLOPES, (AWAY_CANDIDATES, 2))
        slopes[::2] *= -1  # half of them turn the other way
        candidates = np.exp(1j * (slopes @ aperture.basis[:2])) * cascade
        leaks = np.abs(aperture.centred(aperture.quantize(candidates)) @ cascade)
        return np.asarray(candidates[leaks.argmin()])

    def share(self, states: Ints) -> float:
        """Return the amplitude that a pattern [N] reflects to the device, over the best beam's."""
        reflection = self.patterns.aperture.centred(states[self.patterns.plan.leaders])
        return float(abs(reflection @ self.bank.cascade))

    def shortfall_db(self, states: Ints) -> float:
        """Return how far a pattern should read under the best beam, with the direct path added."""
        direct = self.bank.direct_power**0.5
        return decibels((1 + direct) / (self.share(states) + direct))

    def apart_db(self, states: Ints) -> float:
        """Return how much of the beam a pattern lacks, which here is its shortfall."""
        return self.shortfall_db(states)

    def after(self, sample: Sample) -> Self:
        """Return the follower after a reading."""
        group_states = sample.states[self.patterns.plan.leaders]
        amplitude = self._combined_amplitude(sample.seen)
        noise_db = max(sample.noise_db, USUAL_NOISE_DB)
        bank = self.bank.after(group_states, amplitude, sample.seen.time_s, noise_db)
        if _distance_rad(bank, self.bank_at_last_move) > MOVED_RAD:
            return replace(self, bank=bank, bank_at_last_move=bank, has_moved=True)
        return replace(self, bank=bank, has_moved=False)

    def woken(self, time_s: float, gain_db: float = 0.0) -> Self:
        """Return the follower for a device that may have set off, and has gained `gain_db`."""
        bank = self.bank.restarted(time_s, gain_db)
        return replace(self, bank=bank, fit=None, direct_is_known=False)

    def redirected(self, served: Ints) -> Self:
        """Return itself: a device's beam does not depend on which pattern serves."""
        return self

    def paths(self) -> tuple[Complexes, Complexes]:
        """Return the direct path [F·M] and the cascade [G, F·M], for uncentred reflections."""
        if self.fit is not None:
            return self.fit.direct, self.fit.cascade
        beam = self.bank.beam()
        direct, cascade = self.patterns.aperture.to_reflections(
            np.array([beam.direct]), beam.cascade[:, None]
        )
        return direct * self.combiner + self.orthogonal_direct, cascade * self.combiner

    def _combined_amplitude(self, seen: Observation) -> float:
        if seen.values.ndim == 1:  # powers in dBm
            return float(10 ** (seen.values[self.device].real / 20))
        reading = _device_reading(seen, self.device)
        combiner = self.combiner.reshape(reading.shape)
        if len(reading) > 1:  # each wideband reading may have a delay of its own
            reading = align(reading[None], combiner)
        return float(abs(np.vdot(combiner, reading)))


@dataclass(frozen=True, eq=False)
class WaveSearch:
    """Looks for a lost device as a round does: a search for its strongest wave, and then a fit."""

    patterns: FreePatterns
    device: int
    estimator: DeviceEstimator
    orthogonal_direct: Complexes | float  # the last follower's, which only a fit can renew

    @property
    def is_over(self) -> bool:
        """Whether it has used all of its readings."""
        return self.estimator.count >= SEARCH_AND_FIT_LENGTH * self.estimator.patience

    def aim(self) -> Wish:
        """Return the cascade [G] of the next probe."""
        return np.asarray(self.estimator.probe_targets(1, self.patterns.generator)[0])

    def after(self, sample: Sample) -> Self:
        """Return the search after a reading of one of its probes."""
        group_states = sample.states[self.patterns.plan.leaders]
        reading = _device_reading(sample.seen, self.device)
        estimator = self.estimator.after(group_states, reading, sample.noise_db)
        if _is_fit_due(estimator):
            estimator = estimator.refitted()
        return replace(self, estimator=estimator)

    def found(self, sample: Sample) -> BeamFollower | None:
        """Return a follower of the final fit, or else of the wave that the search is sure of."""
        if self.is_over:
            fit = self.estimator.refitted().result()
            if fit.significant:
                follower = BeamFollower.of_fit(self.patterns, self.device, fit, sample.seen)
                return replace(follower, fit=None)
        if not self.estimator.search.is_sure():
            return None
        beam = self.estimator.search.best()
        follower = BeamFollower.of_beam(self.patterns, self.device, beam, sample.seen)
        return replace(follower, orthogonal_direct=self.orthogonal_direct)


def _is_fit_due(estimator: DeviceEstimator) -> bool:
    """The first fit waits until the search is sure or out of patience. One follows each batch."""
    ends_batch = estimator.count % FIT_BATCH == 0
    if estimator.fit is not None:
        return ends_batch
    if estimator.count >= estimator.patience:
        return True
    return ends_batch and estimator.search.is_sure()


def _reading_scale(seen: Observation) -> float:
    """Return the factor from a channel's gain to the amplitude that the filters follow.

    Powers are followed as they are read, since a reload may change the configured transmit power.
    """
    if seen.values.ndim == 1:
        return float(10 ** (seen.cell.tx_power_dbm / 20))
    return 1.0


def _device_reading(seen: Observation, device: int) -> Complexes:
    """Return one device's outputs [F, M], in the filters' scale."""
    return np.asarray(_reading_scale(seen) * by_device(seen.values, seen.cell)[device])


def _distance_rad(bank: Bank, other: Bank) -> float:
    """Return how far apart two estimates of a beam are, in radians RMS over the surface.

    A turn of the direct path counts as the shift of the beam that would cost as much.
    """
    direct_rms = bank.direct_power**0.5
    direct_rad = abs(bank.direct - other.direct) / math.sqrt(direct_rms * (1 + direct_rms))
    steering_rad = (bank.shift - other.shift) * bank.aperture.basis_rms
    return math.hypot(*steering_rad, direct_rad)
