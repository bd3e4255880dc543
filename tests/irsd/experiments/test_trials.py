"""The statistics of a comparison, against a known truth."""

import numpy as np
import pytest
from scipy import stats

from irsd.experiments.trials import Gap, paired, results, usable
from irsd.files.trials import Trial

DEVICES = {"a": 0.6, "b": 1.0, "c": 1.4}  # each one's mean latency
NOISE = 0.1  # of a task, and of a cycle, as the deviation of a logarithm


def around_one(generator, deviation):
    return generator.lognormal(-(deviation**2) / 2, deviation)


def drawn(generator, cycles, factors):
    """A drift is shared by a cycle, and a pattern's luck by a block. Both lean to the long side."""
    trials = []
    for cycle in range(cycles):
        drift = around_one(generator, NOISE)
        for name, (factor, luck) in factors.items():
            level = factor * drift * around_one(generator, luck)
            for device, mean_s in DEVICES.items():
                latency_s = level * mean_s * around_one(generator, NOISE)
                trials.append(Trial(cycle, name, latency_s, device, on_time=latency_s < 2))
    return trials


def true_share_under(latency_s, factor, luck):
    variance = luck**2 + 2 * NOISE**2
    medians_s = factor * np.array(list(DEVICES.values())) * np.exp(-variance / 2)
    return stats.lognorm.cdf(latency_s, np.sqrt(variance), scale=medians_s).mean()


@pytest.mark.parametrize("cycles", [5, 15])
@pytest.mark.parametrize("luck", [0.35, 0.9], ids=["usual", "a long tail"])
def test_intervals_cover_the_truth(cycles, luck):
    generator = np.random.default_rng(cycles)
    factors = {"steered": (1, 0.05), "random": (2, luck), "same": (1, 0.05)}
    on_time = true_share_under(2, 2, luck)
    covered = []
    for _ in range(600):
        steered, random, same = results(drawn(generator, cycles, factors))
        truths = [
            (steered.mean_s, 1),
            (random.mean_s, 2),
            (random.saving, 0.5),
            (same.saving, 0),
            (random.on_time, on_time),
        ]
        low, high = (true_share_under(end, 2, luck) for end in random.median_s[1:])
        covered.append(
            [*(each.low < truth < each.high for each, truth in truths), low < 0.5 < high]
        )
    assert np.mean(covered, axis=0).min() >= 0.93
    assert np.mean(covered) < 0.98  # and they are not simply wide


def test_with_one_task_a_block_and_no_tail_the_interval_is_students():
    values = np.array([1.01, 0.99, 1.02, 0.97, 1.0])
    [found] = results([Trial(n, "steered", value) for n, value in enumerate(values)])
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert found.mean_s[1:] == pytest.approx(expected, 1e-3)


def test_a_device_that_is_missing_under_one_condition_shifts_no_mean():
    trials = [Trial(n, name, 1.0, "slow") for n in range(5) for name in ("steered", "zeros")]
    trials += [Trial(n, "steered", 0.2, "quick") for n in range(5)]
    trials += [Trial(0, "zeros", 0.2, "quick")]
    assert results(trials)[1].saving.value == pytest.approx(0)
    assert paired(trials).gaps == [Gap("quick", "zeros", 4)]


def test_a_device_with_more_frames_under_one_condition_weighs_no_more():
    trials = [Trial(1, name, 1.0, "slow", energy_j=3.0) for name in ("steered", "zeros")]
    trials += 9 * [Trial(1, "steered", 0.2, "quick", energy_j=1.0)]
    trials += [Trial(1, "zeros", 0.2, "quick", energy_j=1.0)]
    for result in results(trials):
        assert (result.mean_s.value, result.energy_j.value) == pytest.approx((0.6, 2.0))


def test_a_cycle_in_which_a_baseline_cut_the_only_device_off_is_named_and_not_counted():
    trials = [Trial(cycle, "steered", 1.0, "a") for cycle in range(5)]
    assert usable(trials, ["steered", "random"]) == (0, 0)
    trials += [Trial(cycle, "random", 2.0, "a") for cycle in (0, 0, 3)]
    assert usable(trials, ["steered", "random"]) == (2, 2)
    assert paired(trials)[1:] == (5, [Gap("a", "random", 3)])
