"""Reads a log of patterns and their powers, as a table or as arrays, and pools repeats."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from irsd.errors import BadInput, about
from irsd.files.common.foreign import holds_arrays
from irsd.files.common.text import read_start
from irsd.files.power_logs.array_log import read_array_log
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.files.power_logs.log import PowerLog, Reading
from irsd.files.power_logs.table_log import read_table

T = TypeVar("T")

MAX_TRIED_BYTES = 2**21  # of a table whose suggested flags are tried first: a limit on time


def read_power_log(
    path: Path,
    reading: Reading = Reading(),  # noqa: B008
    choices: Choices = Choices(),  # noqa: B008
    progress: Callable[[str], None] = lambda _: None,
) -> PowerLog:
    """Return a log's distinct patterns and their mean powers. `progress` hears of a long read."""
    if holds_arrays(read_start(path)):
        return advised(path, choices, partial(read_array_log, path, reading), is_quick=True)

    def read(tried: Choices) -> PowerLog:
        return read_table(path, reading, tried, progress).pooled()

    return advised(path, choices, read)


def advised(
    path: Path, choices: Choices, read: Callable[[Choices], T], is_quick: bool = False
) -> T:
    """Return `read(choices)`. If that refuses, try the flags it offers, and keep those that work.

    A large file is not tried again, unless reading it `is_quick`.
    """
    try:
        return read(choices)
    except BadInput as error:
        if isinstance(error, Undecided) and (is_quick or path.stat().st_size <= MAX_TRIED_BYTES):
            raise about(
                path, error.with_working_options(lambda more: read(choices | more))
            ) from error
        raise about(path, error) from error
