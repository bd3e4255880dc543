"""What the commands for a running daemon share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from irsd.cli.program import FAILED, note

if TYPE_CHECKING:
    from irsd import Client
    from irsd.model.values import Ints
    from irsd.wire.header import Json

DECISION_S = 5.0  # that a tracker may take, on a slow radio


def connect(config: Path | None, key: Path | None) -> "Client":
    from irsd import Client

    # Longer than the longest solve that a config may ask for.
    return Client.from_config(config, key=key, timeout_s=15)


@contextlib.contextmanager
def failures_of_the_bench() -> Iterator[None]:
    """A measurement that was accepted and then failed is no mistake of the user's."""
    from irsd.wire.connection import Unfinished

    try:
        yield
    except Unfinished as error:
        raise OSError(str(error)) from error


def apply_pattern(client: "Client", states: "Ints") -> "Json":
    """Return the status, or exit if the boards do not confirm the pattern."""
    from irsd.cli.output.status import unconfirmed

    state = client.set(states)
    if not state["confirmed"]:
        note(unconfirmed(state["panels"]))
        raise typer.Exit(FAILED)
    return state


def pattern_words(client: "Client") -> str:
    """Return the hex words of the pattern that serves, if the boards have confirmed it."""
    import numpy as np

    from irsd.client import shapes_of
    from irsd.files.patterns import as_words

    return as_words(np.array(serving_states(client)), shapes_of(client.status()))


def serving_states(client: "Client") -> list[int]:
    state = client.status()
    if state["mode"] == "tracking":  # what is on may be a probe
        state = next(client.decisions(DECISION_S), state)
    if state.get("mode") in ("sounding", "tracking", "sweeping"):
        raise OSError(f"the daemon is {state['mode']}, so a probe is on: wait, or `irsd hold`")
    if not state["confirmed"]:
        raise OSError("the boards have not confirmed a pattern: see `irsd status`")
    if (state.get("stored") or {}).get("has_states") is False:
        raise OSError(f"the states of the stored beam {state['stored']['name']!r} are not known")
    states: list[int] = state["states"]
    return states
