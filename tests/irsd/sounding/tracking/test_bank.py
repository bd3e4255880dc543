"""The bank of filters, on readings that follow its own model."""

from types import SimpleNamespace

import numpy as np
import pytest

from irsd import Codebook
from irsd.sounding.aperture import Aperture, Beam
from irsd.sounding.plan import make_plan
from irsd.sounding.tracking.bank import Bank
from irsd.sounding.tracking.motion import DOPPLER_RATES, SLOPE_RATE
from tests.support.sounding import BOARD

APERTURE = Aperture(make_plan("power", 64, [BOARD], (1, 1), {}), Codebook.uniform(1))
START, DIRECT, READING_S = np.array([0.2, 1.0, -0.02]), 3.0, 0.009


def followed(rate=0.0, doppler_rate=0.0, noise_db=0.3, readings=200):
    """Return the bank, and the true steering and direct path at the end."""
    bank = Bank.of(APERTURE, Beam(DIRECT, APERTURE.wave(START), START), 0.0)
    generator = np.random.default_rng(0)
    for n in range(1, readings + 1):
        time_s = n * READING_S
        steering = START + np.array([0, rate * time_s, 0])
        direct = DIRECT * np.exp(1j * doppler_rate * time_s)
        states = APERTURE.quantize(bank.aim(time_s, n))
        field = direct + APERTURE.centred(states) @ APERTURE.wave(steering)
        amplitude = abs(field) * 10 ** (generator.normal(0, noise_db) / 20)
        bank = bank.after(states, amplitude, time_s, 0.3)
    return bank, steering, direct


@pytest.fixture(scope="module", params=[(0.5, 100), (-0.8, -200)], ids=str)
def walk(request):
    """A bank that has followed a walker, and the truth at the end."""
    rate, doppler_rate = request.param
    bank, steering, direct = followed(rate, doppler_rate)
    return SimpleNamespace(
        bank=bank, steering=steering, direct=direct, rate=rate, doppler_rate=doppler_rate
    )


def test_it_follows_the_steering(walk):
    assert walk.bank.beam().steering == pytest.approx(walk.steering, abs=0.03)


def test_it_learns_the_speed(walk):
    assert walk.bank.mean[SLOPE_RATE] == pytest.approx(walk.rate, abs=0.15)


def test_it_learns_the_doppler_rate(walk):
    assert walk.bank.weights @ DOPPLER_RATES == pytest.approx(walk.doppler_rate, abs=15)


def test_it_learns_the_direct_paths_phase(walk):
    assert abs(np.angle(walk.bank.direct / walk.direct)) < 0.5


def test_a_device_that_stands_is_known_to():
    assert followed()[0].weights[0] > 0.8


def test_a_meter_that_is_noisier_than_was_told_is_learnt():
    assert followed(noise_db=2)[0].model_error > 2 * followed()[0].model_error


def test_a_wild_reading_hardly_moves_it():
    bank, steering, _ = followed()
    states = APERTURE.quantize(bank.aim(bank.time_s, 0))
    assert bank.after(states, 1e3, bank.time_s, 0.3).beam().steering == pytest.approx(
        steering, abs=0.02
    )


def test_weaker_waves_are_dropped_when_the_device_has_left_their_place():
    assert followed(rate=0.5)[0].is_stale
    assert not followed()[0].is_stale
