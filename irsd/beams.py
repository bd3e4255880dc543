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
from irsd.model.values import Floats, Ints, numeric_array

if TYPE_CHECKING:
    from irsd.config import Config


class Aimed(NamedTuple):
    """On boards that store their beams it is the one at `place`, `short_db` under a free one."""

    states: Ints
    gain_db: float
    place: int | None = None
    short_db: float = 0.0


def aim(config: "Config", source: Bearing, target: Bearing) -> Aimed:
    """Return the pattern that joins two places, and its gain against perfect elements."""
    if config.stored is not None and not config.stored.has_states:
        raise BadInput("only the beams' names are known, not where they point: use `irsd sound`")
    carrier_hz = config.check_geometry("aiming needs")
    positions = layout.positions_m(config.placements)
    cascade = np.prod([layout.wave(positions, end, carrier_hz) for end in (source, target)], axis=0)

    def gain_db(states: Ints) -> float:
        return float(beam_db(states, config, source, *target))

    states = beam.strongest(0, cascade, config.codebook, config.dead)
    if config.stored is None or not any(config.beams):
        return Aimed(states, gain_db(states))
    place = int(abs(config.stored.reflections(config.codebook) @ cascade).argmax())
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
    """Return a beam in free space, in the shape that the angles broadcast to.

    `source` is the other end, as (azimuth, elevation) in degrees, and perhaps metres. A pattern's
    beam is its predicted gain, against perfect elements. A channel's shows where that `device`'s
    waves come from, at antenna 1: 0 dB is a single wave from that place.
    """
    from irsd.config import Config, load_config
    from irsd.files.patterns import read_pattern

    config = config if isinstance(config, Config) else load_config(Path(config))
    carrier_hz = config.check_geometry("a beam needs")
    positions = layout.positions_m(config.placements)
    incident = layout.wave(positions, layout.checked_bearing("source", source), carrier_hz)
    if isinstance(of, Channel):
        if of.elements != config.elements or not 0 <= device < of.devices:
            raise BadInput(
                f"the channel has N={of.elements} and K={of.devices}, where device {device} on "
                f"{config.elements} elements is asked for"
            )
        cascades = of.cascade[..., 0, device, :].reshape(-1, of.elements)
        cascade = cascades[len(cascades) // 2]
        lit = incident * cascade.conj() / (np.abs(cascade).mean() + 1e-300)
    else:
        shapes = [panel.shape for panel in config.panels]
        states = as_states(
            of,
            lambda text: read_pattern(text, shapes, None, Path()),
            lambda: [(own.rows, own.cols) for own in shapes],
        )
        counts = config.codebook.state_counts(config.elements)
        lit = incident * config.codebook.reflection(
            check_states("the pattern", states, counts, len(counts))
        )
    angles = (
        numeric_array("azimuth_deg", azimuth_deg),
        numeric_array("elevation_deg", elevation_deg),
    )
    return beam.over_angles_db(config.placements, lit, *angles, distance_m, carrier_hz)
