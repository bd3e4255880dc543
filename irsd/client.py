"""`irsd.Client`: the wire's client, which also reads configs and patterns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from numpy.typing import ArrayLike

from irsd.model.values import Ints
from irsd.wire import client
from irsd.wire.header import Json


class Client(client.Client):
    __doc__ = client.Client.__doc__

    @classmethod
    def from_config(
        cls, config: str | Path | None, *, key: str | Path | None = None, timeout_s: float = 5.0
    ) -> Self:
        """Return a client of the daemon that runs this config. `key` is a .key_secret file."""
        from irsd.config import load_sockets

        sockets = load_sockets(None if config is None else Path(config))
        return sockets.client_as(cls, None if key is None else Path(key), timeout_s)

    def set(self, states: ArrayLike | str | Sequence[str]) -> Json:
        """Apply a pattern and hold it: states [N], or a hex word for each panel."""
        words = [states] if isinstance(states, str) else states
        if isinstance(words, list | tuple) and words and all(isinstance(w, str) for w in words):
            return super().set(self.read_pattern(" ".join(map(str, words))))
        return super().set(states)

    def read_pattern(self, source: str, pick: int | None = None) -> Ints:
        """Return the states that hex words, or a file of patterns, mean on this surface."""
        from drivers import Geometry
        from irsd.files.patterns import read_pattern

        shapes = [Geometry(p["rows"], p["cols"], p["bits"]) for p in self.status()["panels"]]
        return read_pattern(source, shapes, pick, Path())
