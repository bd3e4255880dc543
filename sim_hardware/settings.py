"""`[emulator]`: the section of a config that only the emulator reads."""

from typing import Annotated

from pydantic import Field, ValidationError, field_validator

from irsd.config import Config
from irsd.config.base import Section
from irsd.config.loading import describe_mistakes
from irsd.errors import BadInput
from irsd.model.values import quoted

Metres = Annotated[float, Field(ge=-1e3, le=1e3)]
Place = Annotated[list[Metres], Field(min_length=3, max_length=3)]


class EmulatorSection(Section):
    """Devices are named by their ids. A place is right, up, and in front of the surface."""

    bench: str | None = None
    seed: int = Field(default=0, ge=0, lt=2**63)
    places: dict[str, Place] = Field(default_factory=dict)
    speeds: dict[str, Annotated[float, Field(ge=0, le=30)]] = Field(default_factory=dict)

    @field_validator("places")
    @classmethod
    def _in_front(cls, places: dict[str, list[float]]) -> dict[str, list[float]]:
        for name, place in places.items():
            if place[2] < 0.01:
                raise BadInput(
                    f"{quoted(name)} must be in front of the surface: give a third number above 0"
                )
        return places

    def check_names(self, ids: list[str | None]) -> None:
        """Refuse a place or a speed of a device that there is not."""
        for name in (*self.places, *self.speeds):
            if name not in ids:
                known = ", ".join(map(quoted, ids))
                raise BadInput(
                    f"[emulator]: no device has the id {quoted(name)}. The ids are {known}"
                )


def emulator_section(config: Config) -> EmulatorSection:
    """Return a config's `[emulator]`, or raise BadInput."""
    try:
        return EmulatorSection.model_validate(config.emulator)
    except ValidationError as error:
        raise BadInput(describe_mistakes(error, within=("emulator",))) from error
