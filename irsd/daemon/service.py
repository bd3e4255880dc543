"""Starts the daemon's parts, runs its loop, and stops them again."""

import dataclasses
import gc
import logging
import signal
import sys
from concurrent.futures import wait
from contextlib import ExitStack, closing
from pathlib import Path
from types import FrameType

from threadpoolctl import threadpool_limits

from irsd.background import in_background
from irsd.config import load_config
from irsd.config.sections import SolverSection
from irsd.daemon.control import Control
from irsd.daemon.hearing import Hearing
from irsd.daemon.inbox import Inbox
from irsd.daemon.intent import Intent
from irsd.daemon.loop import Loop, Signals
from irsd.daemon.redirect import Redirect
from irsd.daemon.reload import Reloader
from irsd.daemon.sockets import Sockets
from irsd.daemon.standing import Standing
from irsd.daemon.steering import Steering
from irsd.daemon.telemetry.diagnostics import Diagnostics
from irsd.daemon.telemetry.metrics import Metrics
from irsd.daemon.telemetry.metrics_server import MetricsServer
from irsd.daemon.telemetry.recorder import Recorder
from irsd.daemon.telemetry.status import Status
from irsd.daemon.telemetry.systemd import Notifier
from irsd.daemon.telemetry.tasks import TaskLog
from irsd.daemon.warmup import Warmup
from irsd.surface.surface import Surface
from irsd.system import ENDING_SIGNALS, RELOAD_SIGNAL

log = logging.getLogger(__name__)

SWITCH_S = 0.0005  # how long a fit or an import on another thread may hold up the loop


def run(config_path: Path, hold: bool = False) -> None:
    """Run until SIGTERM or SIGINT. The boards keep their last pattern."""
    signals, notifier = _catch_signals(), Notifier()
    config = load_config(config_path)
    config.check_for_daemon()
    for doubt in config.doubts():
        log.warning("%s", doubt)
    if config.stored is not None:  # or the first estimate would wait for it
        config.stored.reflections(config.codebook)
    surface = Surface(config)
    intent = Intent(config.elements, config.safe_states)
    hearing = Hearing(config, intent)
    standing = Standing(intent, surface, config.sounding is not None and config.sounding.track)
    metrics = Metrics(surface.panels, intent, hearing, standing)
    with ExitStack() as stack:
        # Addresses first: a second daemon must fail before it touches a board or a file.
        sockets = stack.enter_context(closing(Sockets(config.sockets, metrics.count_dropped_peer)))
        server = stack.enter_context(
            closing(MetricsServer(config.metrics.listen, metrics.registry))
        )
        recorder = None
        if config.recording is not None:
            recorder = stack.enter_context(closing(Recorder(config.recording, metrics)))
        stack.callback(surface.stop)
        surface.start()

        notifier.send(STATUS="warming the solver")
        warmup = stack.enter_context(closing(Warmup()))
        if not _warm(warmup, config.solver, signals):
            return
        # On matrices this small, more threads only add jitter.
        stack.enter_context(threadpool_limits(1))
        sys.setswitchinterval(SWITCH_S)
        inbox = Inbox(config, sockets, metrics)
        steering = Steering(
            config,
            intent,
            hearing,
            surface,
            sockets,
            warmup,
            metrics,
            recorder,
            Diagnostics(metrics),
            standing,
        )
        standing.announce = steering.announce_withdrawal
        sounder = None
        if config.sounding is not None:
            from irsd.daemon.probing.sounder import Sounder  # SciPy takes half a second

            sounder = stack.enter_context(closing(Sounder(steering)))
        redirect = Redirect(steering, sounder)
        tasks = TaskLog(sockets, metrics, recorder)
        roll = metrics.roll = dict if sounder is None else sounder.roll
        parts = {
            "solver": lambda: steering.solver,
            "configured_solver": lambda: steering.config.solver.wanted,
            "objective": lambda: steering.config.solver.objective,
            "stored": lambda: steering.stored_label(surface.snapshot()),
            "recording": lambda: recorder and recorder.status(),
            "sounding": lambda: sounder and sounder.status(),
            "link": lambda: dataclasses.asdict(steering.config.defaults.cell),
            "devices": lambda: steering.known and steering.known.ids(steering.config.defaults),
            "weights": lambda: {each.id: each.weight for each in steering.config.defaults.devices},
            "stored_patterns": lambda: config.stored and len(config.stored),
            "geometry_id": lambda: steering.config.geometry_id,
            "tasks": tasks.report,
            "demand": lambda: steering.demand.report(),
            "missing": lambda: [name for name, is_gone in roll().items() if is_gone],
            "warnings": lambda: steering.config.doubts_about_link(len(roll())),
        }
        status = Status(
            intent,
            hearing,
            surface,
            standing,
            metrics,
            parts,
            lambda: sounder.fault if sounder else None,
        )
        control = Control(
            config,
            sockets,
            intent,
            surface,
            sounder,
            redirect,
            tasks,
            status,
            metrics,
            inbox.refusal_log,
            steering.note,
        )
        gc.freeze()  # or each full collection would walk all that the imports made
        surface.await_first_contact()
        if hold:
            intent.hold(surface.present())
            log.info("holding the pattern")

        server.start()
        log.info("ready: %d elements, estimates on %s", config.elements, config.sockets.estimates)
        notifier.send(READY="1", STATUS=status.line())
        hearing.begin()
        steering.note("start", "under a hold" if hold else "")
        Loop(
            signals,
            sockets,
            inbox,
            hearing,
            steering,
            sounder,
            redirect,
            intent,
            surface,
            control,
            Reloader(config_path, steering, metrics, notifier),
            status,
            notifier,
        ).run()
        notifier.send(STOPPING="1")
    log.info("stopped")


def _catch_signals() -> Signals:
    signals = Signals()

    def note(number: int, _: FrameType | None) -> None:
        if number == RELOAD_SIGNAL:
            signals.reload = True
        else:
            signals.stop = True

    for number in ENDING_SIGNALS:
        signal.signal(number, note)
    return signals


def _warm(warmup: Warmup, solver: SolverSection, signals: Signals) -> bool:
    """Load the solver, and tell whether that ended before a signal to stop came."""
    loading = in_background(lambda: warmup.prepare(solver))
    while not signals.stop:
        if wait([loading], timeout=0.05).done:
            loading.result()
            return True
    return False
