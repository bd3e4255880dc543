"""Each way to learn a meter, on scripted levels. Without that way, its case is past the limit."""

import numpy as np
import pytest

from irsd import Cell, Device
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter
from irsd.sounding.probing import Observation, drive
from irsd.sounding.rounds.comparison import Comparison
from sim_hardware.world.meter import EmulatedMeter, Flaws

READINGS, READING_S, CELL = 192, 0.009, Cell(noise_dbm=-160)


class Script:
    """Pattern [n] has the nth of those levels."""

    def __init__(self, flaws, seed, levels_dbm):
        self.levels_dbm, self.now_s, self._changes = levels_dbm, 0.0, [(-np.inf, -1)]
        self._meter = EmulatedMeter(flaws, "power", CELL, np.random.default_rng([seed, 1]))

    def measure(self, probe):
        self.now_s += READING_S
        if self._changes[-1][1] != probe.states[0]:
            self._changes.append((self.now_s, probe.states[0]))
        self.now_s += probe.pause_s
        values = self._meter.read(self.now_s, self._gain)
        return Observation(values, [Device()], CELL, self.now_s, self.now_s - self._changes[-1][0])

    def _gain(self, time_s):
        on = next(number for at, number in reversed(self._changes) if at <= time_s + 1e-9)
        return np.array([[10 ** (self.levels_dbm[on] / 20) + 0j]])


def logged(flaws, seed, spread_db):
    script = Script(flaws, seed, np.random.default_rng(seed).normal(-70, spread_db, 127))
    log = Log("power", READINGS)
    for number in range(126):
        if log.asked < READINGS:
            drive(log.probe(np.array([number]), READINGS - log.asked), script.measure)
    return log, script


def learnt(flaws, seed, spread_db):
    """Return the RMS error in dB of the levels that a log finds, and the seconds that it takes."""
    log, script = logged(flaws, seed, spread_db)
    errors = [seen.power_dbm[0] - script.levels_dbm[states[0]] for states, seen in log.entries]
    return np.sqrt(np.mean(np.square(errors or [spread_db]))), script.now_s


def wins(flaws, known, better_db, readings=96):
    """Return how often, in 40 comparisons, a new pattern that is so much better wins."""

    def once(seed):
        script = Script(flaws, seed, [-70, -70 + better_db, -50])
        log = Log("power", readings, 0, Log.of_meter("power", known))
        drive(log.hold_for(np.array([2]), 8, known), script.measure)
        comparing = Comparison(log, "latency", 3, readings).run(np.array([0]), np.array([1]))
        return drive(comparing, script.measure)[2]

    return sum(map(once, range(40)))


@pytest.mark.parametrize(
    ("flaws", "limit_db"),
    [
        pytest.param(Flaws(late_s=0.4), 0.6, id="tests that prove nothing lead to a wait"),
        pytest.param(Flaws(late_s=0.4, noise_db=1), 1.4, id="a wait that is refuted grows"),
        pytest.param(Flaws(late_s=0.15, noise_db=1), 1.4, id="a lag in readings may be in time"),
        pytest.param(Flaws(late_s=0.4, keeps=0.5), 1.4, id="first tests take the noise as low"),
        pytest.param(Flaws(keeps=0.75), 1.8, id="held tests, and the noise of the start"),
        pytest.param(Flaws(period_s=0.1), 0.6, id="a flawed meter is tested all along"),
    ],
)
def test_the_levels_behind_a_flawed_meter_are_found(flaws, limit_db):
    assert np.mean([learnt(flaws, seed, 5)[0] for seed in range(4)]) < limit_db


@pytest.mark.parametrize(
    ("flaws", "ranges"),
    [
        (Flaws(), {"settle_readings": (0, 0), "noise_db": (0.25, 0.7)}),
        (Flaws(late_readings=1), {"delay_readings": (1, 1), "memory": (0, 0)}),
        (Flaws(late_s=0.03), {"delay_s": (0.03, 0.07)}),
        (Flaws(keeps=0.75), {"memory": (0.68, 0.8)}),
    ],
)
def test_the_meter_is_learnt_on_every_seed(flaws, ranges):
    for seed in range(4):
        report = logged(flaws, seed, 8)[0].meter.report()
        assert all(low <= report[key] <= high for key, (low, high) in ranges.items()), report


def test_noise_alone_is_not_waited_out_for_long():
    assert np.mean([learnt(Flaws(noise_db=2), seed, 0)[1] for seed in range(4)]) < 15


def test_an_average_gets_more_readings_a_probe():
    meters = Meter(), Meter(memory=0.75)
    assert [Log("power", READINGS, 0, Log.of_meter("power", own)).hold for own in meters] == [1, 2]


def test_a_close_call_is_measured_again():
    assert wins(Flaws(noise_db=2), Meter(noise_db=2), 1.5) > 35


def test_the_tail_of_an_average_rarely_makes_a_worse_pattern_win():
    """It takes both the margin and the wait for the tail."""
    assert wins(Flaws(keeps=0.85), Meter(memory=0.75), -1.5) < 8
