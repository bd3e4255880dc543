"""`irsd plot`."""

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
from irsd.cli.options import FromOption, ToOption, UnusedConfig, WhereOption
from irsd.cli.program import note, say
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd.files.power_logs.log import Reading

WIDTHS = {"column": 3.5, "page": 7.0}  # inches, as in the IEEE's journals
INCHES = (1.5, 30.0)
MOST_EVENTS = 20


def plot(
    file: Annotated[Path, typer.Argument(help="A daemon's recording, or a log.")],
    out: Annotated[
        Path | None, typer.Option(help="A .png, .pdf or .svg file. Default: a .pdf beside it.")
    ] = None,
    x: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="A log's column for the x axis; or pattern, or frequency_hz for its traces.",
        ),
    ] = None,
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
        typer.Option("--error-bars", help="Draw means, with the standard deviation of repeats."),
    ] = False,
    against: Annotated[
        str | None, typer.Option(metavar="PATTERN", help="Draw the gain over that pattern.")
    ] = None,
    xlim: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The range of the x axis.")
    ] = None,
    ylim: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The range of the y axis.")
    ] = None,
    panels: Annotated[
        str | None, typer.Option(help="What to draw of a recording: some of power,latency,mode.")
    ] = None,
    from_s: Annotated[
        float, typer.Option(min=0, help="Start so many seconds into a recording.")
    ] = 0,
    to_s: Annotated[
        float, typer.Option(min=0, show_default="its end", help="End so many seconds into it.")
    ] = math.inf,
    first: FromOption = None,
    last: ToOption = None,
    size: Annotated[str | None, typer.Option(help="column, page, or inches as in 3.5x2.5.")] = None,
    config: UnusedConfig = None,
) -> None:
    """Draw a recording over time, a comparison, or a log's power against a column."""
    from irsd.cli.output.plots import COLOURS, for_paper
    from irsd.files.recordings.recording import is_recording
    from irsd.files.trials import is_trial_log, read_trials
    from irsd.model.values import printable

    out = out or file.with_suffix(".pdf")
    if out.resolve() == file.resolve():
        raise BadInput(f"--out {out} would overwrite what it draws")
    for_log = any(
        (
            x,
            polar,
            where,
            error_bars,
            against,
            xlim,
            ylim,
            pattern,
            power,
            pattern_format,
            unit,
            codebook,
            frequency_hz,
        )
    )
    for_recording = panels or from_s or to_s < math.inf or first or last
    if is_recording(file):
        from irsd.cli.output.run_plot import PANEL_HEIGHTS, draw_run
        from irsd.files.recordings.history import clock, clock_span, read_history

        chosen = [name.strip() for name in (panels or ",".join(PANEL_HEIGHTS)).split(",")]
        if for_log:
            raise BadInput(f"{file} is a recording, which takes --panels, times and --size")
        if not set(chosen) <= set(PANEL_HEIGHTS):
            raise BadInput(f"--panels takes some of {','.join(PANEL_HEIGHTS)}")
        height = 0.7 + 0.62 * sum(PANEL_HEIGHTS[name] for name in set(chosen))
        with for_paper(out, _inches(size or "page", height)) as figure:
            spans = (from_s, to_s), clock_span(file, first, last)
            events = draw_run(figure, read_history(file), list(dict.fromkeys(chosen)), *spans)
        for event in events[:MOST_EVENTS]:
            note(printable(f"{clock(event['time_s'])}  {event['event']}  {event['cause']}".strip()))
        if len(events) > MOST_EVENTS:
            note(f"And {len(events) - MOST_EVENTS} more, which `irsd export --events` writes.")
    elif is_trial_log(file):
        from irsd.cli.output.comparison import draw

        if for_log or for_recording:
            raise BadInput(f"{file} is a log of `irsd compare`, which takes only --out and --size")
        trials, skipped = read_trials(file)
        with for_paper(out, _inches(size or "column", 2.6)) as figure:
            draw(figure, trials)
        if skipped:
            note(f"{skipped} rows could not be read, and are left out.")
    else:
        from irsd.cli.output.log_plot import draw_curves
        from irsd.experiments.curves import read_curves
        from irsd.files.power_logs.choices import Choices

        if x is None or for_recording:
            raise BadInput(
                f"{file} is not a recording. A log takes --x COLUMN, and no times or panels"
            )
        form = pattern_format and pattern_format.value
        choices = Choices(pattern or (), power or (), unit and unit.value, (), frequency_hz, form)
        curves = read_curves(file, x, where or (), against, choices, _reading(codebook))
        with for_paper(out, _inches(size or "column", 2.6)) as figure:
            draw_curves(
                figure, curves, polar, error_bars, _limits("--xlim", xlim), _limits("--ylim", ylim)
            )
        if curves.skipped:
            note(f"{curves.skipped} rows could not be read, and are left out.")
        if len(curves.points) > len(COLOURS):
            note(f"{len(curves.points)} curves are too many for a legend: choose with --where.")
    say(str(out))


def _reading(codebook: Path | None) -> "Reading":
    from irsd.files.power_logs.log import Reading

    if codebook is None:
        return Reading()
    from irsd.experiments.fitting import reading_for  # which is slow to load

    return reading_for(None, 1, codebook)


def _limits(flag: str, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise BadInput(f"{flag} is LOW:HIGH, as in -60:60")
    return low, high


def _inches(size: str, usual_height: float) -> tuple[float, float]:
    try:
        width, height = (
            (WIDTHS[size], usual_height) if size in WIDTHS else map(float, size.split("x"))
        )
    except ValueError:
        width = height = math.nan
    if not all(INCHES[0] <= side <= INCHES[1] for side in (width, height)):
        raise BadInput(
            "--size is column, page, or WIDTHxHEIGHT from {:g} to {:g} inches".format(*INCHES)
        )
    return width, height
