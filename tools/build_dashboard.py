"""Prints the Grafana dashboard, for configs/grafana/dashboards/irsd.json."""

import itertools
import json

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.common import BigValueGraphMode, BigValueTextMode

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")


def series(name: str, *matchers: str) -> str:
    """Return the PromQL for a metric of the daemon that is chosen in the dashboard."""
    labels = ", ".join(['instance="$instance"', *matchers])
    return f"{name}{{{labels}}}"


def rate(name: str) -> str:
    """Return the PromQL for a counter's increase a second."""
    return f"rate({series(name)}[$__rate_interval])"


def quantile(share: float, histogram: str, *labels: str) -> str:
    """Return the PromQL for a histogram's quantile, with a series for each value of `labels`."""
    by = ", ".join(["le", *labels])
    return f"histogram_quantile({share}, sum by ({by}) ({rate(histogram + '_bucket')}))"


def targets(queries: dict[str, str]) -> list[prometheus.Dataquery]:
    """Return a panel's queries, from each legend and its PromQL. Grafana names them A, B, ..."""
    return [
        prometheus.Dataquery().expr(query).legend_format(legend).ref_id(chr(ord("A") + index))
        for index, (legend, query) in enumerate(queries.items())
    ]


def graph(title: str, unit: str, queries: dict[str, str], about: str = "") -> timeseries.Panel:
    """Return a panel that plots its queries over time."""
    panel = timeseries.Panel().title(title).description(about).unit(unit)
    if unit != "dBm":
        panel = panel.min(0)
    return panel.datasource(SOURCE).targets(targets(queries)).span(8).height(8)


def readout(
    title: str, unit: str, queries: dict[str, str], *steps: tuple[float, str]
) -> stat.Panel:
    """Return a panel that shows its queries' last values in large type.

    Each of the `steps` is a value and the colour from there on. The first holds from any value.
    """
    colours = [
        models.Threshold(value=value if index else None, color=colour)
        for index, (value, colour) in enumerate(steps)
    ]
    return (
        stat.Panel()
        .title(title)
        .unit(unit)
        .datasource(SOURCE)
        .targets([target.instant() for target in targets(queries)])
        .thresholds(
            dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(colours)
        )
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(BigValueGraphMode.NONE)
        .span(4)
        .height(4)
    )


