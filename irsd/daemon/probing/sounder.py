"""Gives the surface to one activity at a time, and hands that the radio's readings.

A client's sweep or calibration goes first, then a round, and otherwise the tracker.
"""

import contextlib
import logging
import math
import time
import traceback
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from irsd.config import Config
from irsd.daemon.needs import Needs
from irsd.daemon.probing.calibrating import Calibrating, meter_report
from irsd.daemon.probing.calling import Calling
from irsd.daemon.probing.requests import SweepRequest
from irsd.daemon.probing.roll import Roll
from irsd.daemon.probing.rounds import Rounds
from irsd.daemon.probing.runner import ProbeRunner, Steps
from irsd.daemon.probing.schedule import RoundSchedule
from irsd.daemon.probing.sweeping import ClientActivity, Sweeping
from irsd.daemon.probing.tracking import Tracking
from irsd.daemon.refusals import Declined
from irsd.errors import BadInput
from irsd.model.values import Floats
from irsd.sounding.probing import Observation, ProbingFailed, Silence
from irsd.sounding.rounds.attachment import StaysSilent
from irsd.throttle import Throttle
from irsd.wire.inbound import Estimate, Reading
from irsd.wire.messages import RefusalCode, SoundingStatus, TrackingStatus

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

log = logging.getLogger(__name__)

MISSED_READINGS = 3  # in a row, which chance does not explain
PAUSE_AFTER_FAULT_S = 0.5  # so that a fault that recurs does not take the whole loop

Activity: TypeAlias = Rounds | Tracking | ClientActivity | Calling


class _Running(NamedTuple):
    activity: Activity
    steps: Steps[None]


