"""The errors that are the user's to mend."""

import shlex
from collections.abc import Sequence


class BadInput(ValueError):
    """A mistake in an argument, a file or a message. Its text names the cause and the way out."""


class Advised(BadInput):
    """A mistake on the command line, with its ways out.

    Each of `ways` is the arguments to add to the same command. `after` is a closing remark.
    """

    def __init__(self, problem: str, ways: Sequence[Sequence[str]], after: str = "") -> None:
        self.problem = problem
        self.ways = ways
        self.after = after

        lines = [problem]
        lines += [f"  {shlex.join(way)}" for way in ways]
        if after:
            lines.append(after)
        super().__init__("\n".join(lines))


class KeyAdvised(Exception):
    """An error with its ways out. Each is a line of TOML, for the config's table at fault."""

    def __init__(self, problem: str, *ways: str) -> None:
        self.problem = problem
        self.ways = ways
        super().__init__(f"{problem}: give {' or '.join(ways)}" if ways else problem)


class Misconfigured(KeyAdvised, BadInput):
    """A mistake in the config, with the lines that would mend it."""


def about(subject: object, error: BadInput) -> BadInput:
    """Return the same error with its subject in front, such as a file's name, if it lacks that."""
    text = error.problem if isinstance(error, Advised) else str(error)
    if not text.startswith((f"{subject} ", f"{subject}:")):
        text = f"{subject}: {text}"
    if isinstance(error, Advised):
        return Advised(text, error.ways, error.after)
    return BadInput(text)


def missing_extra(package: str, extra: str) -> OSError:
    """Return the error for an optional library that is not installed."""
    return OSError(
        f'this needs {package}, of the extra irsd[{extra}]. In a clone: pip install ".[{extra}]"'
    )
