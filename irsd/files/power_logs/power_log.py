"""Logs of patterns and their powers, as labs keep them. Repeated patterns are pooled."""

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
    if holds_arrays(read_start(path)):
        return advised(path, choices, partial(read_array_log, path, reading), is_quick=True)
    return advised(path, choices, lambda own: read_table(path, reading, own, progress).pooled())


def advised(
    path: Path, choices: Choices, read: Callable[[Choices], T], is_quick: bool = False
) -> T:
    """Read a log. A refusal offers only the flags with which that then works."""
    try:
        return read(choices)
    except BadInput as error:
        if isinstance(error, Undecided) and (is_quick or path.stat().st_size <= MAX_TRIED_BYTES):
            raise about(path, error.tried(lambda more: read(choices | more))) from error
        raise about(path, error) from error
