"""Reads what each state of an element reflects at the carrier, from a table or Touchstone files."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from irsd.errors import BadInput
from irsd.files.calibration.response import Response, decibels
from irsd.files.calibration.table import reflections_from_table
from irsd.files.calibration.touchstone import is_touchstone, parse_touchstone
from irsd.files.common.text import read_text, refuse_lost_letters
from irsd.model.values import Complexes


def read_calibration(
    source: Path | Sequence[Path],
    states: int,
    carrier_hz: float | None,
    say: Callable[[str], None] = lambda _: None,
) -> Complexes:
    """Return the reflection of each state [S] at the carrier.

    `source` is one table, or a Touchstone file for each state. `say` is told how each was read.
    """
    paths = [source] if isinstance(source, Path) else source
    if len(paths) not in (1, states):
        raise BadInput(f"calibration lists {len(paths)} files, but the panel has {states} states")
    if carrier_hz is None:
        raise BadInput("calibration needs carrier_hz in [cell]")
    parts = []
    for state, path in enumerate(paths):
        text = read_text(path, only_numbers_matter=True)
        try:
            if is_touchstone(path.name, text):
                reflections = _from_touchstone(text, carrier_hz)
                how = f"S11 of state {state}"
                if len(paths) == 1:
                    raise BadInput(
                        f"a Touchstone file is one state. List one for each of the {states}, "
                        'as in calibration = ["state0.s1p", "state1.s1p"]'
                    )
            elif len(paths) > 1:
                raise BadInput("each file of a list must be a one-port Touchstone file")
            else:
                refuse_lost_letters(text)  # a "°" in a header marks a column of phases
                reflections, how = reflections_from_table(text, states, carrier_hz)
        except BadInput as error:
            raise BadInput(f"{path}: {error}") from error
        parts.append(reflections)
        say(f"{path.name}: {how}")
    return np.concatenate(parts)


def _from_touchstone(text: str, carrier_hz: float) -> Complexes:
    frequency_hz, s11 = parse_touchstone(text)
    response = Response(np.angle(s11)[:, None], decibels(s11)[:, None])
    return response.at_carrier(frequency_hz, carrier_hz)
