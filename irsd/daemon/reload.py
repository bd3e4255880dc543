"""SIGHUP: take what can change from the config file, and name what cannot."""

import logging
from concurrent.futures import Future
from pathlib import Path

from irsd.background import in_background
from irsd.config import Config, load_config
from irsd.daemon.steering import Steering
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.systemd import Notifier

log = logging.getLogger(__name__)

RELOADED = ("cell", "tasks", "devices", "solver")


class Reloader:
    def __init__(
        self, path: Path, steering: Steering, metrics: Metrics, notifier: Notifier
    ) -> None:
        self._path, self._steering, self._metrics = path, steering, metrics
        self._notifier = notifier
        self._loading: Future[tuple[Config, Config]] | None = None

    def begin(self) -> None:
        """Load off the loop's thread, since another solver takes seconds to load."""
        self._notifier.send(RELOADING="1")
        self._loading = in_background(self._load)

    def step(self) -> None:
        if self._loading is None or not self._loading.done():
            return
        loaded, self._loading = self._loading, None
        try:
            self._adopt(*loaded.result())
            self._metrics.reloads.labels("applied").inc()
        except Exception as error:  # whatever the file holds, the daemon goes on
            log.error("reload refused, so the old config stays: %s", error)
            self._metrics.reloads.labels("refused").inc()
            self._steering.note("reload", f"refused: {error}")
        self._notifier.send(READY="1")

    def _load(self) -> tuple[Config, Config]:
        """Return the file's config, and the running one with what it can take from that."""
        new = load_config(self._path)
        new.check_for_daemon()
        old, sections = self._steering.config, {key: getattr(new, key) for key in RELOADED}
        # Boards have been told the stored patterns.
        sections["solver"] = new.solver.model_copy(update={"patterns": old.solver.patterns})
        self._steering.warmup.prepare(sections["solver"])
        lists = [c.stored and (c.stored.states.tobytes(), c.stored.names) for c in (old, new)]
        if lists[0] != lists[1]:
            log.warning("changes to the stored patterns need a restart")
        return new, old.with_sections(sections)

    def _adopt(self, new: Config, merged: Config) -> None:
        old, self._steering.config = self._steering.config, merged
        changed = [key for key in Config.model_fields if getattr(old, key) != getattr(new, key)]
        taken = _sections([key for key in changed if key in RELOADED]) or "no change"
        log.info("reloaded: %s", taken)
        self._steering.note("reload", taken)
        if waiting := _sections([key for key in changed if key not in RELOADED]):
            log.warning("changes to %s need a restart", waiting)


def _sections(keys: list[str]) -> str:
    return ", ".join(f"[{key}]" for key in keys)