def rows() -> dict[str, list[timeseries.Panel | stat.Panel]]:
    """Return the panels of each row of the dashboard, by the row's title."""
    applied = series("irsd_latency_seconds", 'scheme="applied"')
    no_irs = series("irsd_latency_seconds", 'scheme="no_irs"')
    saved = f"1 - {applied} / ignoring (scheme) {no_irs}"
    age = series("irsd_last_estimate_age_seconds")
    tasks = "irsd_task_latency_seconds"
    on_time = f"{rate('irsd_task_on_time_total')} / {rate('irsd_task_deadlines_total')}"
    events = ("retries", "resets", "repairs", "outages")
    return {
        "Now": [
            readout(
                "On time, measured",
                "percentunit",
                {"{{device}}": on_time},
                (0, "red"),
                (0.95, "green"),
            ).text_mode(BigValueTextMode.VALUE_AND_NAME),
            readout(
                "Median latency, measured",
                "s",
                {"{{device}}": quantile(0.5, tasks, "device")},
                (0, "blue"),
            ).text_mode(BigValueTextMode.VALUE_AND_NAME),
            readout(
                "Edge server up",
                "bool_yes_no",
                {"edge server": series("irsd_edge_up")},
                (0, "red"),
                (1, "green"),
            ),
            readout(
                "Mode", "none", {"{{mode}}": series("irsd_mode") + " == 1"}, (0, "blue")
            ).text_mode(BigValueTextMode.NAME),
            readout("Last estimate", "s", {"age": age}, (0, "green"), (5, "red")),
            readout(
                "Panels up",
                "bool_yes_no",
                {"{{panel}}": series("irsd_panel_up")},
                (0, "red"),
                (1, "green"),
            ).text_mode(BigValueTextMode.VALUE_AND_NAME),
        ],
        "Measured tasks": [
            graph(
                "Mean latency of tasks",
                "s",
                {
                    "{{device}}, measured": f"{rate(tasks + '_sum')} / {rate(tasks + '_count')}",
                    "{{device}}, predicted": rate("irsd_task_predicted_seconds_total")
                    + f" / {rate('irsd_task_predictions_total')}",
                },
            ),
            graph("95th percentile", "s", {"{{device}}": quantile(0.95, tasks, "device")}),
            graph(
                "Tasks",
                "cps",
                {
                    "{{device}}": rate(tasks + "_count"),
                    "{{device}}, not steered": rate("irsd_task_unsteered_total"),
                },
            ),
        ],
        "Predicted latency": [
            graph("Weighted mean latency", "s", {"with the IRS": applied, "without": no_irs}),
            graph(
                "Latency of each device",
                "s",
                {
                    "{{device}} with the IRS": series("irsd_device_latency_seconds"),
                    "{{device}} without": series("irsd_device_no_irs_latency_seconds"),
                },
            ),
            graph("Latency saved", "percentunit", {"saved": saved}),
            graph("Offloaded", "percentunit", {"{{device}}": series("irsd_device_offload_ratio")}),
        ],
        "Power and tracking": [
            graph(
                "Received power",
                "dBm",
                {
                    "{{device}} with the IRS": series("irsd_device_power_dbm"),
                    "{{device}} without": series("irsd_device_no_irs_power_dbm"),
                },
            ),
            graph("Tracker", "bool_yes_no", {"{{state}}": series("irsd_tracking_state")}).max(1),
            graph(
                "Tracker's probes and losses",
                "cps",
                {key: rate(f"irsd_tracking_{key}_total") for key in ("probes", "losses")},
            ),
        ],
        "Loop": [
            graph(
                "Loop time by stage",
                "s",
                {
                    "{{stage}}, median": quantile(0.5, "irsd_stage_seconds", "stage"),
                    "{{stage}}, p99": quantile(0.99, "irsd_stage_seconds", "stage"),
                },
            ),
            graph("Estimates by outcome", "cps", {"{{outcome}}": rate("irsd_estimates_total")}),
            graph("Solves by their end", "cps", {"{{outcome}}": rate("irsd_solver_runs_total")}),
        ],
        "Solver": [
            graph(
                "Convergence: iterations",
                "short",
                {
                    "median": quantile(0.5, "irsd_solver_iterations"),
                    "p99": quantile(0.99, "irsd_solver_iterations"),
                },
            ),
            graph(
                "Convergence: last relative change",
                "percentunit",
                {"change": series("irsd_solver_relative_change")},
            ),
            graph(
                "Quantization loss",
                "percentunit",
                {"loss": series("irsd_quantization_loss_ratio")},
                "Latency above that of ideal continuous phases.",
            ),
        ],
        "Health": [
            graph("Panel up", "bool_yes_no", {"{{panel}}": series("irsd_panel_up")}).max(1),
            graph(
                "Panel faults",
                "cps",
                {"{{panel}} " + event: rate(f"irsd_panel_{event}_total") for event in events},
                "A repair is a wrong pattern that a read-back found.",
            ),
            graph("Memory", "bytes", {"resident": series("process_resident_memory_bytes")}),
        ],
    }


def build() -> str:
    """Return the dashboard as JSON."""
    board = (
        dashboard.Dashboard("irsd")
        .uid("irsd")
        .tags(["irsd"])
        .refresh("5s")
        .time("now-15m", "now")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Source").type("prometheus")
        )
        .with_variable(
            dashboard.QueryVariable("instance")
            .label("Instance")
            .datasource(SOURCE)
            .query("label_values(irsd_panel_up, instance)")
            .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        )
    )
    ids = itertools.count(1)
    for title, panels in rows().items():
        board.with_row(dashboard.Row(title).id(next(ids)))
        for panel in panels:
            board.with_panel(panel.id(next(ids)))
    return json.dumps(board.build(), cls=JSONEncoder, indent=1, sort_keys=True)


if __name__ == "__main__":
    print(build())
