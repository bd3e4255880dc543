"""Measures a list of patterns at each setting of a campaign, into a log. This is `irsd sweep`.

At each setting the bench is set up, and the daemon's radio then makes one *pass* through all the
patterns for each repeat. Every reading is a row of the log. A sweep that is resumed skips the rows
that the log has.
"""

import contextlib
import hashlib
import itertools
import platform
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd.client import Client, shapes_of
from irsd.errors import BadInput
from irsd.experiments.campaign import Campaign
from irsd.files.common.text import read_text
from irsd.files.patterns import as_words
from irsd.files.power_logs.sweep_log import Key, Setting, SweepLog, key_of
from irsd.model.layout import Placement, tile
from irsd.model.values import Ints
from irsd.wire.header import Json
from irsd.wire.messages import Measured, SoundingStatus, Status, TraceMessage
from irsd.wire.outbound import OPERATOR_HOLDS

# So many hex digits of their SHA-256 stand for a file's patterns in the log's settings.
DIGEST_DIGITS = 16


class PlannedRow(NamedTuple):
    """One reading to take. The repeat and the pattern's number count from 1."""

    repeat: int
    number: int
    states: Ints


class Passes:
    """The rows of one setting: the patterns of a file, or random ones, once for each repeat.

    Random patterns are not stored. Each pass draws the same ones again from the seed.
    """

    def __init__(
        self,
        client: Client,
        status: Status,
        patterns: Path | None,
        random_count: int | None,
        repeats: int,
        seed: int,
    ) -> None:
        self._group = _sounding_of(status)[
            "group"
        ]  # the rows and columns of elements that share a state
        self._named = [] if patterns is None else client.read_named(patterns)
        self._pattern_count = random_count or len(self._named)
        self._repeats = repeats
        self._seed = seed
        self.shapes = shapes_of(status)
        self.row_count = self._pattern_count * repeats

    def __iter__(self) -> Iterator[PlannedRow]:
        for repeat in range(1, self._repeats + 1):
            for number, states in enumerate(self._patterns(), 1):
                yield PlannedRow(repeat, number, states)

    def digest(self) -> str:
        """Return a short text by which a resumed sweep knows that it has the same patterns."""
        if not self._named:
            return f"random, seed {self._seed}, group {self._group}"
        all_states = b"".join(states.astype("u1").tobytes() for states, _ in self._named)
        return hashlib.sha256(all_states).hexdigest()[:DIGEST_DIGITS]

    def words(self) -> Iterator[str]:
        """Yield each pattern of one pass, as hex words."""
        for states in self._patterns():
            yield as_words(states, self.shapes)

    def names(self) -> dict[str, str]:
        """Return the name of each pattern that has one, by its hex words."""
        return {as_words(states, self.shapes): name for states, name in self._named if name}

    def _patterns(self) -> Iterable[Ints]:
        if self._named:
            return [states for states, _ in self._named]
        return self._random_patterns()

    def _random_patterns(self) -> Iterator[Ints]:
        element_groups = [
            tile([Placement(shape.rows, shape.cols)], self._group)[0] for shape in self.shapes
        ]
        generator = np.random.default_rng(self._seed)
        for _ in range(self._pattern_count):
            panel_states = []
            for shape, groups in zip(self.shapes, element_groups, strict=True):
                drawn = generator.integers(2**shape.bits, size=shape.elements)
                panel_states.append(drawn[groups])
            yield np.concatenate(panel_states)


