"""A client's calibration. It holds the surface as a sweep does."""

import time
from dataclasses import dataclass

import numpy as np

from irsd.daemon.probing.carrier import Steps
from irsd.daemon.probing.sweeping import ForClient
from irsd.errors import BadInput
from irsd.sounding.calibration.survey import Survey, element_plan, fit_elements, survey
from irsd.sounding.plan import MAX_GROUPS
from irsd.sounding.probing import Probing
from irsd.wire.header import Json

TELL_EVERY_S = 1.0


@dataclass(eq=False)
class Calibrating(ForClient):
    wiring: bool

    def __post_init__(self) -> None:
        largest = max(panel.elements for panel in self.steering.config.panels)
        if self.wiring and largest > MAX_GROUPS:
            raise BadInput(f"--wiring fits a panel of up to {MAX_GROUPS} elements, not {largest}")
        if self.wiring and self.steering.config.stored is not None:
            raise BadInput(
                "--wiring probes free patterns: run the daemon with no patterns in [solver]"
            )
        self._told_at = 0.0

    def _run(self) -> Steps[None]:
        self.publish(calibration=(yield from self.carrier.carry(self._calibrate(), 0)))

    def _calibrate(self) -> Probing[Json]:
        config = self.steering.config
        assert config.sounding_plan is not None
        plan, seed = config.sounding_plan, config.solver.seed
        found = yield from survey(plan, config.codebook, seed, lambda s: self.publish(stage=s))
        report, meter = _report(found), found.meter
        if not found.response.moves:
            return report
        self.schedule.learnt(meter, by_calibration=True)
        probe_s = found.probe_s + meter.delay_s
        report["round"] = {"readings": plan.readings, "probe_s": probe_s, "fit_s": found.fit_s}
        # A random pattern elsewhere reflects little, where a uniform one would be a mirror.
        resting = np.random.default_rng(seed).integers(
            config.codebook.state_counts(config.elements)
        )
        for span, wiring in zip(config.spans, self.steering.surface.wiring.panels, strict=True):
            if self.wiring:
                own = element_plan(plan, span, config.dead, resting)
                cascade, explained = yield from fit_elements(
                    own, config.codebook, meter, seed, self._tell_progress
                )
                by_wire = cascade[span][wiring.order]
                report["fits"].append(
                    {
                        "explained": explained,
                        "re": by_wire.real.tolist(),
                        "im": by_wire.imag.tolist(),
                    }
                )
        return report

    def _tell_progress(self, done: int, total: int) -> None:
        if done == 0 or time.monotonic() > self._told_at + TELL_EVERY_S:
            self._told_at = time.monotonic()
            self.publish(stage=f"probing a panel's elements: {done} of {total} patterns")


def _report(found: Survey) -> Json:
    response, meter = found.response, found.meter.report()
    if not response.moves:  # then no step shows a lag
        meter = {key: meter[key] if key in ("noise_db", "reading_s") else None for key in meter}
    return {
        "surface": {
            "moves": response.moves,
            "strong_dbm": response.levels_dbm[0],
            "weak_dbm": response.levels_dbm[1],
            "typical_dbm": found.typical_dbm,
            "lowest_dbm": found.floor and found.floor.lowest_dbm,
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
