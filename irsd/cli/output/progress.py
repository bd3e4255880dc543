"""Shows the progress of a long job, on standard error."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import track
from rich.text import Text

from irsd.cli.program import note
from irsd.throttle import HEARTBEAT_S

T = TypeVar("T")


def with_progress(items: Iterable[T], what: str, total: int) -> Iterator[T]:
    """Yield the items, with a bar on a terminal, and in a pipe a line now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        yield from track(items, what, total=total, console=console)
        return
    with Progress() as progress:
        for done, item in enumerate(items):
            progress.show(f"{what}: {done} of {total}")
            yield item


class Progress(contextlib.ExitStack):
    """One line that is rewritten on a terminal, and in a pipe is printed now and then."""

    def __enter__(self) -> Self:
        console = Console(stderr=True)
        self._spinner = self.enter_context(console.status("")) if console.is_terminal else None
        self._printed_at = -math.inf
        return self

    def show(self, text: str) -> None:
        """Make this the line's text."""
        if self._spinner is not None:
            self._spinner.update(Text(text))
        elif time.monotonic() > self._printed_at + HEARTBEAT_S:
            self._printed_at = time.monotonic()
            note(text)
