"""Reads the config file again, takes the sections that can change, and names those that cannot."""

import logging
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple

from irsd.background import in_background
from irsd.config import Config, load_config

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)

RELOADED_SECTIONS = ("cell", "tasks", "devices", "solver")


class _Loaded(NamedTuple):
    in_file: Config
    to_run: Config  # the running config, with the sections that it can take from the file


class Reloader:
    """Loads off the loop's thread, since another solver takes seconds to load."""

    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self._loading: Future[_Loaded] | None = None

    def begin(self) -> None:
        self._daemon.notifier.send(RELOADING="1")
        self._loading = in_background(self._load)

    def take_config(self) -> Config | None:
        """Return the config to run from now on, once a reload has ended well."""
        if self._loading is None or not self._loading.done():
            return None
        loading = self._loading
        self._loading = None
        daemon = self._daemon
        config = None
        try:
            loaded = loading.result()
            self._log_changes(loaded.in_file)
        except Exception as error:  # whatever the file holds, the daemon goes on
            log.error("reload refused, so the old config stays: %s", error)
            daemon.metrics.reloads.labels("refused").inc()
            daemon.note_event("reload", f"refused: {error}")
        else:
            daemon.metrics.reloads.labels("applied").inc()
            config = loaded.to_run
        daemon.notifier.send(READY="1")
        return config

    def _load(self) -> _Loaded:
        running = self._daemon.config
        in_file = load_config(self._daemon.config_path)
        in_file.check_for_daemon()
        sections = {name: getattr(in_file, name) for name in RELOADED_SECTIONS}
        # The boards have been told the stored patterns, so those stay.
        sections["solver"] = in_file.solver.model_copy(update={"patterns": running.solver.patterns})
        self._daemon.warmup.prepare(sections["solver"])
        if _stored_patterns(running) != _stored_patterns(in_file):
            log.warning("changes to the stored patterns need a restart")
        return _Loaded(in_file, running.with_sections(sections))

    def _log_changes(self, in_file: Config) -> None:
        running = self._daemon.config
        taken = []
        left = []
        for name in Config.model_fields:
            if name == "emulator" or getattr(running, name) == getattr(in_file, name):
                continue
            if name in RELOADED_SECTIONS:
                taken.append(f"[{name}]")
            else:
                left.append(f"[{name}]")
        summary = ", ".join(taken) or "no change"
        log.info("reloaded: %s", summary)
        self._daemon.note_event("reload", summary)
        if left:
            log.warning("changes to %s need a restart", ", ".join(left))


def _stored_patterns(config: Config) -> object:
    """Return a config's stored patterns in a form that can be compared."""
    if config.stored is None:
        return None
    return config.stored.states.tobytes(), config.stored.names
