"""The phase and gain of each state by frequency, and their interpolation to the carrier."""

from typing import NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.model.values import Complexes, Floats

MAX_GAIN_DB = 40.0  # a state that reflects more than this is taken for a mistake


class Response(NamedTuple):
    """What S states reflect at F frequencies. Both arrays are [F, S]."""

    phases_rad: Floats
    gains_db: Floats

    def at_carrier(self, frequency_hz: Floats, carrier_hz: float) -> Complexes:
        """Return the reflections [S], 10^(gain / 20) · exp(j·phase), given the frequencies [F].

        The gain in dB and the unwrapped phase are each interpolated linearly.
        """
        order = np.argsort(frequency_hz)
        frequency_hz = frequency_hz[order]
        if not np.diff(frequency_hz).all():
            raise BadInput(
                "a frequency is listed twice. For a row a state, name the column of phases"
            )
        if not frequency_hz[0] * (1 - 1e-9) <= carrier_hz <= frequency_hz[-1] * (1 + 1e-9):
            raise outside_table(carrier_hz, frequency_hz)
        if self.gains_db.max() > MAX_GAIN_DB:
            raise BadInput(f"it holds a gain of {self.gains_db.max():g} dB")

        def interpolated(by_state: Floats) -> Floats:
            return np.array([np.interp(carrier_hz, frequency_hz, values) for values in by_state])

        phase_rad = interpolated(np.unwrap(self.phases_rad[order].T))
        gain_db = interpolated(self.gains_db[order].T)
        return np.asarray(10 ** (gain_db / 20) * np.exp(1j * phase_rad))


def decibels(reflections: Complexes) -> Floats:
    """Return 20·log10 of the magnitudes, with -300 dB for a zero."""
    return np.asarray(20 * np.log10(np.abs(reflections) + 1e-15))


def outside_table(carrier_hz: float, frequency_hz: Floats) -> BadInput:
    """Return the refusal for a carrier that the rising frequencies do not cover."""
    return BadInput(
        f"carrier_hz = {carrier_hz:g} is outside the table, which runs from "
        f"{frequency_hz[0]:g} to {frequency_hz[-1]:g} Hz"
    )
