"""What the page draws over azimuth and elevation: a pattern's beam, and where the devices are."""

import math

import numpy as np

from irsd import beams
from irsd.config import Config
from irsd.model.channel import Channel
from irsd.model.layout import Bearing
from irsd.wire.header import Json
from irsd.wire.messages import ComplexArray
from irsd_drivers import packing

# The columns and the rows of a beam's picture, from its top left.
AZIMUTHS_DEG = np.arange(-80, 81, 2)
ELEVATIONS_DEG = np.arange(50, -51, -2)
# A channel points somewhere if its strongest wave is within this of being its only one. Random
# phases on 256 elements give about −15 dB, and a room with strong reflections −7.
LEAST_WAVE_DB = -10.0


def beam(states: bytes, source: Bearing, config: Config) -> Json:
    """Return a pattern's predicted gain [elevation, azimuth], with its axes."""
    pattern = np.frombuffer(states, np.uint8)
    gains_db = beams.beam_db(pattern, config, source, AZIMUTHS_DEG, ELEVATIONS_DEG[:, None])
    return {
        "from": source if math.isfinite(source.distance_m) else source[:2],
        "digits": packing.to_digits(states),
        "azimuth_deg": AZIMUTHS_DEG.tolist(),
        "elevation_deg": ELEVATIONS_DEG.tolist(),
        "gain_db": gains_db.round(1).tolist(),
    }


def direction(cascade: ComplexArray, source: Bearing, config: Config) -> list[int] | None:
    """Return the azimuth and elevation of a device's strongest wave, or None if none stands out."""
    gains = np.array(cascade["re"]) + 1j * np.array(cascade["im"])
    channel = Channel(np.zeros((1, 1)), gains[None, None])
    waves_db = beams.beam_db(channel, config, source, AZIMUTHS_DEG, ELEVATIONS_DEG[:, None])
    if waves_db.max() < LEAST_WAVE_DB:
        return None
    row, column = np.unravel_index(waves_db.argmax(), waves_db.shape)
    return [int(AZIMUTHS_DEG[column]), int(ELEVATIONS_DEG[row])]
