"""`irsd sweep`."""

import contextlib
import hashlib
import itertools
import platform
import signal
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsd import system
from irsd.cli.connection import connect, failures_of_the_bench
from irsd.cli.options import ConfigOption, KeyOption, SeedOption
from irsd.cli.program import FAILED, INTERRUPTED, note, say
from irsd.errors import BadInput

if TYPE_CHECKING:
    from irsd import Client
    from irsd.experiments.campaign import Campaign
    from irsd.files.power_logs.sweep_log import Key, SweepLog
    from irsd.model.values import Ints
    from irsd.wire.header import Json
    from irsd_drivers import Geometry


def sweep(
    out: Annotated[Path, typer.Option(help="The .csv log, which `irsd fit` and `plot` read.")],
    patterns: Annotated[Path | None, typer.Argument(help="A file of patterns.")] = None,
    config: ConfigOption = None,
    key: KeyOption = None,
    random: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Measure so many random patterns, in place of a file's."
        ),
    ] = None,
    repeats: Annotated[
        int, typer.Option(min=1, help="How often to go through all the patterns.")
    ] = 1,
    seed: SeedOption = 0,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FROM:TO:STEP",
            help="Repeat the sweep at each of these values. NAME=A,B,C lists them.",
        ),
    ] = None,
    run: Annotated[
        list[str] | None,
        typer.Option(
            metavar='"PROGRAM {NAME}"',
            help="Your program that sets each value up. It runs with no shell.",
        ),
    ] = None,
    run_timeout_s: Annotated[
        float, typer.Option(min=0.01, max=1e6, help="How long the program of --run may take.")
    ] = 120,
    tag: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Add a column that has this one value."),
    ] = None,
    append: Annotated[
        bool, typer.Option("--append", help="Add rows to a log that exists.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Measure only the rows that the log lacks.")
    ] = False,
) -> None:
    """Measure patterns with the daemon's radio, into a log."""
    from irsd.experiments.campaign import Campaign
    from irsd.files.common.saving import check_destination
    from irsd.files.power_logs.sweep_log import SweepLog

    if (patterns is None) == (random is None):
        raise BadInput("give either a file of patterns, or --random N")
    campaign = Campaign(vary or (), tag or (), run or (), run_timeout_s)
    check_destination(out, (".csv",))
    if out.exists() and out.stat().st_size and not (append or resume):
        raise BadInput(
            f"{out} exists, and a sweep never overwrites measurements: use --append or --resume"
        )
    system.on_ending_signals(signal.default_int_handler)  # so that a program under way is ended too
    with connect(config, key) as client:
        status = client.status()
        if status["sounding"] is None:
            raise BadInput("this daemon has no [sounding] in its config")
        named = [] if patterns is None else client.read_named(patterns)
        passes = _Passes(status, named, random or len(named), repeats, seed)
        plan = {
            "patterns": passes.digest(),
            "columns": sorted(campaign.names),
            "tags": campaign.tags,
        }
        with SweepLog(out, campaign.names, len(passes.shapes)) as log:
            run_of = {"plan": plan, "varied": campaign.varied, "names": passes.names()}
            done = log.done(run_of, append, passes.words()) if resume else set()
            log.begin(_about(status, config) | run_of)
            _sweep(client, campaign, passes, log, done, out)


class _Passes:
    """The patterns of one setting. Random ones are drawn anew for each pass, and the same."""

    def __init__(
        self, status: "Json", named: "list[tuple[Ints, str]]", count: int, repeats: int, seed: int
    ) -> None:
        from irsd.client import shapes_of

        self.shapes, self._group = shapes_of(status), status["sounding"]["group"]
        self._named, self._count, self._repeats, self._seed = named, count, repeats, seed
        self.rows = count * repeats

    def __iter__(self) -> "Iterator[tuple[int, int, Ints]]":
        """Yield the repeat, the number and the states."""
        for repeat in range(1, self._repeats + 1):
            listed = [states for states, _ in self._named]
            drawn = listed or _drawn(self.shapes, self._group, self._count, self._seed)
            yield from ((repeat, number, states) for number, states in enumerate(drawn, 1))

    def digest(self) -> str:
        listed = b"".join(states.astype("u1").tobytes() for states, _ in self._named)
        drawn = f"random, seed {self._seed}, group {self._group}"
        return hashlib.sha256(listed).hexdigest()[:16] if listed else drawn

    def words(self) -> Iterator[str]:
        from irsd.files.patterns import as_words

        return (as_words(states, self.shapes) for *_, states in itertools.islice(self, self._count))

    def names(self) -> dict[str, str]:
        from irsd.files.patterns import as_words

        return {as_words(states, self.shapes): name for states, name in self._named if name}


