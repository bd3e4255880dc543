"""Times tasks under the steered surface and under fixed patterns in turn. This is `irsd compare`.

A *condition* is the steered surface, or a baseline such as random patterns. A *block* is a stretch
of time under one condition. A *cycle* has one block of each condition, in a random order. Devices
go on reporting their tasks to the daemon, and each task is sorted into the block that it ran in.
"""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from irsd.client import Client, shapes_of
from irsd.errors import BadInput
from irsd.experiments.trials import Block, Blocks
from irsd.files.trials import STEERED, TrialLog
from irsd.model.values import Ints, quoted
from irsd.wire.messages import Status, TaskMessage

# With fewer cycles, a confidence interval says little.
LEAST_CYCLES = 5
# A comparison is given up once so many blocks of one condition in a row have had no task.
MOST_EMPTY_BLOCKS = 4
# The longest wait for a message, between two looks at the clock or the status.
POLL_S = 0.05
# After so long with no task at the start, the user is told how to get some.
HINT_AFTER_S = 5

NO_TASKS = "no tasks come in. Start `irsd edge` and `irsd offload`, or report your own"

# Returns the states [N] for a condition's next block, or None to let the daemon steer.
Baseline: TypeAlias = Callable[[], Ints | None]


def baselines(
    client: Client, names: Sequence[str], saved: Path | None, generator: np.random.Generator
) -> dict[str, Baseline]:
    """Return the baselines that `names` ask for, by the names of their conditions.

    A name is random, zeros or steered, a pattern in the file `saved`, or a file of patterns.
    """
    status = client.status()
    state_counts = np.concatenate([[2**shape.bits] * shape.elements for shape in shapes_of(status)])
    stores_beams = any(panel["stores_beams"] for panel in status["panels"])
    beam_count = status["stored_patterns"] if stores_beams else None
    saved_patterns = {}
    if saved is not None:
        saved_patterns = {name: states for states, name in client.read_named(saved)}

    def random_pattern() -> Ints:
        if beam_count:  # such a board can show only its own beams
            return client.read_pattern("", int(generator.integers(beam_count)) + 1)
        return generator.integers(state_counts)

    conditions: dict[str, Baseline] = {}
    for name in names:
        if name in saved_patterns:
            conditions[name] = _fixed(saved_patterns[name])
        elif name == "random":
            conditions[name] = random_pattern
        elif name == "zeros":
            conditions[name] = _fixed(np.zeros_like(state_counts))
        elif name == STEERED:
            conditions[f"{STEERED} again"] = _steered
        elif Path(name).is_file():
            path = Path(name)
            for number, (states, pattern_name) in enumerate(client.read_named(path), 1):
                conditions[pattern_name or f"{path.stem} {number}"] = _fixed(states)
        else:
            raise BadInput(
                f"--against {quoted(name)} is not random, zeros, steered, a file of patterns, "
                "or a name in that of --patterns"
            )
    if STEERED in conditions:
        raise BadInput(f"a saved pattern may not have the name {STEERED!r}")
    return conditions


def _fixed(states: Ints) -> Baseline:
    return states.copy


def _steered() -> None:
    """Give no pattern, which leaves the surface to the daemon."""


