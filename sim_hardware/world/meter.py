"""What a radio reports of the true channel: late, averaged, noisy, clipped and rounded."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsd import Cell
from irsd.model.cell import snr_scale
from irsd.model.latency import received_dbm
from irsd.model.values import Complexes, Floats
from sim_hardware.world.scenario import Wander, complex_normal

POWER_NOISE_DB = 0.3  # the standard deviation of a good meter's readings
MAX_SLOPE_RAD = 0.5  # of a packet's own delay, from one subcarrier to the next
GAIN_WANDER_S = 5.0  # after about this long, a receiver's gain has drifted


@dataclass(frozen=True)
class Flaws:
    """How a meter's readings differ from the truth.

    Noise, floor, ceiling and rounding are those of powers: H has the cell's noise.
    """

    noise_db: float = POWER_NOISE_DB
    step_db: float = 1.0  # readings are rounded to this
    floor_db: float | None = None  # its noise floor, over what a random pattern reflects
    ceiling_db: float | None = None  # where it clips, over the same
    hears_noise: bool = False  # it reads the signal plus the cell's noise, as a base station does
    late_readings: int = 0  # it reports what it measured so many readings ago
    late_s: float = 0.0  # or so long ago
    keeps: float = 0.0  # the share of its last value that a running average keeps
    averages_watts: bool = False  # rather than dB
    averages_noise: bool = False  # else the noise is added after the average
    wander_db: float = 0.0  # the RMS drift of its gain
    period_s: float = 0.0  # it repeats its last report until the next is due
    reading_s: float = 0.0  # it makes its caller wait so long


class EmulatedMeter:
    """Turns the true channel into readings with these flaws: powers [K], or H.

    `random_dbm` [K] is what a random pattern reflects.
    """

    def __init__(
        self,
        flaws: Flaws,
        mode: str,
        cell: Cell,
        generator: np.random.Generator,
        random_dbm: Floats | float = 0.0,
        pilots: float = 1,
    ) -> None:
        self.flaws = flaws
        self._mode = mode
        self._cell = cell
        self._random_dbm = random_dbm
        self._generator = generator
        self._pilots = pilots
        self._wander = Wander(generator, GAIN_WANDER_S) if flaws.wander_db else None
        self._waiting: deque[Complexes | Floats] = deque()
        self._average: Complexes | Floats | None = None
        self._report: tuple[float, Complexes | Floats] | None = None

    def read(self, now_s: float, truth: Callable[[float], Complexes]) -> Complexes | Floats:
        """Return the reading at a time.

        `truth` gives H [M, K] or [F, M, K] at a time, under the pattern that was on then.
        """
        flaws = self.flaws
        if flaws.period_s:
            now_s = now_s // flaws.period_s * flaws.period_s
        if not flaws.period_s or self._report is None or self._report[0] != now_s:
            combined = truth(now_s - flaws.late_s)
            if self._wander is not None:
                combined = combined * 10 ** (flaws.wander_db * self._wander.real_at(now_s) / 20)
            measure = self._power_dbm if self._mode == "power" else self._matrix
            self._report = (now_s, measure(combined))
        self._waiting.append(self._report[1])
        is_due = len(self._waiting) > flaws.late_readings
        return self._waiting.popleft() if is_due else self._waiting[0]

    def _averaged(self, value: Complexes | Floats) -> Complexes | Floats:
        last = value if self._average is None else self._average
        self._average = value + self.flaws.keeps * (last - value)
        return self._average

    def _averaged_dbm(self, power_dbm: Floats) -> Floats:
        if self.flaws.averages_watts:
            return 10 * np.log10(self._averaged(10 ** (power_dbm / 10)).real)
        return self._averaged(power_dbm).real

    def _power_dbm(self, combined: Complexes) -> Floats:
        flaws = self.flaws
        power_dbm = np.maximum(received_dbm(combined, self._cell), self._cell.tx_power_dbm - 280)
        if flaws.floor_db is not None:
            floor_dbm = self._random_dbm + flaws.floor_db
            power_dbm = 10 * np.log10(10 ** (power_dbm / 10) + 10 ** (floor_dbm / 10))
        if flaws.hears_noise:
            power_dbm = 10 * np.log10(10 ** (power_dbm / 10) + 10 ** (self._cell.noise_dbm / 10))
        noise_db = flaws.noise_db * self._generator.standard_normal(len(power_dbm))
        if flaws.averages_noise:
            power_dbm = self._averaged_dbm(power_dbm + noise_db)
        else:
            power_dbm = self._averaged_dbm(power_dbm) + noise_db
        if flaws.ceiling_db is not None:
            power_dbm = np.minimum(power_dbm, self._random_dbm + flaws.ceiling_db)
        return np.round(power_dbm / flaws.step_db) * flaws.step_db

    def _matrix(self, combined: Complexes) -> Complexes:
        """Return a noisy H. Unless it is coherent, each device's has a random phase and delay.

        Such packets cannot be averaged, so only their level is.
        """
        generator = self._generator
        noise = complex_normal(generator, combined.shape) / snr_scale(self._cell)
        reading: Complexes = combined + noise / self._pilots**0.5
        if self._mode == "coherent":
            return self._averaged(reading) + 0j
        reading = reading * np.exp(2j * np.pi * generator.random(combined.shape[-1]))
        if combined.ndim == 3:
            slopes = generator.uniform(-MAX_SLOPE_RAD, MAX_SLOPE_RAD, combined.shape[-1])
            reading *= np.exp(1j * np.arange(len(combined))[:, None, None] * slopes)
        level_dbm = received_dbm(reading, self._cell)
        return np.asarray(reading * 10 ** ((self._averaged_dbm(level_dbm) - level_dbm) / 20))


def probe_reading(
    mode: str, combined: Complexes, cell: Cell, pilots: int, generator: np.random.Generator
) -> Complexes | Floats:
    """Return what a radio with no flaws but its noise reports."""
    return EmulatedMeter(Flaws(), mode, cell, generator, pilots=pilots).read(0, lambda _: combined)
