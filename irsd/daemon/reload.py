"""SIGHUP: take what can change from the config file, and name what cannot."""

import logging
from pathlib import Path

from irsd.daemon.config import Config, load_config
from irsd.daemon.metrics import Metrics
from irsd.daemon.steering import Steering
from irsd.daemon.systemd import Notifier
from irsd.solvers.solve import load_solver

log = logging.getLogger(__name__)

RELOADED = ("cell", "tasks", "solver")


def reload_config(path: Path, steering: Steering, metrics: Metrics, notifier: Notifier) -> None:
    notifier.send(RELOADING="1")
    old = steering.config
    try:
        new = load_config(path)
        new.check_for_daemon()
        merged = old.with_sections({key: getattr(new, key) for key in RELOADED})
        notifier.send(WATCHDOG="1")  # the solver may have to compile
        load_solver(merged.solver.name)
    except ValueError as error:
        log.error("reload refused, so the old config stays: %s", error)
        metrics.reloads.labels("refused").inc()
    else:
        steering.config = merged
        changed = [key for key in Config.model_fields if getattr(old, key) != getattr(new, key)]
        log.info("reloaded: %s", _sections([k for k in changed if k in RELOADED]) or "no change")
        if waiting := _sections([key for key in changed if key not in RELOADED]):
            log.warning("changes to %s need a restart", waiting)
        metrics.reloads.labels("applied").inc()
    notifier.send(READY="1")


def _sections(keys: list[str]) -> str:
    return ", ".join(f"[{key}]" for key in keys)
