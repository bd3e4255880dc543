"""Gives the surface to one probing at a time: a round or a sweep, or else the tracker."""

import contextlib
import logging
import math
import time
import traceback
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from irsd.config import Config
from irsd.daemon.probing.calibrating import Calibrating
from irsd.daemon.probing.carrier import Carrier, Steps
from irsd.daemon.probing.request import Request
from irsd.daemon.probing.rounds import Rounds
from irsd.daemon.probing.schedule import Schedule
from irsd.daemon.probing.sweeping import ForClient, Sweeping
from irsd.daemon.probing.tracking import Tracking
from irsd.daemon.steering import Needs, Steering
from irsd.errors import BadInput
from irsd.model.values import Floats, quoted
from irsd.sounding.probing import Observation, ProbingFailed
from irsd.throttle import Throttle
from irsd.wire.header import Json
from irsd.wire.inbound import BadMessage, Estimate, Reading

log = logging.getLogger(__name__)

MISSED_READINGS = 3  # in a row, which chance does not explain
AFTER_FAULT_S = 0.5  # so that a fault that recurs does not take the whole loop

Activity = Rounds | Tracking | ForClient


class Sounder:
    def __init__(self, steering: Steering) -> None:
        settings, plan = steering.config.sounding, steering.config.sounding_plan
        assert settings is not None and plan is not None
        self._steering, self._intent, self._plan = steering, steering.intent, plan
        surface, sockets = steering.surface, steering.sockets
        self.carrier = Carrier(steering.config, self._intent, surface, sockets)
        self._schedule = Schedule(settings, steering)
        self._tracking: Tracking | None = None
        if settings.track:
            self._tracking = Tracking(steering, self.carrier, self._schedule)
            steering.metrics.tracking = self._tracking.status
        self._rounds = Rounds(steering, self.carrier, self._schedule, self._tracking)
        self._faults = Throttle(log, "faults of irsd", burst=3, window_s=600)
        self._tracks_at = 0.0  # no sooner, after a fault
        self._config = steering.config  # that the fits were made for
        self._running: tuple[Activity, Steps[None]] | None = None
        self._wake_at = math.inf
        self._needs = steering.needs  # that the running activity began under
        self._roll: dict[str, bool] = {}
        self._left_out: frozenset[int] = frozenset()  # of the last round, or the running one

    def roll(self) -> dict[str, bool]:
        """Return whether each device of the last reading is missing, by its id."""
        return self._roll

    @property
    def tracker_state(self) -> str | None:
        is_on = self._intent.mode == "tracking"
        return self._tracking.tracker.state if self._tracking and is_on else None

    @property
    def fault(self) -> str | None:
        """Why the radio cannot serve a round, if it has ever been asked to."""
        if not self._schedule.has_radio():
            return "none is connected" if self._rounds.last else None
        if self.carrier.missed >= MISSED_READINGS:
            return "it is connected, but gives no usable reading: check the instrument"
        return None

    def wait_s(self, longest_s: float) -> float:
        return min(self._wake_at - time.monotonic(), longest_s)

    def start(self, fresh: bool, under_hold: bool) -> None:
        """Start a round, unless one is under way."""
        if self._intent.held and not under_hold:
            raise BadInput("the pattern is held: `irsd resume` first, or `irsd sound --under-hold`")
        self._check_free()
        if self._activity is not self._rounds:
            self._rounds.fresh |= fresh
            self._begin(self._rounds)

    def sweep(self, mark: str, request: Request) -> None:
        """Start or go on with a client's sweep. No patterns end it, unless it keeps the surface."""
        activity = self._activity
        is_own = isinstance(activity, Sweeping) and activity.mark == mark
        if not (request.patterns or request.keeps):
            return self._stop() if is_own else None
        if not is_own:
            self._check_free("another")
            self._begin(activity := Sweeping(self._steering, self.carrier, mark, self._schedule))
        assert isinstance(activity, Sweeping)
        activity.ask(request)
        self._wake_at = 0.0
        return None

    def calibrate(self, mark: str, wiring: bool) -> None:
        self._check_free()
        self._begin(Calibrating(self._steering, self.carrier, mark, self._schedule, wiring))

    def take(self, reading: Reading, received: float) -> None:
        if reading.is_power != (self._plan.mode == "power"):
            needed = "power_dbm" if self._plan.mode == "power" else "the array H"
            raise reading.refusal(f"mode {self._plan.mode!r} needs {needed}")
        plain, steering = reading.probe is None, self._steering
        self._call_roll(reading)
        is_fitting = self._activity in (self._rounds, self._tracking) and self._running is not None
        is_whole = not is_fitting or steering.missing <= self._left_out
        reading = reading.without(self._left_out if is_fitting and is_whole else steering.missing)
        reading = _under(self._needs if is_fitting else steering.needs, reading, steering.config)
        if self._running is not None:
            outcome = "used" if is_whole and self.carrier.offer(reading, received) else "ignored"
        else:
            outcome = "plain" if plain else "ignored"
        if plain:
            seen = Observation(reading.values, reading.devices, reading.cell, received)
            self._schedule.take_plain(seen, resting=self._running is None)
        if outcome != "ignored" and steering.recorder is not None:
            steering.recorder.record_reading(
                reading, steering.surface.snapshot().states, self._intent.mode
            )
        if plain or outcome == "used":
            steering.hearing.heard(asked=not plain)
            self.carrier.missed = 0
        steering.metrics.readings.labels(outcome).inc()

    @contextlib.contextmanager
    def standing_aside(self) -> Iterator[None]:
        """Pause the tracker while another pattern is chosen. It takes up whichever then serves."""
        was_tracking = self._intent.mode == "tracking"
        if self._running is not None and self._activity is self._tracking:
            self._end_probing()
        try:
            yield
        finally:
            if was_tracking and self._tracking is not None:
                self._tracking.keeps_surface = True
                self._begin(self._tracking)

    def follow(self, now: Estimate, power_dbm: Floats) -> None:
        """Watch the pattern that was just chosen for those devices, and should give such powers."""
        steering = self._steering
        if self._intent.is_free and not steering.demand.wants_nothing(now.devices):
            served = steering.surface.wiring.possible(self._intent.last_served)
            expected = Observation(power_dbm, now.devices, now.cell)
            self._schedule.redirected(served, expected)
            if self._tracking is not None:
                self._tracking.redirect(served, expected)

    def step(self) -> None:
        self._rounds.failure_log.flush()
        if self._intent.mode == "tracking" and self._intent.silent:
            self.abort("the radio is silent")
        if self._config is not self._steering.config:
            self._follow_reload()
        self._follow_roll()
        self._choose()
        if self._running is None:
            return
        try:
            wait_s = next(self._running[1])
            self._wake_at = time.monotonic() + wait_s
        except StopIteration:
            self._stop()
        except (ProbingFailed, BadMessage) as error:
            self.abort(str(error))
        except Exception as error:  # whatever breaks ends its probing, not the daemon
            self._recover(error, self._activity)
        if self._running is None:
            self._choose()

    def abort(self, reason: str) -> None:
        """Stop probing, and go back to the pattern that is next in line."""
        if (activity := self._activity) is not None:
            self._stop()
            activity.fail(reason)

    def close(self) -> None:
        self.abort("the daemon is stopping")

    def status(self) -> Json:
        current, tracking = self._rounds.current, self._tracking and self._tracking.status()
        state = "idle" if self._schedule.has_radio() or self._rounds.last else "waiting for a radio"
        if self._intent.probing:
            state = self._intent.mode if current is None else current.stage
        return {
            "mode": self._plan.mode,
            "state": state,
            "has_radio": self._schedule.has_radio(),
            "round": self._rounds.number,
            **self._rounds.progress(),
            "readings": self._plan.readings,
            "group": self._plan.group,
            "drift_db": self._schedule.drift_db,
            "meter": self._schedule.meter and self._schedule.meter.report(),
            "last": self._rounds.last,
            "tracking": tracking,
        }

    @property
    def _activity(self) -> Activity | None:
        return None if self._running is None else self._running[0]

    def _check_free(self, article: str = "a") -> None:
        if isinstance(self._activity, ForClient):
            what = "sweep" if isinstance(self._activity, Sweeping) else "calibration"
            raise BadInput(f"{article} {what} has the surface")

    def _follow_reload(self) -> None:
        """A fit is of one codebook, and a null of one objective and its devices."""
        old, new = self._config, self._steering.config
        self._config = new
        if self._activity is self._tracking:  # Redirect has its turn before the next reading
            self._needs = self._steering.needs
        aims = [(c.solver.objective, [d.suppress for d in c.devices]) for c in (old, new)]
        if aims[0] == aims[1] and np.array_equal(
            old.codebook.reflections, new.codebook.reflections
        ):
            return
        if not isinstance(self._activity, ForClient):
            self.abort("the config was reloaded")
        self._steering.known = None
        self._start_over()

    def _call_roll(self, reading: Reading) -> None:
        missing = self._steering.missing = reading.given.missing
        roll = {device.id or "": k in missing for k, device in enumerate(reading.devices)}
        for name, is_gone in roll.items():
            if is_gone != self._roll.get(name, False):
                log.warning("%s is %s", quoted(name), "missing" if is_gone else "heard again")
        self._roll = roll

    def _follow_roll(self) -> None:
        """A fit needs the same devices throughout, and one that was left out needs a round.

        A round starts again only for a device that leaves, so it ends however they come and go.
        """
        missing, activity = self._steering.missing, self._activity
        has_left, is_back = bool(missing - self._left_out), bool(self._left_out - missing)
        if activity is self._rounds:
            if has_left:
                self._end_probing()
                self._begin(self._rounds)
        elif (is_back or (has_left and self._tracking)) and not isinstance(activity, ForClient):
            self.abort("a device has come or gone")
            self._left_out = missing
            self._start_over()

    def _start_over(self) -> None:
        if self._tracking is not None:
            self._tracking.forget()
        self._rounds.fresh = True
        self._schedule.start_over()

    def _choose(self) -> None:
        if self._activity not in (None, self._tracking):
            return
        is_searching = self._tracking is not None and self._tracking.tracker.has_found_nothing
        is_barred = self._intent.held or time.monotonic() < self._tracks_at
        if self._schedule.is_due(is_searching) and not self._intent.held:
            self._begin(self._rounds)
        elif self._tracking and self._rounds.last and not (self._running or is_barred):
            self._begin(self._tracking)

    def _begin(self, activity: Activity) -> None:
        self.abort(f"it gave way to {'a round' if activity is self._rounds else 'a sweep'}")
        self._needs = self._steering.needs
        if activity is self._rounds:
            is_again = self._rounds.current is not None
            left_out = self._steering.missing | (self._left_out if is_again else frozenset())
            is_someone_left = len(left_out) < len(self._roll)
            left_out = left_out if is_someone_left else self._steering.missing
            self._rounds.fresh |= left_out != self._left_out
            self._left_out = left_out
        try:
            self._running, self._wake_at = (activity, activity.begin()), 0.0
        except Exception as error:  # as in `step`
            self._recover(error, activity)

    def _recover(self, error: Exception, activity: Activity | None) -> None:
        """No state that a fault may have left half made is used again."""
        self._faults.warn(f"irsd itself failed:\n{''.join(traceback.format_exception(error))}")
        self._steering.metrics.faults.inc()
        self._stop()
        if activity is not None:
            activity.fail(f"irsd itself failed: {error!r}")
        if self._tracking is not None and not isinstance(activity, ForClient):
            self._steering.standing.withdraw("irsd itself failed")
            self._tracking.forget()
            self._tracks_at = time.monotonic() + AFTER_FAULT_S

    def _stop(self) -> None:
        self._end_probing()
        self._steering.surface.converge(self._intent.pattern)

    def _end_probing(self) -> None:
        if self._running is not None:
            self._running[1].close()
        self._running, self._wake_at = None, math.inf
        self._intent.probing_ended()


def _under(needs: Needs, reading: Reading, config: Config) -> Reading:
    """Return it with the tasks and the cell of those needs, which may predate a reload.

    Else a pattern that was chosen for the old tasks would pass as judged for the new ones.
    """
    given, devices, cell = reading.given, reading.devices, reading.cell
    if needs.defaults is not config.defaults:
        with contextlib.suppress(BadInput):  # the number of devices has changed too
            everyone = given.all_devices(needs.defaults)
            devices, cell = [everyone[place] for place in given.heard], given.cell(needs.defaults)
    return replace(reading, devices=given.as_received(needs.demand.aimed(devices)), cell=cell)