class Comparison:
    """One comparison, whose tasks go into `log`. `show` is given the progress in words."""

    def __init__(self, client: Client, log: TrialLog, show: Callable[[str], None]) -> None:
        self.unsteered_tasks = 0  # of the steered condition, for which the daemon did not steer
        self.spoilt_blocks = 0  # that were disturbed, and whose tasks are left out

        self._client = client
        self._log = log
        self._show = show
        self._blocks = Blocks()
        self._unwritten: list[tuple[Block, TaskMessage]] = []
        self._clock_offset_s = math.inf  # our monotonic clock minus the daemon's Unix time

    def run(self, against: dict[str, Baseline], tasks: int, generator: np.random.Generator) -> None:
        """Run cycles until the steered surface and each baseline have at least `tasks` tasks."""
        conditions: dict[str, Baseline] = {STEERED: _steered, **against}
        began = time.monotonic()
        self._await_channel()
        self._await_devices(began)
        with self._restoring_surface():
            self._run_cycles(conditions, tasks, generator)
            self._client.resume()  # a report that a poor link has held back then comes through
            self._await_block(time.monotonic())
            self._write_tasks()

    def _await_channel(self) -> None:
        status = self._client.status()
        while status["mode"] == "sounding":
            self._show("waiting for the round to end")
            time.sleep(POLL_S)
            status = self._client.status()
        if not status["devices"]:
            raise OSError("the daemon has no channel to steer by: run `irsd sound --wait` first")

    def _await_devices(self, began: float) -> None:
        while not self._blocks.knows_devices:
            is_overdue = time.monotonic() > began + HINT_AFTER_S
            self._show(NO_TASKS if is_overdue else "waiting for tasks")
            self._listen()

    @contextlib.contextmanager
    def _restoring_surface(self) -> Iterator[None]:
        status = self._client.status()
        try:
            yield
        finally:
            with contextlib.suppress(TimeoutError):
                if status["held"]:
                    self._client.set(status["states"])
                else:
                    self._client.resume()

    def _run_cycles(
        self, conditions: dict[str, Baseline], tasks: int, generator: np.random.Generator
    ) -> None:
        cycle = 0
        task_counts = Counter[str]()
        empty_blocks = Counter[str]()  # in a row, for each condition
        while True:
            earlier_counts = task_counts
            task_counts = Counter(trial.condition for trial in self._log.trials)
            fewest = min(task_counts[name] for name in conditions)
            if fewest >= tasks and cycle >= LEAST_CYCLES:
                return

            cycle += 1
            for name in map(str, generator.permutation(list(conditions))):
                self._show(f"cycle {cycle}, with {fewest} of {tasks} tasks each: {name}")
                trouble = self._run_block(cycle, name, conditions[name]())
                # A condition whose reports come only after its blocks is slow, but not stuck.
                gained_tasks = task_counts[name] != earlier_counts[name]
                if trouble and not gained_tasks:
                    empty_blocks[name] += 1
                else:
                    empty_blocks[name] = 0
                if empty_blocks[name] == MOST_EMPTY_BLOCKS:
                    raise OSError(f"under {quoted(name)}: {trouble}")

    def _run_block(self, cycle: int, condition: str, states: Ints | None) -> str | None:
        """Keep a condition on for one task of each device. Return why none counts, if none does."""
        status = self._client.resume() if states is None else self._client.set(states)
        block = Block(cycle, condition, time.monotonic())
        self._blocks.all.append(block)
        self._await_block(block.began)
        block.ended = time.monotonic()

        disturbance = _disturbance(status, self._client.status())
        if disturbance:
            block.is_spoilt = True
            self.spoilt_blocks += 1
        self._write_tasks()
        if disturbance:
            return disturbance
        return None if block.devices else NO_TASKS

    def _await_block(self, since: float) -> None:
        while not self._blocks.is_complete and time.monotonic() < since + self._blocks.patience_s:
            self._listen()

    def _write_tasks(self) -> None:
        for block, task in self._unwritten:
            if block.is_spoilt:
                continue
            self._log.add(block.cycle, block.condition, task)
            if block.condition == STEERED and task["steered"] is False:
                self.unsteered_tasks += 1
        self._unwritten.clear()

    def _listen(self) -> None:
        """Take in one task, or return after a moment if none comes."""
        for message in self._client.published(POLL_S):
            if message["type"] == "task":
                self._sort_into_block(message)
                return

    def _sort_into_block(self, task: TaskMessage) -> None:
        # The message that took the least time to come tells the clocks' offset best.
        sent_at = task["time"] + task["age_s"]
        self._clock_offset_s = min(self._clock_offset_s, time.monotonic() - sent_at)
        ended = task["time"] + self._clock_offset_s
        block = self._blocks.place(task["device"], ended - task["latency_s"], ended)
        if block is not None:
            self._unwritten.append((block, task))


def _disturbance(before: Status, after: Status) -> str | None:
    """Say what kept a condition from holding between two statuses, if anything did."""
    all_up = all(panel["up"] for panel in after["panels"])
    if not all_up or _board_health(before) != _board_health(after):
        return "a board is out of reach, or keeps resetting: see `irsd status`"
    hold_changed = before["held"] != after["held"]
    pattern_changed = after["held"] and after["states"] != before["states"]
    daemon_restarted = after["uptime_s"] < before["uptime_s"]
    if hold_changed or pattern_changed or daemon_restarted:
        return "someone else holds, sets or resumes the surface"
    return None


def _board_health(status: Status) -> list[tuple[bool, int, int]]:
    return [(panel["up"], panel["outages"], panel["resets"]) for panel in status["panels"]]
