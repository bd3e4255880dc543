"""The client's methods that turn hex words and files into the states of the daemon's surface."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from irsd.client.commands import CommandClient
from irsd.errors import BadInput
from irsd.model.pattern import Pattern, as_states
from irsd.model.stored import picked
from irsd.model.values import Ints
from irsd.wire.messages import Status

if TYPE_CHECKING:
    from irsd_drivers import Geometry


def shapes_of(status: Status) -> "list[Geometry]":
    """Return the rows, columns and bits of each panel in a daemon's status."""
    from irsd_drivers import Geometry

    return [Geometry(panel["rows"], panel["cols"], panel["bits"]) for panel in status["panels"]]


class PatternClient(CommandClient):
    """The part of `Client` that reads patterns. It asks the daemon for the panels' shapes."""

    def read_pattern(
        self,
        source: str,
        pick: int | str | None = None,
        say: Callable[[str], None] = lambda _: None,
    ) -> Ints:
        """Return the states [N] that hex words, or a file of patterns, mean on this surface.

        `pick` is the number or the name of one of the file's patterns. With an empty `source`,
        it is one of the daemon's stored patterns. `say` gets remarks on how the file was read.
        """
        if not source and pick is not None:
            return self._stored_pattern(pick)
        return self._read(source, shapes_of(self.status()), pick, say)

    def read_named(self, path: Path) -> list[tuple[Ints, str]]:
        """Return each pattern of a file as its states [N], with its name or an empty text.

        The file may also hold only the names of beams that the daemon's boards store.
        """
        from irsd.files.patterns.pattern_file import read_named

        try:
            return list(read_named(path, shapes_of(self.status())))
        except BadInput:
            names = self._beam_names_in(path)
            if names is None:
                raise
        return [(self._stored_pattern(f"name:{name}"), name) for name in names]

    def _states(self, pattern: Pattern, known_shapes: "list[Geometry] | None") -> list[int]:
        """Return a pattern of any form as states. Shapes are asked for only if they are needed."""

        def shapes() -> "list[Geometry]":
            return known_shapes or shapes_of(self.status())

        def read(source: str) -> Ints:
            return self._read(source, shapes())

        def rows_and_cols() -> list[tuple[int, int]]:
            return [(shape.rows, shape.cols) for shape in shapes()]

        states: list[int] = as_states(pattern, read, rows_and_cols).tolist()
        return states

    def _read(
        self,
        source: str,
        shapes: "list[Geometry]",
        pick: int | str | None = None,
        say: Callable[[str], None] = lambda _: None,
    ) -> Ints:
        from irsd.files.patterns import read_pattern

        try:
            return read_pattern(source, shapes, pick, Path(), say)
        except BadInput:
            names = self._beam_names_in(Path(source))
            if names is None:
                raise
        return self._stored_pattern(f"name:{names[picked(names, pick)]}")

    def _stored_pattern(self, pick: int | str) -> Ints:
        return np.array(self._command("stored", pick=pick)["states"])

    def _beam_names_in(self, path: Path) -> list[str] | None:
        """Return the names that a file lists, or None unless all boards store their beams."""
        from irsd.files.patterns import read_names

        stores_beams = all(panel["stores_beams"] for panel in self.status()["panels"])
        # Path.is_file would raise for hex words that are too long to be a file's name.
        if stores_beams and os.path.isfile(path):  # noqa: PTH113
            return read_names(path)
        return None
