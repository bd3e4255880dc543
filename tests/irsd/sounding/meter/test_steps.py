"""The learning of a meter and the comparison, on scripted levels, against the emulator's truth."""

import numpy as np
import pytest

from irsd import Cell, Device
from irsd.sounding.meter.learning import Learner
from irsd.sounding.meter.log import Log
from irsd.sounding.meter.model import Meter
from irsd.sounding.meter.promptness import ORDER, fit_steps
from irsd.sounding.meter.record import Record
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


def learnt(flaws, seed, spread_db=6):
    """Return what is learnt, the readings that this takes, and the seconds."""
    script = Script(flaws, seed, np.random.default_rng(seed).normal(-70, spread_db, 127))

    def scout(entries, _):
        yield from ()
        return [np.array([len(entries)])]

    record = Record()
    result = drive(Learner("power", record, scout).run(), script.measure)
    return result, len(record.raw), script.now_s


def wins(flaws, known, better_db, readings=96):
    """Return how often, in 40 comparisons, a new pattern that is so much better wins."""

    def once(seed):
        script = Script(flaws, seed, [-70, -70 + better_db, -50])
        log = Log(known, readings)
        drive(log.hold_for(np.array([2]), 8), script.measure)
        comparing = Comparison(log, "latency", 3, readings).run(np.array([0]), np.array([1]))
        return drive(comparing, script.measure)[2]

    return sum(map(once, range(40)))


def test_a_good_meter_passes_in_about_a_dozen_readings():
    results, readings, _ = zip(*(learnt(Flaws(), seed) for seed in range(40)), strict=True)
    assert all(result.has_passed and not result.meter.is_flawed for result in results)
    assert np.median(readings) == 12
    assert np.mean(readings) < 15
    assert np.mean([result.meter.noise_db for result in results]) == pytest.approx(0.42, abs=0.06)


@pytest.mark.parametrize(
    "flaws",
    [
        *(Flaws(late_readings=late) for late in range(1, 7)),
        *(Flaws(late_s=late_s) for late_s in (0.005, 0.03, 0.4, 2.0)),
        *(Flaws(keeps=keeps) for keeps in (0.3, 0.6, 0.85)),
        Flaws(keeps=0.6, averages_watts=True),
        Flaws(late_s=0.15, noise_db=1),
        Flaws(late_s=0.4, keeps=0.5),
        Flaws(late_readings=2, keeps=0.5, noise_db=1),
        Flaws(period_s=0.1),
        Flaws(noise_db=2),
    ],
    ids=repr,
)
def test_a_flawed_meter_is_learnt_on_every_seed(flaws):
    lag_s = flaws.late_s + flaws.period_s
    for seed in range(4):
        result, _, _ = learnt(flaws, seed)
        meter = result.meter
        assert result.is_shown
        assert meter.delay_readings == flaws.late_readings
        assert 0.9 * lag_s <= meter.delay_s <= 1.6 * lag_s + READING_S * bool(lag_s)
        assert meter.memory == pytest.approx(flaws.keeps, abs=0.08)
        assert (meter.scale == "watts") == flaws.averages_watts


def test_no_lag_of_up_to_six_readings_looks_like_the_order_of_the_steps():
    for lag in range(1, 7):
        for sign in (1, -1):  # a late meter may have the pair the wrong way round
            levels_dbm = sign * 10.0 * np.array([0] * lag + list(ORDER[:6]))[:6]
            finding = fit_steps(levels_dbm.tolist(), 0).finding(is_last_look=False)
            assert finding is None or finding.name != "PROMPT"


def test_the_fit_of_steps_equals_a_plain_least_squares():
    levels_dbm = np.random.default_rng(0).normal(size=12) + 9 * np.array(ORDER[:12])
    design = np.column_stack([np.ones(12), ORDER[:12], [0.5, *ORDER[:11]]])
    (_, now, before), [squares], *_ = np.linalg.lstsq(design, levels_dbm, rcond=None)
    fit = fit_steps(levels_dbm.tolist(), 0.5)
    expected = (now + before, before, (squares / 9) ** 0.5)
    assert (fit.height_db, fit.leftover_db, fit.noise_db) == pytest.approx(expected)


@pytest.mark.parametrize(("noise_db", "limit_s"), [(0.3, 12), (2, 45)])
def test_noise_alone_shows_no_meter_and_is_not_waited_out_for_long(noise_db, limit_s):
    runs = [learnt(Flaws(noise_db=noise_db), seed, spread_db=0) for seed in range(4)]
    assert not any(result.is_shown for result, _, _ in runs)
    assert np.mean([seconds for _, _, seconds in runs]) < limit_s


def test_an_average_gets_more_readings_a_probe():
    assert [Log(meter, READINGS).hold for meter in (Meter(), Meter(memory=0.75))] == [1, 2]


def test_a_close_call_is_measured_again():
    assert wins(Flaws(noise_db=2), Meter(noise_db=2), 1.5) > 35


def test_the_tail_of_an_average_rarely_makes_a_worse_pattern_win():
    """It takes both the margin and the wait for the tail."""
    assert wins(Flaws(keeps=0.85), Meter(memory=0.75), -1.5) < 8
