"""What the API takes. No text in a request is ever the name of a file."""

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
    """Unlike a pattern's number, it outlasts changes to other lines of its file."""
    return hashlib.sha256(bytes(states.tolist()) + ascii(name).encode()).hexdigest()[:16]


class Body(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")


class PatternBody(Body):
    """One of these."""

    states: list[float] | list[list[float]] | None = Field(None, description="N, or rows of them")
    hex: str | list[str] | None = Field(None, max_length=2**17, description="A word for each panel")
    pick: int | str | None = Field(None, description="A saved pattern's number from 1, or its name")
    id: str | None = Field(None, description="A saved pattern's, from /api/patterns?ids=true")

    def pattern(self, client: Client, saved: Path | None) -> Pattern | None:
        if sum(own is not None for own in (self.states, self.hex, self.pick, self.id)) > 1:
            raise BadInput("give only one of states, hex, pick and id")
        if self.pick is not None or self.id is not None:
            if saved is None:
                raise BadInput("there are no saved patterns: start `irsd web` with --patterns FILE")
            named = client.read_named(saved)
            if self.id is not None:
                if (found := {id_of(*own): own[0] for own in named}.get(self.id)) is None:
                    raise BadInput("that pattern is no longer among the saved ones")
                return found
            return named[picked([name for _, name in named], self.pick)][0]
        if self.hex is None:
            return self.states
        words = " ".join((self.hex if isinstance(self.hex, str) else " ".join(self.hex)).split())
        if not words or not is_spelled(words):
            raise BadInput(f"hex = {quoted(words)} is no hex word, such as 0xFF00…")
        return parse_named(words, shapes_of(client.status()))[0].states


class MeasureBody(PatternBody):
    """With no pattern, the one that is on."""

    repeats: int = Field(1, ge=1, le=1000)


class AimBody(Body):
    source: Place = Field(alias="from")
    target: Place = Field(alias="to")


class SoundBody(Body):
    fresh: bool = False
    wait: bool = Field(False, description="Answer with the round's decision, also under a hold")
    under_hold: bool = False


class DemandBody(Body):
    devices: list[dict[str, Any]] | None = Field(description="Each with its id and task_bits")


class TaskBody(Body):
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
