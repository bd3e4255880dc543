"""The bodies of the API's requests. No text in a request is ever the name of a file."""

import hashlib
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from irsd.client import Client, shapes_of
from irsd.errors import BadInput
from irsd.files.patterns.pattern_file import is_spelled, parse_named
from irsd.model.pattern import Pattern
from irsd.model.stored import picked
from irsd.model.values import Ints, quoted

Place = Annotated[list[float] | str, Field(description="Azimuth, elevation and perhaps metres")]


def id_of(states: Ints, name: str) -> str:
    """Return a saved pattern's id. Unlike its number, that outlasts changes to other patterns."""
    return hashlib.sha256(bytes(states.tolist()) + ascii(name).encode()).hexdigest()[:16]


class Body(BaseModel):
    """A body in which an unknown key or a value of a wrong type is refused."""

    model_config = ConfigDict(strict=True, extra="forbid")


class PatternBody(Body):
    """A pattern, in one of these forms."""

    states: list[float] | list[list[float]] | None = Field(None, description="N, or rows of them")
    hex: str | list[str] | None = Field(None, max_length=2**17, description="A word for each panel")
    pick: int | str | None = Field(None, description="A saved pattern's number from 1, or its name")
    id: str | None = Field(None, description="A saved pattern's, from /api/patterns?ids=true")

    def pattern(self, client: Client, saved: Path | None) -> Pattern | None:
        """Return the pattern that is meant, or None if no form is given."""
        forms = [form for form in (self.states, self.hex, self.pick, self.id) if form is not None]
        if len(forms) > 1:
            raise BadInput("give only one of states, hex, pick and id")
        if self.pick is not None or self.id is not None:
            return self._saved_pattern(client, saved)
        if self.hex is not None:
            return _states_in_hex(self.hex, client)
        return self.states

    def _saved_pattern(self, client: Client, saved: Path | None) -> Ints:
        if saved is None:
            raise BadInput("there are no saved patterns: start `irsd web` with --patterns FILE")
        patterns = client.read_named(saved)
        if self.id is None:
            names = [name for _, name in patterns]
            states, _ = patterns[picked(names, self.pick)]
            return states
        for states, name in patterns:
            if id_of(states, name) == self.id:
                return states
        raise BadInput("that pattern is no longer among the saved ones")


def _states_in_hex(words: str | list[str], client: Client) -> Ints:
    text = words if isinstance(words, str) else " ".join(words)
    line = " ".join(text.split())
    if not line or not is_spelled(line):
        raise BadInput(f"hex = {quoted(line)} is no hex word, such as 0xFF00…")
    return parse_named(line, shapes_of(client.status()))[0].states


class MeasureBody(PatternBody):
    """The pattern to measure. With none, it is the one that is on."""

    repeats: int = Field(1, ge=1, le=1000)


class AimBody(Body):
    """The two places that a beam is to join."""

    source: Place = Field(alias="from")
    target: Place = Field(alias="to")


class SoundBody(Body):
    """How a sounding round is to run."""

    fresh: bool = False
    wait: bool = Field(False, description="Answer with the round's decision, also under a hold")
    under_hold: bool = False


class DemandBody(Body):
    """The devices that have work now."""

    devices: list[dict[str, Any]] | None = Field(description="Each with its id and task_bits")


class TaskBody(Body):
    """A task that has ended, as its device measured it."""

    device: str
    latency_s: float
    predicted_s: float | None = None
    task_bits: float | None = None
    offload_bits: float | None = None
    steered: bool | None = None
    age_s: float = Field(0.0, description="How long ago it ended")
    deadline_s: float | None = None
    where: str | None = Field(None, description="edge, device, or dropped")
    energy_j: float | None = None