def _about(status: "Json", config: Path | None) -> "Json":
    from importlib.metadata import version

    from irsd.files.common.text import read_text

    keys = ("name", "driver", "port", "rows", "cols", "bits")
    return {
        "started_utc": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": ["irsd", *sys.argv[1:]],
        "versions": {
            "irsd": version("irsd"),
            "daemon": status["version"],
            "numpy": version("numpy"),
            "python": platform.python_version(),
        },
        "config": config and read_text(config),
        "panels": [{key: panel[key] for key in keys} for panel in status["panels"]],
        "sounding": {key: status["sounding"][key] for key in ("mode", "group", "meter")},
    }


def _drawn(
    shapes: "list[Geometry]", group: tuple[int, int], count: int, seed: int
) -> "Iterator[Ints]":
    import numpy as np

    from irsd.model.layout import Placement, tile

    tiles = [tile([Placement(shape.rows, shape.cols)], group)[0] for shape in shapes]
    generator = np.random.default_rng(seed)
    for _ in range(count):
        drawn = [generator.integers(2**shape.bits, size=shape.elements) for shape in shapes]
        yield np.concatenate([own[groups] for own, groups in zip(drawn, tiles, strict=True)])


def _sweep(
    client: "Client",
    campaign: "Campaign",
    passes: _Passes,
    log: "SweepLog",
    done: "set[Key]",
    out: Path,
) -> None:
    import numpy as np

    from irsd.cli.output.progress import Progress
    from irsd.files.patterns import as_words
    from irsd.files.power_logs.sweep_log import key_of, traces_path
    from irsd.wire.outbound import OPERATOR_HOLDS

    settings, before = list(campaign.settings()), log.rows
    total, skipped, lost, trace = len(settings) * passes.rows, 0, 0, None

    def missing(setting: dict[str, str]) -> "Iterator[tuple[int, int, Ints]]":
        nonlocal skipped
        for row in passes:
            is_done = key_of(setting, *row[:2]) in done
            skipped += is_done
            yield from [] if is_done else [row]

    try:
        with Progress() as progress, failures_of_the_bench():
            holds = client.status().get("holds")
            for setting in settings:
                if (first := next(rest := missing(setting), None)) is None:
                    continue
                at = "".join(f" at {name} = {setting[name]}" for name in campaign.varied)
                progress.show(f"sweeping{at}: {log.rows - before + skipped} of {total}")
                campaign.set_up(setting)
                if client.status().get("holds") != holds:
                    raise OSError(f"the sweep has ended: {OPERATOR_HOLDS}")
                rows, sent = itertools.tee(itertools.chain([first], rest))
                with contextlib.closing(
                    client.sweep((s for *_, s in sent), traces=True)
                ) as readings:
                    for measured, (repeat, number, _) in zip(readings, rows, strict=True):
                        progress.show(f"sweeping{at}: {log.rows - before + skipped} of {total}")
                        if None in (measured["power_dbm"] or [None]):
                            lost += 1
                            continue
                        words = as_words(np.array(measured["states"]), passes.shapes)
                        log.add(setting, repeat, number, words, measured)
                        trace = measured.get("trace") or trace
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    finally:
        if written := log.rows - before + skipped:
            earlier = f", {skipped} of them from before" * bool(skipped)
            say(f"{out}: {written} of {total} rows{earlier}.")
        if 0 < written < total:
            note("The same command with --resume measures the rest.")
        if trace is not None:
            unknown = ", by point: frequency_query in [[radios]] would give their frequencies"
            say(f"{traces_path(out)}: their traces{unknown * (not trace['frequencies_hz'])}.")
    if lost:
        note(f"{lost} patterns got no usable reading of every device, and have no row.")
        raise typer.Exit(FAILED)
