"""`irsd compare` at work: puts each condition on in turn, and sorts the tasks that come in."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from irsd.client import Client, shapes_of
from irsd.errors import BadInput
from irsd.experiments.trials import Block, Blocks
from irsd.files.trials import STEERED, TrialLog
from irsd.model.values import Ints, quoted
from irsd.wire.header import Json
from irsd.wire.outbound import TASK

LEAST_CYCLES = 5  # with fewer, an interval says little
MOST_EMPTY_BLOCKS = 4  # of one condition in a row
LOOK_S = 0.05
NO_TASKS = "no tasks come in. Start `irsd edge` and `irsd offload`, or report your own"

Baseline = Callable[[], Ints | None]  # None leaves the surface to the daemon


def baselines(
    client: Client, names: Sequence[str], saved: Path | None, generator: np.random.Generator
) -> dict[str, Baseline]:
    """A name is a kind of pattern, one in the file of `saved` patterns, or such a file."""
    status, found = client.status(), dict[str, Baseline]()
    counts = np.concatenate([[2**own.bits] * own.elements for own in shapes_of(status)])
    stored = status["stored_patterns"] if any(p["stores_beams"] for p in status["panels"]) else 0
    named = {} if saved is None else {name: own for own, name in client.read_named(saved)}

    def drawn() -> Ints:
        if stored:
            return client.read_pattern("", int(generator.integers(stored)) + 1)
        return generator.integers(counts)

    for name in names:
        if name in named:
            found[name] = named[name].copy
        elif name in ("random", "zeros", STEERED):
            kinds: dict[str, Baseline] = {"random": drawn, "zeros": (0 * counts).copy}
            found[name + " again" * (name == STEERED)] = kinds.get(name, lambda: None)
        elif Path(name).is_file():
            for number, (states, own) in enumerate(client.read_named(Path(name)), 1):
                found[own or f"{Path(name).stem} {number}"] = states.copy
        else:
            raise BadInput(
                f"--against {quoted(name)} is not random, zeros, steered, a file of patterns, "
                "or a name in that of --patterns"
            )
    if STEERED in found:
        raise BadInput(f"a saved pattern may not have the name {STEERED!r}")
    return found


class Comparison:
    """`unsteered` counts tasks of the steered condition for which the surface was not."""

    def __init__(self, client: Client, log: TrialLog, show: Callable[[str], None]) -> None:
        self.unsteered = self.spoilt = 0
        self._client, self._log, self._show, self._blocks = client, log, show, Blocks()
        self._unwritten: list[tuple[Block, Json]] = []
        self._behind_s = math.inf  # our clock less the daemon's

    def run(self, against: dict[str, Baseline], tasks: int, generator: np.random.Generator) -> None:
        conditions, cycle, empty = {STEERED: lambda: None, **against}, 0, Counter[str]()
        counts = Counter[str]()
        self._await_start()
        with self._leaving_as_found():
            while True:
                before, counts = counts, Counter(trial.condition for trial in self._log.trials)
                if (
                    least := min(counts[name] for name in conditions)
                ) >= tasks and cycle >= LEAST_CYCLES:
                    break
                cycle += 1
                for name in map(str, generator.permutation(list(conditions))):
                    self._show(f"cycle {cycle}, with {least} of {tasks} tasks each: {name}")
                    trouble = self._run_block(cycle, name, conditions[name]())
                    is_stuck = (
                        trouble and counts[name] == before[name]
                    )  # with no late report either
                    empty[name] = empty[name] + 1 if is_stuck else 0
                    if empty[name] == MOST_EMPTY_BLOCKS:
                        raise OSError(f"under {quoted(name)}: {trouble}")
            self._client.resume()  # a report that a poor link has held back then comes through
            self._await_block(time.monotonic())
            self._write()

    def _await_start(self) -> None:
        began = time.monotonic()
        while (status := self._client.status())["mode"] == "sounding" or not status["devices"]:
            if not status["devices"] and status["mode"] != "sounding":
                raise OSError(
                    "the daemon has no channel to steer by: run `irsd sound --wait` first"
                )
            self._show("waiting for the round to end")
            time.sleep(LOOK_S)
        while not self._blocks.knows_devices:
            self._show(NO_TASKS if time.monotonic() > began + 5 else "waiting for tasks")
            self._listen()

    @contextlib.contextmanager
    def _leaving_as_found(self) -> Iterator[None]:
        status = self._client.status()
        try:
            yield
        finally:
            with contextlib.suppress(TimeoutError):
                self._client.set(status["states"]) if status["held"] else self._client.resume()

    def _run_block(self, cycle: int, name: str, states: Ints | None) -> str | None:
        """Return why it has no tasks, if it has none."""
        before = self._client.resume() if states is None else self._client.set(states)
        self._blocks.all.append(block := Block(cycle, name, time.monotonic()))
        self._await_block(block.began)
        block.ended = time.monotonic()
        trouble = _disturbance(before, self._client.status())
        block.is_spoilt, self.spoilt = bool(trouble), self.spoilt + bool(trouble)
        self._write()
        return trouble or (None if block.devices else NO_TASKS)

    def _await_block(self, since: float) -> None:
        blocks = self._blocks
        while not blocks.is_complete and time.monotonic() < since + blocks.patience_s:
            self._listen()

    def _write(self) -> None:
        for own, task in self._unwritten:
            if not own.is_spoilt:
                self._log.add(own.cycle, own.condition, task)
                self.unsteered += own.condition == STEERED and task["steered"] is False
        self._unwritten.clear()

    def _listen(self) -> None:
        """Return at the first task, or after a moment."""
        for message in self._client.published(LOOK_S):
            if message["type"] == TASK:
                sent_at = message["time"] + message["age_s"]
                self._behind_s = min(self._behind_s, time.monotonic() - sent_at)
                ended = message["time"] + self._behind_s
                block = self._blocks.place(message["device"], ended - message["latency_s"], ended)
                self._unwritten += [] if block is None else [(block, message)]
                return


def _disturbance(before: Json, after: Json) -> str | None:
    """Say what kept a condition from holding between two statuses."""
    faults = [[(p["up"], p["outages"], p["resets"]) for p in s["panels"]] for s in (before, after)]
    if faults[0] != faults[1] or not all(panel["up"] for panel in after["panels"]):
        return "a board is out of reach, or keeps resetting: see `irsd status`"
    is_moved = after["held"] and after["states"] != before["states"]
    if before["held"] != after["held"] or is_moved or after["uptime_s"] < before["uptime_s"]:
        return "someone else holds, sets or resumes the surface"
    return None
