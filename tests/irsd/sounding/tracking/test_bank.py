"""The bank of filters, on readings that follow its own model."""

import numpy as np
import pytest

from irsd import Codebook
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.plan import make_plan
from irsd.sounding.tracking.bank import RATE, SPINS, Bank
from tests.support.sounding import BOARD

APERTURE = Aperture(make_plan("power", 64, [BOARD], (1, 1), {}), Codebook.uniform(1))
START, DIRECT, READING_S = np.array([0.2, 1.0, -0.02]), 3.0, 0.009


def followed(rate=0.0, spin=0.0, noise_db=0.3, readings=200):
    """Return the bank, and the true steering and direct path at the end."""
    bank = Bank.of(APERTURE, Beam(DIRECT, APERTURE.wave(START), START), 0.0)
    generator = np.random.default_rng(0)
    for n in range(1, readings + 1):
        time_s = n * READING_S
        steering, direct = (
            START + np.array([0, rate * time_s, 0]),
            DIRECT * np.exp(1j * spin * time_s),
        )
        states = APERTURE.quantize(bank.aim(time_s, n))
        field = direct + APERTURE.centred(states) @ APERTURE.wave(steering)
        amplitude = abs(field) * 10 ** (generator.normal(0, noise_db) / 20)
        bank = bank.after(states, amplitude, time_s, 0.3)
    return bank, steering, direct


@pytest.mark.parametrize(("rate", "spin"), [(0.5, 100), (-0.8, -200)])
def test_it_learns_the_speed_and_the_direct_paths_phase(rate, spin):
    bank, steering, direct = followed(rate, spin)
    assert bank.beam().steering == pytest.approx(steering, abs=0.03)
    assert bank.mean[RATE] == pytest.approx(rate, abs=0.15)
    assert bank.weights @ SPINS == pytest.approx(spin, abs=15)
    assert abs(np.angle(bank.direct / direct)) < 0.5


def test_a_device_that_stands_is_known_to():
    assert followed()[0].weights[0] > 0.8


def test_a_meter_that_is_noisier_than_was_told_is_learnt():
    assert followed(noise_db=2)[0].misfit > 2 * followed()[0].misfit


def test_a_wild_reading_hardly_moves_it():
    bank, steering, _ = followed()
    states = APERTURE.quantize(bank.aim(bank.time_s, 0))
    assert bank.after(states, 1e3, bank.time_s, 0.3).beam().steering == pytest.approx(
        steering, abs=0.02
    )


def test_weaker_waves_are_dropped_when_the_device_has_left_their_place():
    assert followed(rate=0.5)[0].is_stale
    assert not followed()[0].is_stale
