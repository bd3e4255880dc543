"""What `irsd compare` sets against the steered surface."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from irsd.client import Client, shapes_of
from irsd.errors import BadInput
from irsd.files.trials import STEERED
from irsd.model.values import Ints, quoted

BUILT_IN = ("random", "zeros", "common", "local", "edge", STEERED)
# The baselines that fix how much is offloaded, and leave the surface steered.
SHARES = {"local": 0.0, "edge": 1.0}


class Setting(NamedTuple):
    """What holds during one block. What is None is left to irsd."""

    states: Ints | None = None  # [N]
    share: float | None = None  # of each device's items, that go to the server


# Returns the setting for a condition's next block.
Baseline: TypeAlias = Callable[[], Setting]


def baselines(
    client: Client, names: Sequence[str], saved: Path | None, generator: np.random.Generator
) -> dict[str, Baseline]:
    """Return the baselines that `names` ask for, by the names of their conditions.

    A name is one of BUILT_IN, a pattern in the file `saved`, or a file of patterns.
    """
    status = client.status()
    state_counts = np.concatenate([[2**shape.bits] * shape.elements for shape in shapes_of(status)])
    stores_beams = any(panel["stores_beams"] for panel in status["panels"])
    beam_count = status["stored_patterns"] if stores_beams else None
    saved_patterns = {}
    if saved is not None:
        saved_patterns = {name: states for states, name in client.read_named(saved)}

    def random_pattern() -> Setting:
        if beam_count:  # such a board can show only its own beams
            return Setting(client.read_pattern("", int(generator.integers(beam_count)) + 1))
        return Setting(generator.integers(state_counts))

    def common_pattern() -> Setting:
        """Ask for it anew each time, since a device may have moved."""
        demand = client.resume()["demand"]
        states = np.array(client.demand(None)["states"])
        client.demand(demand)
        return Setting(states)

    conditions: dict[str, Baseline] = {}
    for name in names:
        if name in saved_patterns:
            conditions[name] = _fixed(saved_patterns[name])
        elif name == "random":
            conditions[name] = random_pattern
        elif name == "zeros":
            conditions[name] = _fixed(np.zeros_like(state_counts))
        elif name == "common":
            conditions[name] = common_pattern
        elif name in SHARES:
            conditions[name] = partial(Setting, share=SHARES[name])
        elif name == STEERED:
            conditions[f"{STEERED} again"] = Setting
        elif Path(name).is_file():
            path = Path(name)
            for number, (states, pattern_name) in enumerate(client.read_named(path), 1):
                conditions[pattern_name or f"{path.stem} {number}"] = _fixed(states)
        else:
            raise BadInput(
                f"--against {quoted(name)} is not {', '.join(BUILT_IN)}, a file of "
                "patterns, or a name in that of --patterns"
            )
    if STEERED in conditions:
        raise BadInput(f"a saved pattern may not have the name {STEERED!r}")
    return conditions


def _fixed(states: Ints) -> Baseline:
    return partial(Setting, states)
