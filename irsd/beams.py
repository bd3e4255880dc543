"""Beams of a configured surface in free space: aiming one, and `irsd.beam_db`."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model import beam, layout
from irsd.model.channel import Channel
from irsd.model.codebook import check_states
from irsd.model.layout import Bearing
from irsd.model.pattern import Pattern, as_states
from irsd.model.values import Complexes, Floats, Ints, numeric_array

if TYPE_CHECKING:
    from irsd.config import Config


class Aimed(NamedTuple):
    """A pattern that joins two places."""

    states: Ints
    gain_db: float  # against perfect elements
    # On boards that store their beams:
    place: int | None = None  # which of those it is, from 0
    short_db: float = 0.0  # how far it falls short of a pattern that is chosen freely


def aim(config: "Config", source: Bearing, target: Bearing) -> Aimed:
    """Return the pattern that joins two places, and its gain against perfect elements."""
    if config.stored is not None and not config.stored.has_states:
        raise BadInput("only the beams' names are known, not where they point: use `irsd sound`")
    carrier_hz = config.check_geometry("aiming needs")
    positions = layout.positions_m(config.placements)
    waves = [layout.wave(positions, end, carrier_hz) for end in (source, target)]
    cascade = np.prod(waves, axis=0)  # [N], from the source by way of each element to the target

    def gain_db(states: Ints) -> float:
        return float(beam_db(states, config, source, *target))

    states = beam.strongest(0, cascade, config.codebook, config.dead)
    if config.stored is None or not any(config.beams):
        return Aimed(states, gain_db(states))
    amplitudes = abs(config.stored.reflections(config.codebook) @ cascade)
    place = int(amplitudes.argmax())
    stored = config.stored.pattern(place)
    stored_db = gain_db(stored)
    return Aimed(stored, stored_db, place, gain_db(states) - stored_db)


def beam_db(
    of: Pattern | Channel,
    config: "str | Path | Config",
    source: ArrayLike,
    azimuth_deg: ArrayLike,
    elevation_deg: ArrayLike = 0.0,
    distance_m: float = np.inf,
    *,
    device: int = 0,
) -> Floats:
    """Return a beam in free space in dB, in the shape that the angles broadcast to.

    `source` is the other end, as (azimuth, elevation) in degrees, and perhaps metres. A pattern's
    beam is its predicted gain, against perfect elements. A channel's shows where that `device`'s
    waves come from, at antenna 1: 0 dB is a single wave from that place.
    """
    from irsd.config import Config, load_config

    if not isinstance(config, Config):
        config = load_config(Path(config))
    carrier_hz = config.check_geometry("a beam needs")
    positions = layout.positions_m(config.placements)
    incident = layout.wave(positions, layout.checked_bearing("source", source), carrier_hz)
    if isinstance(of, Channel):
        cascade = _central_cascade(of, config, device)
        # The conjugate is the ideal reflection for this channel, so its beam points at the waves.
        outgoing = incident * cascade.conj() / (np.abs(cascade).mean() + 1e-300)
    else:
        outgoing = incident * _reflection(of, config)
    azimuths = numeric_array("azimuth_deg", azimuth_deg)
    elevations = numeric_array("elevation_deg", elevation_deg)
    return beam.over_angles_db(
        config.placements, outgoing, azimuths, elevations, distance_m, carrier_hz
    )


def _central_cascade(channel: Channel, config: "Config", device: int) -> Complexes:
    """Return a device's gain by way of each element [N], at antenna 1 and the middle subcarrier."""
    if channel.elements != config.elements or not 0 <= device < channel.devices:
        raise BadInput(
            f"the channel has N={channel.elements} and K={channel.devices}, where device {device} "
            f"on {config.elements} elements is asked for"
        )
    by_subcarrier = channel.cascade[..., 0, device, :].reshape(-1, channel.elements)
    cascade: Complexes = by_subcarrier[len(by_subcarrier) // 2]
    return cascade


def _reflection(pattern: Pattern, config: "Config") -> Complexes:
    """Return each element's reflection coefficient [N] under a pattern of any form."""
    from irsd.files.patterns import read_pattern

    shapes = [panel.shape for panel in config.panels]
    states = as_states(
        pattern,
        lambda source: read_pattern(source, shapes, None, Path()),
        lambda: [(shape.rows, shape.cols) for shape in shapes],
    )
    state_counts = config.codebook.state_counts(config.elements)
    checked = check_states("the pattern", states, state_counts, len(state_counts))
    return config.codebook.reflection(checked)
