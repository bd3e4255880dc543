"""Runs a client's calibration: measures the meter, the scene, and perhaps each panel's wiring."""

import time
from typing import TYPE_CHECKING, cast

import numpy as np

from irsd.daemon.probing.runner import ProbeRunner, Steps
from irsd.daemon.probing.schedule import RoundSchedule
from irsd.daemon.probing.sweeping import ClientActivity
from irsd.errors import BadInput
from irsd.sounding.calibration.survey import Survey, element_plan, fit_elements, survey
from irsd.sounding.meter.model import Meter
from irsd.sounding.plan import MAX_GROUPS, Plan
from irsd.sounding.probing import Probing
from irsd.wire.messages import CalibrationProgress, CalibrationReport, MeterReport, PanelFit

if TYPE_CHECKING:
    from irsd.daemon.daemon import Daemon

TELL_EVERY_S = 1.0


class Calibrating(ClientActivity):
    """Publishes each stage in words, and then the report."""

    def __init__(
        self,
        daemon: "Daemon",
        runner: ProbeRunner,
        schedule: RoundSchedule,
        mark: str,
        fits_wiring: bool,
    ) -> None:
        super().__init__(daemon, runner, schedule, mark)
        largest = max(panel.elements for panel in daemon.config.panels)
        if fits_wiring and largest > MAX_GROUPS:
            raise BadInput(f"--wiring fits a panel of up to {MAX_GROUPS} elements, not {largest}")
        if fits_wiring and daemon.config.stored is not None:
            raise BadInput(
                "--wiring probes free patterns: run the daemon with no patterns in [solver]"
            )
        self._fits_wiring = fits_wiring
        self._told_at = 0.0

    def _run(self) -> Steps[None]:
        report = yield from self._runner.run(self._calibrate(), 0)
        message = self._new_message()
        message["calibration"] = report
        self._daemon.sockets.publish(message)

    def _calibrate(self) -> Probing[CalibrationReport]:
        config = self._daemon.config
        plan = config.sounding_plan
        assert plan is not None
        found = yield from survey(plan, config.codebook, config.solver.seed, self._tell_stage)
        report = _report(found)
        if not found.response.moves:
            return report
        self._schedule.learn_meter(found.meter)
        probe_s = found.probe_s + found.meter.delay_s
        report["round"] = {"readings": plan.readings, "probe_s": probe_s, "fit_s": found.fit_s}
        if self._fits_wiring:
            report["fits"] = yield from self._fit_panels(plan, found.meter)
        return report

    def _fit_panels(self, plan: Plan, meter: Meter) -> Probing[list[PanelFit]]:
        """Fit each element's path, one panel at a time."""
        config = self._daemon.config
        seed = config.solver.seed
        # The other panels rest on a random pattern, since a uniform one would be a mirror.
        counts = config.codebook.state_counts(config.elements)
        resting = np.random.default_rng(seed).integers(counts)
        fits: list[PanelFit] = []
        for span, wiring in zip(config.spans, self._daemon.surface.wiring.panels, strict=True):
            panel_plan = element_plan(plan, span, config.dead, resting)
            cascade, explained = yield from fit_elements(
                panel_plan, config.codebook, meter, seed, self._tell_progress
            )
            by_wire = cascade[span][wiring.order]
            fits.append(
                {"explained": explained, "re": by_wire.real.tolist(), "im": by_wire.imag.tolist()}
            )
        return fits

    def _tell_progress(self, done: int, total: int) -> None:
        if done == 0 or time.monotonic() > self._told_at + TELL_EVERY_S:
            self._told_at = time.monotonic()
            self._tell_stage(f"probing a panel's elements: {done} of {total} patterns")

    def _tell_stage(self, stage: str) -> None:
        message = self._new_message()
        message["stage"] = stage
        self._daemon.sockets.publish(message)

    def _new_message(self) -> CalibrationProgress:
        return {"type": "measured", "mark": self.mark, "request": None, "time": time.time()}


def meter_report(meter: Meter) -> MeterReport:
    """Return a meter as the status and a calibration show it."""
    return cast(MeterReport, meter.report())  # the maths may not import the messages' types


def _report(found: Survey) -> CalibrationReport:
    response = found.response
    meter = meter_report(found.meter)
    if not response.moves:  # then no step has shown a lag or a floor
        meter = {
            "noise_db": meter["noise_db"],
            "floor_dbm": None,
            "settle_readings": None,
            "settle_s": None,
            "delay_readings": None,
            "delay_s": None,
            "memory": None,
            "reading_s": meter["reading_s"],
        }
    return {
        "surface": {
            "moves": response.moves,
            "strong_dbm": response.levels_dbm[0],
            "weak_dbm": response.levels_dbm[1],
            "typical_dbm": found.typical_dbm,
            "lowest_dbm": None if found.floor is None else found.floor.lowest_dbm,
        },
        "meter": meter,
        "scene": {
            "is_still": response.is_still,
            "wander_db": max(response.wander_db),
            "seconds": response.seconds,
        },
        "round": None,
        "fits": [],
    }
