"""What the commands that talk to a running daemon share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from irsd.cli.program import FAILED, note

if TYPE_CHECKING:
    from irsd import Client
    from irsd.model.values import Ints
    from irsd.wire.messages import DecisionMessage, Status

# How long the daemon may take to answer: longer than the longest solve that a config may ask for.
ANSWER_TIMEOUT_S = 15
# How long a tracker on a slow radio may take to publish its next decision.
TRACKER_DECISION_S = 5.0
# The modes in which the pattern that is on may be a probe.
PROBING_MODES = ("sounding", "tracking", "sweeping")


def connect(config: Path | None, key: Path | None) -> "Client":
    """Return a client of the daemon that runs this config, or of one at the default addresses."""
    from irsd import Client

    return Client.from_config(config, key=key, timeout_s=ANSWER_TIMEOUT_S)


@contextlib.contextmanager
def failures_of_the_bench() -> Iterator[None]:
    """Make a measurement that began and then failed exit as a failure, not as a user's mistake."""
    from irsd.wire.connection import Unfinished

    try:
        yield
    except Unfinished as error:
        raise OSError(str(error)) from error


def apply_pattern(client: "Client", states: "Ints") -> "Status":
    """Set and hold a pattern, and return the status. Exit if the boards do not confirm it."""
    from irsd.cli.output.status import unconfirmed

    status = client.set(states)
    if not status["confirmed"]:
        note(unconfirmed(status["panels"]))
        raise typer.Exit(FAILED)
    return status


def pattern_words(client: "Client") -> str:
    """Return the pattern that serves the devices, as a hex word for each panel."""
    import numpy as np

    from irsd.client import shapes_of
    from irsd.files.patterns import as_words

    return as_words(np.array(serving_states(client)), shapes_of(client.status()))


def serving_states(client: "Client") -> list[int]:
    """Return the states of the pattern that serves the devices, or raise OSError if unsure."""
    serving = _message_with_serving_pattern(client)
    if not serving["confirmed"]:
        raise OSError("the boards have not confirmed a pattern: see `irsd status`")
    stored = serving.get("stored")  # a decision has it only where patterns are stored
    if stored and not stored["has_states"]:
        raise OSError(f"the states of the stored beam {stored['name']!r} are not known")
    return serving["states"]


def _message_with_serving_pattern(client: "Client") -> "Status | DecisionMessage":
    """Return the status, or a tracker's next decision, since its status may show a probe."""
    status = client.status()
    if status["mode"] == "tracking":
        decision = next(client.decisions(TRACKER_DECISION_S), None)
        if decision is not None:
            return decision
    if status["mode"] in PROBING_MODES:
        raise OSError(f"the daemon is {status['mode']}, so a probe is on: wait, or `irsd hold`")
    return status