class Sweep:
    """One run of `irsd sweep` into an open log. Its counts stay true if it is interrupted."""

    def __init__(self, client: Client, campaign: Campaign, passes: Passes, log: SweepLog) -> None:
        self._client = client
        self._campaign = campaign
        self._passes = passes
        self._log = log
        self._settings = list(campaign.settings())
        self._keys_in_log: set[Key] = set()
        self._log_rows_at_start = log.rows

        self.total_rows = len(self._settings) * passes.row_count
        self.earlier_rows = 0  # that the log had, and that were skipped
        self.lost_rows = 0  # with no usable reading of every device
        self.last_trace: TraceMessage | None = None

    @property
    def finished_rows(self) -> int:
        """How many of this sweep's rows are known to be in the log."""
        return self._log.rows - self._log_rows_at_start + self.earlier_rows

    def begin(self, provenance: Json, *, append: bool, resume: bool) -> None:
        """Note this run in the log's settings. To resume, first find the rows that are there."""
        request = {
            "plan": {
                "patterns": self._passes.digest(),
                "columns": sorted(self._campaign.names),
                "tags": self._campaign.tags,
            },
            "varied": self._campaign.varied,
            "names": self._passes.names(),
        }
        if resume:
            self._keys_in_log = self._log.done(request, append, self._passes.words())
        self._log.begin(provenance | request)

    def run(self, show: Callable[[str], None]) -> None:
        """Measure every row that the log lacks. `show` is given the progress in words."""
        holds = self._client.status()["holds"]
        for setting in self._settings:
            missing = self._missing_rows(setting)
            first_row = next(missing, None)
            if first_row is None:
                continue
            show(self._progress(setting))
            self._campaign.set_up(setting)
            # Between settings the daemon knows of no sweep, so it cannot end one at a hold.
            if self._client.status()["holds"] != holds:
                raise OSError(f"the sweep has ended: {OPERATOR_HOLDS}")
            self._measure(setting, itertools.chain([first_row], missing), show)

    def _missing_rows(self, setting: Setting) -> Iterator[PlannedRow]:
        for row in self._passes:
            if key_of(setting, row.repeat, row.number) in self._keys_in_log:
                self.earlier_rows += 1
            else:
                yield row

    def _measure(
        self, setting: Setting, rows: Iterator[PlannedRow], show: Callable[[str], None]
    ) -> None:
        # The client takes patterns in batches, ahead of the readings that it yields.
        rows_to_log, rows_to_send = itertools.tee(rows)
        readings = self._client.sweep((row.states for row in rows_to_send), traces=True)
        with contextlib.closing(readings):
            for measured, row in zip(readings, rows_to_log, strict=True):
                show(self._progress(setting))
                self._add(setting, row, measured)

    def _add(self, setting: Setting, row: PlannedRow, measured: Measured) -> None:
        power_dbm = measured["power_dbm"]
        if not power_dbm or None in power_dbm:
            self.lost_rows += 1
            return
        words = as_words(np.array(measured["states"]), self._passes.shapes)
        self._log.add(setting, row.repeat, row.number, words, measured)
        self.last_trace = measured.get("trace") or self.last_trace

    def _progress(self, setting: Setting) -> str:
        where = "".join(f" at {name} = {setting[name]}" for name in self._campaign.varied)
        return f"sweeping{where}: {self.finished_rows} of {self.total_rows}"


def provenance(status: Status, config: Path | None, command: Sequence[str]) -> Json:
    """Return what a reader of the log needs to repeat a sweep: the command, versions and bench."""
    sounding = _sounding_of(status)
    panels = [
        {
            "name": panel["name"],
            "driver": panel["driver"],
            "port": panel["port"],
            "rows": panel["rows"],
            "cols": panel["cols"],
            "bits": panel["bits"],
        }
        for panel in status["panels"]
    ]
    return {
        "started_utc": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": list(command),
        "versions": {
            "irsd": version("irsd"),
            "daemon": status["version"],
            "numpy": version("numpy"),
            "python": platform.python_version(),
        },
        "config": None if config is None else read_text(config),
        "panels": panels,
        "sounding": {
            "mode": sounding["mode"],
            "group": sounding["group"],
            "meter": sounding["meter"],
        },
    }


def _sounding_of(status: Status) -> SoundingStatus:
    if status["sounding"] is None:
        raise BadInput("this daemon has no [sounding] in its config")
    return status["sounding"]