class Sounder:
    """Starts, steps and ends the activities. Each has a `begin`, and a `fail` for an early end."""

    def __init__(self, daemon: "Daemon") -> None:
        settings = daemon.config.sounding
        plan = daemon.config.sounding_plan
        assert settings is not None and plan is not None
        self.roll = Roll()
        self._daemon = daemon
        self._plan = plan
        self._runner = ProbeRunner(daemon)
        self._schedule = RoundSchedule(daemon, settings)
        self._tracking = Tracking(daemon, self._runner, self._schedule) if settings.track else None
        self._rounds = Rounds(daemon, self._runner, self._schedule, self._tracking)
        self._calling = Calling(self._runner)

        self._running: _Running | None = None
        self._began_under: Needs | None = None  # the needs of the running activity's beginning
        self._wake_at = math.inf
        self._left_out: frozenset[int] = frozenset()  # devices, of the present or the last round
        self._fitted_config = daemon.config  # that the fits were made for
        self._track_again_at = 0.0  # after a fault
        self._fault_log = Throttle(log, "faults of irsd", burst=3, window_s=600)

    # What the daemon's other parts may know

    @property
    def tracker_state(self) -> str | None:
        """What the tracker is doing, while it has the surface."""
        if self._tracking is None or self._daemon.intent.mode != "tracking":
            return None
        return self._tracking.tracker.state

    @property
    def radio_fault(self) -> str | None:
        """Why the radio cannot serve a round, if it has ever been asked to."""
        if not self._schedule.has_radio():
            return "none is connected" if self._rounds.last else None
        if self.roll.hears_nobody:
            return "it is connected, but hears no device"
        if self._runner.missed >= MISSED_READINGS:
            return "it is connected, but gives no usable reading: check the instrument"
        return None

    def wait_s(self, longest_s: float) -> float:
        """Return how long the loop may sleep before the next step."""
        return min(self._wake_at - time.monotonic(), longest_s)

    def tracking_status(self) -> TrackingStatus | None:
        return None if self._tracking is None else self._tracking.status()

    def status(self) -> SoundingStatus:
        progress = self._rounds.progress()
        meter = self._schedule.meter
        heard_at = self._runner.heard_at
        return {
            "mode": self._plan.mode,
            "state": self._state(),
            "has_radio": self._schedule.has_radio(),
            "heard_age_s": None if heard_at is None else time.monotonic() - heard_at,
            "round": self._rounds.number,
            "probes": progress.probes,
            "expected_readings": progress.expected_readings,
            "seconds_left": progress.seconds_left,
            "is_learning_meter": progress.is_learning_meter,
            "readings": self._plan.readings,
            "group": list(self._plan.group),
            "drift_db": self._schedule.drift_db,
            "meter": None if meter is None else meter_report(meter),
            "last": self._rounds.last,
            "tracking": self.tracking_status(),
        }

    def _state(self) -> str:
        intent = self._daemon.intent
        if intent.probing:
            current = self._rounds.current
            return intent.mode if current is None else current.stage
        if self._schedule.has_radio() or self._rounds.last:
            return "idle"
        return "waiting for a radio"

    # Commands

    def start_round(self, fresh: bool, under_hold: bool) -> None:
        """Start a round, unless one is under way."""
        if self._daemon.intent.held and not under_hold:
            reason = "the pattern is held: `irsd resume` first, or `irsd sound --under-hold`"
            raise Declined("held", reason)
        self._refuse_if_client_has_surface()
        if self._activity is not self._rounds:
            if fresh:
                self._rounds.start_next_afresh()
            self._begin(self._rounds)

    def sweep(self, mark: str, request: SweepRequest) -> None:
        """Start or go on with a client's sweep. No patterns end it, unless it keeps the surface."""
        activity = self._activity
        sweeping = activity if isinstance(activity, Sweeping) and activity.mark == mark else None
        if not (request.patterns or request.keeps_surface):
            if sweeping is not None:
                self._stop()
            return
        if sweeping is None:
            self._refuse_if_client_has_surface("another")
            sweeping = Sweeping(self._daemon, self._runner, self._schedule, mark)
            self._begin(sweeping)
        sweeping.ask(request)
        self._wake_at = 0.0

    def calibrate(self, mark: str, fits_wiring: bool) -> None:
        self._refuse_if_client_has_surface()
        self._begin(Calibrating(self._daemon, self._runner, self._schedule, mark, fits_wiring))

    def abort(self, reason: str, code: RefusalCode = "failed") -> None:
        """Stop probing, and go back to the pattern that is next in line."""
        activity = self._activity
        if activity is not None:
            self._stop()
            activity.fail(reason, code)

    def close(self) -> None:
        self.abort("the daemon is stopping")

    def _refuse_if_client_has_surface(self, article: str = "a") -> None:
        if isinstance(self._activity, ClientActivity):
            what = "sweep" if isinstance(self._activity, Sweeping) else "calibration"
            raise Declined("busy", f"{article} {what} has the surface")

    # The radio's readings

    def take_reading(self, reading: Reading, received: float) -> None:
        """Give a reading to the activity that waits for it, or raise BadMessage."""
        daemon = self._daemon
        if reading.is_power != (self._plan.mode == "power"):
            needed = "power_dbm" if self._plan.mode == "power" else "the array H"
            raise reading.refusal(f"mode {self._plan.mode!r} needs {needed}")
        self.roll.call(reading)
        if self._pass_on_silence(reading, received):
            if self._tracking is None:  # for a tracker, to hear nobody is silence
                daemon.watchdog.heard(was_asked=reading.probe is not None)
            daemon.metrics.readings.labels("ignored").inc()
            return

        # A fit keeps the devices and the needs that it began with.
        needs = daemon.steering.needs
        left_out = self.roll.missing
        has_all_devices = True
        if isinstance(self._activity, Rounds | Tracking):
            assert self._began_under is not None
            needs = self._began_under
            has_all_devices = self.roll.missing <= self._left_out
            if has_all_devices:
                left_out = self._left_out
        reading = _with_needs(reading.without(left_out), needs, daemon.config)

        is_plain = reading.probe is None
        if self._running is None:
            outcome = "plain" if is_plain else "ignored"
        elif has_all_devices and self._runner.offer(reading, received):
            outcome = "used"
        else:
            outcome = "ignored"

        if is_plain:
            seen = Observation(reading.values, reading.devices, reading.cell, received)
            self._schedule.take_plain(seen, is_resting=self._running is None)
        if outcome != "ignored" and daemon.recorder is not None:
            states = daemon.surface.snapshot().states
            daemon.recorder.record_reading(reading, states, daemon.intent.mode)
        if is_plain or outcome == "used":
            daemon.watchdog.heard(was_asked=not is_plain)
            self._runner.heard_radio()
        daemon.metrics.readings.labels(outcome).inc()

    def _pass_on_silence(self, reading: Reading, received: float) -> bool:
        """Return whether a reading lacks a device that a round needs, or has none at all."""
        missing = reading.given.missing
        if self._activity is self._rounds and missing - self._left_out:
            taking_part = [n for n in range(reading.given.size) if n not in self._left_out]
            silent = frozenset(k for k, place in enumerate(taking_part) if place in missing)
            self._runner.take_silence(Silence(silent, len(taking_part), received))
            return True
        if self.roll.hears_nobody:
            self._runner.take_no_value(reading.probe)
        return self.roll.hears_nobody

    def take_no_value(self, probe: int | None) -> None:
        """Take the radio's word that it has measured nothing for a probe."""
        self._runner.take_no_value(probe)

    # A pattern that is chosen with no round

    @contextlib.contextmanager
    def tracker_paused(self) -> Iterator[None]:
        """Pause the tracker while another pattern is chosen. It takes up whichever then serves."""
        was_tracking = self._daemon.intent.mode == "tracking"
        if isinstance(self._activity, Tracking):
            self._end_probing()
        try:
            yield
        finally:
            if was_tracking and self._tracking is not None:
                self._tracking.radio_has_answered()
                self._begin(self._tracking)

    def follow_new_pattern(self, estimate: Estimate, power_dbm: Floats) -> None:
        """Watch the pattern that was just chosen for an estimate, and should give such powers."""
        daemon = self._daemon
        if not daemon.intent.is_free or daemon.steering.demand.is_idle(estimate.devices):
            return  # the pattern has stayed
        served = daemon.surface.wiring.possible(daemon.intent.last_served)
        expected = Observation(power_dbm, estimate.devices, estimate.cell)
        self._schedule.pattern_changed(served, expected)
        if self._tracking is not None:
            self._tracking.redirect(served, expected)

    # The loop's step

    def step(self) -> None:
        """Start whichever activity is due, and let the running one take its next step."""
        self._rounds.failure_log.flush()
        intent = self._daemon.intent
        if intent.mode == "tracking" and intent.silent:
            self.abort("the radio is silent")
        if self._fitted_config is not self._daemon.config:
            self._follow_reload()
        self._follow_roll()
        self._begin_what_is_due()
        if self._running is None:
            return
        try:
            wait_s = next(self._running.steps)
            self._wake_at = time.monotonic() + wait_s
        except StopIteration:
            self._stop()
        except StaysSilent as error:
            self._go_on_without_silent(error)
        except ProbingFailed as error:
            self.abort(str(error))
        except Declined as error:  # the solver has failed
            self.abort(str(error), error.code)
        except Exception as error:  # whatever breaks ends its probing, and not the daemon
            self._recover(error, self._activity)
        if self._running is None:
            self._begin_what_is_due()

    @property
    def _activity(self) -> Activity | None:
        return None if self._running is None else self._running.activity

    def _follow_reload(self) -> None:
        """Start over if the reload has spoilt the fits."""
        old = self._fitted_config
        self._fitted_config = self._daemon.config
        if isinstance(self._activity, Tracking):
            # The surface is turned to the new needs before the tracker's next reading.
            self._began_under = self._daemon.steering.needs
        if _do_fits_hold(old, self._daemon.config):
            return
        if not isinstance(self._activity, ClientActivity):
            self.abort("the config was reloaded")
        self._daemon.steering.forget_channel()
        self._start_over()

    def _follow_roll(self) -> None:
        """A fit needs the same devices throughout, and one that was left out needs a round."""
        missing = self.roll.missing
        has_one_left = bool(missing - self._left_out)
        is_one_back = bool(self._left_out - missing)
        if isinstance(self._activity, ClientActivity | Rounds):
            return
        if is_one_back or (has_one_left and self._tracking is not None):
            self.abort("a device has come or gone")
            self._left_out = missing
            self._start_over()

    def _go_on_without_silent(self, error: StaysSilent) -> None:
        """Start the round again for those who are heard. If none is, leave them a way back."""
        if not self.roll.hears_nobody:
            self._end_probing()
            self._begin(self._rounds)
            return
        if error.best is not None:
            self._daemon.intent.served(error.best)
            self._daemon.validity.withdraw("no device is heard")
        self.abort(self.roll.absence())

    def _start_over(self) -> None:
        if self._tracking is not None:
            self._tracking.forget()
        self._rounds.start_next_afresh()
        self._schedule.start_over()

    def _begin_what_is_due(self) -> None:
        if self._activity not in (None, self._tracking, self._calling):
            return
        is_searching = self._tracking is not None and self._tracking.tracker.has_found_nothing
        is_round_due = self._schedule.is_due(is_searching)
        is_free = not self._daemon.intent.held
        may_track = self._rounds.last is not None and time.monotonic() >= self._track_again_at
        if is_free and is_round_due:
            self._begin(self._rounds)
        elif is_free and self._tracking is not None and may_track:
            if self._activity is not self._tracking:
                self._begin(self._tracking)
        elif self._running is None and self._runner.missed >= MISSED_READINGS:
            self._begin(self._calling)

    def _begin(self, activity: Activity) -> None:
        newcomer = "a round" if activity is self._rounds else "a sweep"
        self.abort(f"it gave way to {newcomer}")
        self._began_under = self._daemon.steering.needs
        if activity is self._rounds:
            self._choose_devices_of_round()
        try:
            self._running = _Running(activity, activity.begin())
            self._wake_at = 0.0
        except Exception as error:  # as in `step`
            self._recover(error, activity)

    def _choose_devices_of_round(self) -> None:
        """Leave out those that are missing. A round that starts again takes none back in."""
        left_out = self.roll.missing
        if self._rounds.current is not None:
            ever_missing = left_out | self._left_out
            if len(ever_missing) < len(self.roll.is_missing):  # someone remains
                left_out = ever_missing
        if left_out != self._left_out:
            self._rounds.start_next_afresh()
        self._left_out = left_out

    def _recover(self, error: Exception, activity: Activity | None) -> None:
        """Go on after a fault of irsd's own. No state that it may have left half made is kept."""
        self._fault_log.warn(f"irsd itself failed:\n{''.join(traceback.format_exception(error))}")
        self._daemon.metrics.faults.inc()
        self._stop()
        if activity is not None:
            activity.fail(f"irsd itself failed: {error!r}", "internal")
        if self._tracking is not None and not isinstance(activity, ClientActivity):
            self._daemon.validity.withdraw("irsd itself failed")
            self._tracking.forget()
            self._track_again_at = time.monotonic() + PAUSE_AFTER_FAULT_S

    def _stop(self) -> None:
        self._end_probing()
        self._daemon.surface.converge(self._daemon.intent.pattern)

    def _end_probing(self) -> None:
        if self._running is not None:
            self._running.steps.close()
        self._running = None
        self._wake_at = math.inf
        self._daemon.intent.probing_ended()


def _do_fits_hold(old: Config, new: Config) -> bool:
    """A fit is of one codebook, and a null is of one objective and of its devices."""
    old_suppressed = [device.suppress for device in old.devices]
    new_suppressed = [device.suppress for device in new.devices]
    return (
        old.solver.objective == new.solver.objective
        and old_suppressed == new_suppressed
        and np.array_equal(old.codebook.reflections, new.codebook.reflections)
    )


def _with_needs(reading: Reading, needs: Needs, config: Config) -> Reading:
    """Return a reading with the tasks and the cell of those needs, which may predate a reload.

    Otherwise a pattern that was chosen for the old tasks would pass as judged for the new ones.
    """
    given = reading.given
    devices = reading.devices
    cell = reading.cell
    if needs.defaults is not config.defaults:
        with contextlib.suppress(BadInput):  # the number of devices has changed too
            everyone = given.all_devices(needs.defaults)
            cell = given.cell(needs.defaults)
            devices = [everyone[place] for place in given.heard]
    devices = given.as_received(needs.demand.targets_among(devices))
    return replace(reading, devices=devices, cell=cell)
