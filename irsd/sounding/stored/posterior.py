"""Predicts one device's amplitude under every stored pattern, from readings of a few.

    amplitude / usual − 1 = height · rises[pattern, hypothesis] + residual

A hypothesis is a beam that the device stands in, and its height above the usual level. The
residual is a Gaussian process, whose kernel is the patterns' likeness. Constants are tuned.
Shapes: P patterns, T readings, H hypotheses.
"""

import numpy as np

from irsd.model.values import Floats, Ints
from irsd.sounding.stored.likeness import Likeness

HEIGHTS = np.array([0.7, 1.3, 2.2, 3.5, 5.5, 9.0, 15, 25])  # in amplitude, over the usual level
TALLEST = 35.0  # times the scatter: a taller beam's side lobes would scatter the readings more
USUAL_QUANTILE = 0.35  # of the amplitudes, which is taken for the usual level
FIRST_SCATTER = 0.25  # the residual's RMS before any reading, over the usual level
FIRST_READINGS = 6  # that guess holds as firmly as so many readings
SCATTER_GAIN = 1.5  # the factor on the residual's estimated variance
UNSHARED = 0.3  # of that variance, which like patterns do not share
MISMATCH = 0.12  # of a reading's rise, by which the model may miss it
MOST_READINGS = 256  # the strongest and the latest are taken: a limit on time


def expected_amplitudes(
    likeness: Likeness, places: Ints, amplitudes: Floats, noise_db: float
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation [P] of each pattern's amplitude.

    `amplitudes` [T] were read under the patterns with the indices `places` [T].
    """
    usual = float(np.quantile(amplitudes, USUAL_QUANTILE)) + 1e-300
    seen = amplitudes / usual - 1
    residual_variance = _residual_variance(seen)
    strongest = np.argsort(seen)[-MOST_READINGS // 2 :]
    latest = np.arange(len(seen))[-MOST_READINGS // 2 :]
    kept = np.union1d(strongest, latest)
    seen = seen[kept]
    places = places[kept]

    meter_variances = ((1 + seen) * noise_db / 8.686) ** 2  # 8.686 dB is one neper
    noise = residual_variance * UNSHARED + (MISMATCH * seen) ** 2 + meter_variances
    covariance = residual_variance * likeness.kernel(places) + 1  # the 1 frees the usual level
    inverse = np.linalg.inv(covariance[places] + np.diag(noise))

    rises = likeness.rises
    whitened_seen = inverse @ seen
    whitened_rises = inverse @ rises[places]
    height, squared_height = _height_moments(
        matches=whitened_seen @ rises[places],
        energies=(whitened_rises * rises[places]).sum(axis=0),
        residual_variance=residual_variance,
    )
    rise = rises @ height
    mean = 1 + rise + covariance @ (whitened_seen - whitened_rises @ height)
    rise_variance = np.maximum(np.einsum("ph,ph,h->p", rises, rises, squared_height) - rise**2, 0)
    variance_left = residual_variance + 1 - np.sum(covariance * (covariance @ inverse), axis=1)
    deviation = np.sqrt(rise_variance + np.maximum(variance_left, 0))
    return usual * np.maximum(mean, 0.01), usual * deviation


def _residual_variance(seen: Floats) -> float:
    """Estimate it from the readings' rises [T], clipped so that the beam does not count."""
    squares = np.sum(np.minimum(np.abs(seen), np.median(np.abs(seen)) * 2) ** 2)
    prior_squares = FIRST_READINGS * FIRST_SCATTER**2
    # It stays a NumPy double, so that products with single precision are made in double.
    variance: float = SCATTER_GAIN * (squares + prior_squares) / (len(seen) + FIRST_READINGS)
    return variance


def _height_moments(
    matches: Floats, energies: Floats, residual_variance: float
) -> tuple[Floats, Floats]:
    """Return each hypothesis's probability [H] times its mean height, and its mean squared height.

    The log-likelihood of a height h is `h · match − h² · energy / 2`.
    """
    log_likelihoods = np.outer(HEIGHTS, matches) - np.outer(HEIGHTS**2 / 2, energies)
    weights = np.exp(np.maximum(log_likelihoods - log_likelihoods.max(), -40))
    weights /= 1 + (HEIGHTS[:, None] / (TALLEST * residual_variance**0.5)) ** 4
    height = HEIGHTS @ weights / weights.sum()
    squared_height = HEIGHTS**2 @ weights / weights.sum()
    return height.astype(np.float32), squared_height.astype(np.float32)
