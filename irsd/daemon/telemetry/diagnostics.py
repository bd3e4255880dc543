"""What an operator should know about a solve, worked out after its decision has left."""

import logging
import time
from collections.abc import Sequence

from irsd.config import Config
from irsd.daemon.telemetry.metrics import Metrics
from irsd.model.latency import units_warning
from irsd.solvers.solve import Decision, solve
from irsd.throttle import Throttle
from irsd.wire.inbound import Estimate

log = logging.getLogger(__name__)

# A gauge needs a solve of its own, which is made at most this often.
SAMPLE_EVERY_S = 1.0
MAX_SAMPLING_SHARE = 0.01  # of the loop's time


class Diagnostics:
    """Sets the solver's metrics, and warns of a channel whose units seem wrong."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._sample_at = 0.0
        self._snr_log = Throttle(log, "warnings of an absurd SNR", burst=1, window_s=3600)

    def observe(self, estimate: Estimate, decision: Decision, config: Config) -> None:
        metrics = self._metrics
        metrics.solver_runs.labels(decision.stop_reason).inc()
        metrics.iterations.observe(decision.iterations)
        metrics.set_gauge(
            "solver_relative_change",
            "Relative change of the objective in the last iteration",
            _last_change(decision.trace),
        )
        if doubt := units_warning(decision.power_dbm, estimate.cell):
            self._snr_log.warn(f"estimate {estimate.seq}: {doubt}")
        if config.solver.objective != "latency" or config.stored is not None:
            return
        continuous_s = decision.continuous_latency_s or self._sample(estimate, decision, config)
        if continuous_s:
            metrics.set_gauge(
                "quantization_loss_ratio",
                "Latency above that of ideal continuous phases, as a share of it",
                decision.latency_s / continuous_s - 1,
            )

    def _sample(self, estimate: Estimate, decision: Decision, config: Config) -> float | None:
        """Solve for continuous phases now and then, for a solver that never has any."""
        began = time.monotonic()
        if began < self._sample_at:
            return None
        try:
            return solve(
                estimate.channel,
                estimate.devices,
                estimate.cell,
                None,
                decision.solver,
                start=decision.reflection,
                deadline_s=config.solver.deadline_s,
            ).latency_s
        except Exception:  # the decision is out, and a gauge is not worth the daemon
            return None
        finally:
            cost_s = time.monotonic() - began
            self._sample_at = began + max(SAMPLE_EVERY_S, cost_s / MAX_SAMPLING_SHARE)


def _last_change(trace: Sequence[float]) -> float:
    """Return by what share the objective changed in the last iteration."""
    if len(trace) < 2 or trace[-1] == 0:
        return 0.0
    return abs(trace[-1] - trace[-2]) / trace[-1]
