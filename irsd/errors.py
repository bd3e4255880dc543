"""The errors that are the user's to mend."""

import shlex
from collections.abc import Sequence


class BadInput(ValueError):
    """A mistake in an argument, a file or a message. Its text names the cause and the way out."""


class Advised(BadInput):
    """A refusal with its ways out. Each is the arguments to add to the same command."""

    def __init__(self, problem: str, ways: Sequence[Sequence[str]], after: str = "") -> None:
        self.problem, self.ways, self.after = problem, ways, after
        super().__init__(
            "\n  ".join([problem, *map(shlex.join, ways)]) + f"\n{after}" * bool(after)
        )


class KeyAdvised(Exception):
    """A refusal with its ways out. Each is a line of TOML, for the config's table at fault."""

    def __init__(self, problem: str, *ways: str) -> None:
        self.problem, self.ways = problem, ways
        super().__init__(f"{problem}: give {' or '.join(ways)}" if ways else problem)


class Misconfigured(KeyAdvised, BadInput):
    pass


def about(subject: object, error: BadInput) -> BadInput:
    """Return the same refusal, with the name of what it is about."""
    text = error.problem if isinstance(error, Advised) else str(error)
    text = text if text.startswith((f"{subject} ", f"{subject}:")) else f"{subject}: {text}"
    return Advised(text, error.ways, error.after) if isinstance(error, Advised) else BadInput(text)


def lacking(package: str, extra: str) -> OSError:
    """Return the error for an optional library that is not installed."""
    return OSError(
        f'this needs {package}, of the extra irsd[{extra}]. In a clone: pip install ".[{extra}]"'
    )
