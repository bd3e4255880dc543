"""`irsd plot` draws a recording, the tasks of a comparison, or a log of powers."""

import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd.cli.log_options import (
    CodebookOption,
    FormOption,
    FrequencyOption,
    PatternColumns,
    PowerColumns,
    UnitOption,
)
from irsd.cli.options import FromOption, ToOption, WhereOption
from irsd.cli.program import note, say
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd.experiments.curves import Curves
    from irsd.files.power_logs.log import Reading

# The widths that --size has names for, as in the IEEE's journals.
WIDTHS_INCHES = {"column": 3.5, "page": 7.0}
# The shortest side that --size accepts.
LEAST_INCHES = 1.5
# The longest side that it accepts.
MOST_INCHES = 30.0
# The height of the figure of a log or a comparison, unless --size gives one.
USUAL_HEIGHT_INCHES = 2.6
# The height that a recording's figure needs besides its panels.
MARGIN_INCHES = 0.7
# What it needs for each unit of its panels' relative heights.
PANEL_UNIT_INCHES = 0.62
# The most events of a recording that are printed.
MOST_EVENTS = 20


def plot(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="A recording of the daemon, a log of powers, or one or more logs of `irsd "
            "compare`.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            help="The .png, .pdf or .svg file to write. Default: the first FILE, with the suffix "
            ".pdf."
        ),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="What the x axis shows. For a log of powers, give a column, or `pattern`, or "
            "`frequency_hz` to draw the log's traces. For logs of `irsd compare`, give the "
            "KEY of their --label.",
        ),
    ] = None,
    y: Annotated[
        str | None,
        typer.Option(
            help="What the y axis shows, for logs of `irsd compare` with --x: the `mean` or "
            "`median` latency, the share of tasks `on_time`, or the `energy`. Default: mean."
        ),
    ] = None,
    cdf: Annotated[
        bool,
        typer.Option(
            "--cdf", help="Draw the CDFs of the task latencies in logs of `irsd compare`."
        ),
    ] = False,
    polar: Annotated[
        bool, typer.Option("--polar", help="Draw a polar plot, with --x as the angle.")
    ] = False,
    where: WhereOption = None,
    pattern: PatternColumns = None,
    power: PowerColumns = None,
    pattern_format: FormOption = None,
    unit: UnitOption = None,
    codebook: CodebookOption = None,
    frequency_hz: FrequencyOption = None,
    error_bars: Annotated[
        bool,
        typer.Option(
            "--error-bars",
            help="Draw the mean of repeated readings, with their standard deviation as an error "
            "bar.",
        ),
    ] = False,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="PATTERN",
            help="Draw each power as a gain in dB over the power under this pattern.",
        ),
    ] = None,
    xlim: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The range of the x axis.")
    ] = None,
    ylim: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The range of the y axis.")
    ] = None,
    panels: Annotated[
        str | None,
        typer.Option(
            help="Which subplots of a recording to draw, separated by commas: power, latency, "
            "mode. Default: all three."
        ),
    ] = None,
    from_s: Annotated[
        float, typer.Option(min=0, help="Start the plot this many seconds into the recording.")
    ] = 0,
    to_s: Annotated[
        float,
        typer.Option(
            min=0, show_default="its end", help="End the plot this many seconds into the recording."
        ),
    ] = math.inf,
    first: FromOption = None,
    last: ToOption = None,
    size: Annotated[
        str | None,
        typer.Option(
            help="The figure's size: `column` (3.5 inches wide), `page` (7 inches wide), or width "
            "and height in inches, as in 3.5x2.5."
        ),
    ] = None,
) -> None:
    """Plot a recording, a log of powers, or the results of `irsd compare`."""
    from irsd.files.recordings.recording import is_recording
    from irsd.files.trials import is_trial_log

    file = files[0]
    out = out or file.with_suffix(".pdf")
    if any(out.resolve() == each.resolve() for each in files):
        raise BadInput(f"--out {out} would overwrite what it draws")
    if len(files) > 1 or cdf or y:
        for each in files:
            if is_recording(each) or not is_trial_log(each):
                raise BadInput(
                    f"{each} is no log of `irsd compare`, as --cdf, --y and several files need"
                )
    drawing_flags = (polar, error_bars, against, xlim, ylim)
    reading_flags = (where, pattern, power, pattern_format, unit, codebook, frequency_hz)
    has_log_flags = any(drawing_flags) or any(reading_flags)
    has_recording_flags = any((panels, from_s, first, last)) or to_s < math.inf

    if is_recording(file):
        if has_log_flags or x:
            raise BadInput(f"{file} is a recording, which takes --panels, times and --size")
        _plot_recording(file, out, size, panels, (from_s, to_s), first, last)
    elif is_trial_log(file):
        if has_log_flags or has_recording_flags:
            raise BadInput(
                f"{file} is a log of `irsd compare`, which takes only --cdf, --x, --y, --out "
                "and --size"
            )
        _plot_comparisons(files, out, size, cdf, x, y)
    else:
        from irsd.experiments.curves import read_curves
        from irsd.files.power_logs.choices import Choices

        if x is None or has_recording_flags:
            raise BadInput(
                f"{file} is not a recording. A log takes --x COLUMN, and no times or panels"
            )
        choices = Choices(
            patterns=pattern or (),
            powers=power or (),
            unit=None if unit is None else unit.value,
            frequency_hz=frequency_hz,
            form=None if pattern_format is None else pattern_format.value,
        )
        curves = read_curves(file, x, where or (), against, choices, _reading(codebook))
        _plot_curves(curves, out, size, polar, error_bars, xlim, ylim)
    say(str(out))


