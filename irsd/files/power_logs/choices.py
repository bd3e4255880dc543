"""The flags that say how to read a log, and refusals that suggest them."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from irsd.errors import Advised, BadInput

MOST_FURTHER_CHOICES = 4
_FLAGS = {"patterns": "pattern", "powers": "power", "form": "pattern-format"}


@dataclass(frozen=True)
class Choices:
    patterns: Sequence[str] = ()
    powers: Sequence[str] = ()
    unit: str | None = None
    where: Sequence[str] = ()
    frequency_hz: float | None = None
    form: str | None = None
    sent: str | None = None

    def __or__(self, more: Self) -> Self:
        given: dict[str, Any] = {key: value for key, value in vars(more).items() if value}
        given["where"] = (*self.where, *more.where)
        return replace(self, **given)

    def arguments(self) -> list[str]:
        words = []
        for field in fields(self):
            value, flag = getattr(self, field.name), _FLAGS.get(field.name, field.name)
            for each in [value] if isinstance(value, str | float) else value or ():
                text = f"{each:.10g}" if isinstance(each, float) else each
                words += ["--" + flag.replace("_", "-"), text]
        return words


class Undecided(Advised):
    """A log that can be read in several ways, with the flags for each."""

    def __init__(self, problem: str, options: Sequence[Choices], after: str = "") -> None:
        super().__init__(problem, [option.arguments() for option in options], after)
        self.options = options

    def tried(self, read: Callable[[Choices], object]) -> BadInput:
        """Return it with the options that work, each with whatever further flags it needs."""
        working, causes = [], []
        for option in self.options:
            for _ in range(MOST_FURTHER_CHOICES):
                try:
                    read(option)
                except Undecided as further:
                    option |= further.options[0]
                except BadInput as error:
                    causes.append(f"With {shlex.join(option.arguments())}: {error}")
                    break
                else:
                    working.append(option)
                    break
        if working or not causes:
            return Undecided(self.problem, working or self.options, self.after)
        return BadInput(f"{self.problem.rpartition('. ')[0]}, and no choice works. {causes[0]}")
