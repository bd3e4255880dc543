"""The flags that say how to read a log, and refusals that suggest them."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from irsd.errors import Advised, BadInput

# The flags whose names are not those of their fields.
_FLAGS = {"patterns": "pattern", "powers": "power", "form": "pattern-format"}


@dataclass(frozen=True)
class Choices:
    """The user's flags. `a | b` has those of both, and b's where they differ."""

    patterns: Sequence[str] = ()  # columns, or an array
    powers: Sequence[str] = ()  # the same
    unit: str | None = None
    where: Sequence[str] = ()  # each is COLUMN=VALUE
    frequency_hz: float | None = None
    form: str | None = None  # of the patterns, such as "hex"
    sent: str | None = None  # the array of the symbols that were sent

    def __or__(self, more: Self) -> Self:
        given: dict[str, Any] = {key: value for key, value in vars(more).items() if value}
        given["where"] = (*self.where, *more.where)
        return replace(self, **given)

    def arguments(self) -> list[str]:
        """Return the words of a command line that gives these choices."""
        words = []
        for field in fields(self):
            flag = "--" + _FLAGS.get(field.name, field.name).replace("_", "-")
            value = getattr(self, field.name)
            if isinstance(value, float):
                words += [flag, f"{value:.10g}"]
            elif isinstance(value, str):
                words += [flag, value]
            elif value:
                for item in value:
                    words += [flag, item]
        return words


class Undecided(Advised):
    """A log that can be read in several ways, with the flags for each."""

    def __init__(self, problem: str, options: Sequence[Choices], after: str = "") -> None:
        super().__init__(problem, [option.arguments() for option in options], after)
        self.options = options

    def with_working_options(self, read: Callable[[Choices], object]) -> BadInput:
        """Return this refusal without the options that `read` refuses.

        An option that only leads to a further question stays. The user answers that one next.
        """
        working = []
        causes = []
        for option in self.options:
            try:
                read(option)
            except Undecided:
                pass
            except BadInput as error:
                causes.append(f"With {shlex.join(option.arguments())}: {error}")
                continue
            working.append(option)
        if working or not causes:
            return Undecided(self.problem, working or self.options, self.after)
        problem, _, _invitation_to_choose = self.problem.rpartition(". ")
        return BadInput(f"{problem}, and no choice works. {causes[0]}")