def _plot_recording(
    file: Path,
    out: Path,
    size: str | None,
    panels: str | None,
    span_s: tuple[float, float],
    first: str | None,
    last: str | None,
) -> None:
    """Draw a recording, and print the events of the part that is drawn."""
    from irsd.cli.output.plots import for_paper
    from irsd.cli.output.run_plot import PANEL_HEIGHTS, draw_run
    from irsd.files.recordings.history import clock, clock_span, read_history
    from irsd.model.values import printable

    chosen = list(PANEL_HEIGHTS)
    if panels:
        chosen = list(dict.fromkeys(name.strip() for name in panels.split(",")))
    if any(name not in PANEL_HEIGHTS for name in chosen):
        raise BadInput(f"--panels takes some of {','.join(PANEL_HEIGHTS)}")

    height = MARGIN_INCHES + PANEL_UNIT_INCHES * sum(PANEL_HEIGHTS[name] for name in chosen)
    with for_paper(out, _inches(size or "page", height)) as figure:
        clock_s = clock_span(file, first, last)
        events = draw_run(figure, read_history(file), chosen, span_s, clock_s)
    for event in events[:MOST_EVENTS]:
        note(printable(f"{clock(event['time_s'])}  {event['event']}  {event['cause']}".strip()))
    if len(events) > MOST_EVENTS:
        note(f"And {len(events) - MOST_EVENTS} more, which `irsd export --events` writes.")


def _plot_comparisons(
    files: list[Path], out: Path, size: str | None, cdf: bool, x: str | None, y: str | None
) -> None:
    from irsd.cli.output import comparison, comparison_plots
    from irsd.cli.output.plots import for_paper
    from irsd.experiments.trials import paired
    from irsd.files.trials import read_trials

    if (cdf and x) or (y and not x) or (len(files) > 1 and not (cdf or x)):
        raise BadInput("give either --cdf, or --x KEY with the key of a label and perhaps --y")
    runs = {}
    for file in files:
        trials, skipped = read_trials(file)
        if skipped:
            note(f"{file}: {skipped} rows could not be read, and are left out.")
        gaps = comparison.gaps(trials)
        if not paired(trials).cells:
            raise BadInput(f"{file}: {gaps[-1]}")
        for gap in gaps:
            note(f"warning: {file}: {gap}.")
        runs[str(file)] = trials

    with for_paper(out, _inches(size or "column", USUAL_HEIGHT_INCHES)) as figure:
        if cdf:
            comparison_plots.draw_cdfs(figure, runs)
        elif x:
            comparison_plots.draw_against_label(figure, runs, x, y or "mean")
        else:
            comparison.draw(figure, trials)


def _plot_curves(
    curves: "Curves",
    out: Path,
    size: str | None,
    is_polar: bool,
    error_bars: bool,
    xlim: str | None,
    ylim: str | None,
) -> None:
    from irsd.cli.output.log_plot import draw_curves
    from irsd.cli.output.plots import COLOURS, for_paper

    with for_paper(out, _inches(size or "column", USUAL_HEIGHT_INCHES)) as figure:
        x_limits = _limits("--xlim", xlim)
        y_limits = _limits("--ylim", ylim)
        draw_curves(figure, curves, is_polar, error_bars, x_limits, y_limits)
    if curves.skipped:
        note(f"{curves.skipped} rows could not be read, and are left out.")
    if len(curves.points) > len(COLOURS):
        note(f"{len(curves.points)} curves are too many for a legend: choose with --where.")


def _reading(codebook: Path | None) -> "Reading":
    """Return how the log's patterns are to be read."""
    from irsd.files.power_logs.log import Reading

    if codebook is None:
        return Reading()
    from irsd.experiments.fitting import reading_for  # which is slow to load

    return reading_for(None, 1, codebook)


def _limits(flag: str, text: str | None) -> tuple[float, float] | None:
    """Return the ends of an axis that a flag gives as LOW:HIGH."""
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        low, high = map(float, text.split(":"))
        if -math.inf < low < high < math.inf:
            return low, high
    raise BadInput(f"{flag} is LOW:HIGH, as in -60:60")


def _inches(size: str, usual_height: float) -> tuple[float, float]:
    """Return the width and the height that --size means."""
    if size in WIDTHS_INCHES:
        return WIDTHS_INCHES[size], usual_height
    with contextlib.suppress(ValueError):
        width, height = map(float, size.split("x"))
        if all(LEAST_INCHES <= side <= MOST_INCHES for side in (width, height)):
            return width, height
    raise BadInput(
        f"--size is column, page, or WIDTHxHEIGHT from {LEAST_INCHES:g} to {MOST_INCHES:g} inches"
    )
