"""Times tasks under the steered surface and under baselines in turn. This is `irsd compare`.

A *condition* is the steered surface, or a baseline such as random patterns. A *block* is a stretch
of time under one condition. A *cycle* has one block of each condition, in a random order. Devices
go on reporting their tasks to the daemon, and each task is sorted into the block that it ran in.
"""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from irsd.client import Client
from irsd.experiments.baselines import Baseline, Setting
from irsd.experiments.blocks import Block, Blocks
from irsd.experiments.trials import usable
from irsd.files.trials import STEERED, TrialLog
from irsd.model.values import quoted
from irsd.wire.messages import Status, TaskMessage, TaskReport

# With fewer cycles, a confidence interval says little.
LEAST_CYCLES = 5
# A comparison is given up once so many cycles in a row have added nothing to its results.
MOST_USELESS_CYCLES = 6
# A block that is disturbed is run again, up to so many times in all.
BLOCK_TRIES = 3
# After a change, nothing counts for this long. A cellular link follows a pattern within 0.2 s, and
# the edge server learns of a share within 0.25 s.
SETTLE_S = 0.3
# A block counts the frames of streams for this long.
FRAMES_S = 2.0
# The least wait for devices to get over a pattern. A phone that has dropped needs some seconds.
RECOVERY_S = 10.0
# Once one device is known, the others of the daemon's have this long to start.
STARTING_S = 3.0
# A device whose tasks take longer than this is named as the cause of a slow run.
SLOW_TASK_S = 5.0
# A stream counts as cut off if its next frame is overdue by this long when a block closes.
CUT_OFF_S = 1.0
# An imposed share lapses, so it is said again this often.
RENEW_S = 1.0
# The longest wait for a message, between two looks at the clock or the status.
POLL_S = 0.05
# After so long with no task at the start, the user is told how to get some.
HINT_AFTER_S = 5

NO_TASKS = "no tasks come in. Start `irsd edge` and `irsd offload`, or report your own"
NO_PAIRS = "no device has a task under every condition, so there is nothing to compare"
NO_SERVER = "this baseline works only on devices that offload through `irsd edge`, and none runs"


class Comparison:
    """One comparison, whose tasks go into `log`. `show` is given the progress in words.

    `deadline_s` is that of the tasks which state none.
    """

    def __init__(
        self,
        client: Client,
        log: TrialLog,
        show: Callable[[str], None],
        deadline_s: float | None = None,
    ) -> None:
        self._client = client
        self._log = log
        self._show = show
        self._deadline_s = deadline_s
        self._blocks = Blocks()
        self._unwritten: list[tuple[Block, float, TaskReport]] = []
        self._clock_offset_s = math.inf  # our monotonic clock minus the daemon's Unix time
        self._share: float | None = None  # that is imposed now
        self._renew_at = math.inf
        self._shares: dict[str, float] = {}  # by the condition

        # What the user must know of the run.
        self._unsteered_tasks = 0  # of the steered condition, for which the daemon did not steer
        self._disturbances = Counter[str]()  # of blocks, by the cause
        self._cut_offs = Counter[tuple[str, str]]()  # blocks, by the condition and the device
        self._unrecovered = Counter[str]()  # waits that ran out, by the device
        self._disobedient: set[tuple[str, str]] = set()  # each a device and a condition
        self._slow_causes: dict[str, str] = {}  # by the device
        self._known_devices: list[str] = []  # to the daemon

    def run(self, against: dict[str, Baseline], tasks: int, generator: np.random.Generator) -> None:
        """Run cycles until the steered surface and each baseline have at least `tasks` tasks."""
        conditions: dict[str, Baseline] = {STEERED: Setting, **against}
        self._known_devices = self._await_channel()["devices"] or []
        self._await_devices()
        with self._restoring_surface():
            self._run_cycles(conditions, tasks, generator)
            self._write_tasks()

    def warnings(self) -> list[str]:
        """Return what the user must know to judge the results."""
        found = list(self._slow_causes.values())
        blocks = Counter(block.condition for block in self._blocks.all)
        for (condition, device), count in self._cut_offs.items():
            found.append(
                f"{quoted(condition)} cut {quoted(device)} off in {count} of "
                f"{blocks[condition]} blocks"
            )
        for device, count in self._unrecovered.items():
            found.append(
                f"{count} times, {quoted(device)} had not got over a baseline when the next block "
                "began, which may have slowed that block"
            )
        for device, condition in sorted(self._disobedient):
            found.append(
                f"{quoted(device)} did not always keep to the baseline {quoted(condition)}"
            )

        counted = {trial.device for trial in self._log.trials}
        for device in dict.fromkeys([*self._blocks.paces, *self._known_devices]):
            if device not in counted and device in self._blocks.paces:
                found.append(f"no task of {quoted(device)} ran within one block, so it is left out")
            elif device not in counted and counted & set(self._known_devices):
                found.append(f"{quoted(device)} reported no task, so it is left out")
        if self._unsteered_tasks:
            found.append(f"the daemon failed to steer for {self._unsteered_tasks} tasks")
        for cause, count in self._disturbances.items():
            found.append(f"{count} blocks were disturbed, and are left out: {cause}")
        return found

    # Before and after

    def _await_channel(self) -> Status:
        status = self._client.status()
        while status["mode"] == "sounding":
            self._show("waiting for the round to end")
            self._listen()
            status = self._client.status()
        if not status["devices"]:
            raise OSError("the daemon has no channel to steer by: run `irsd sound --wait` first")
        return status

    def _await_devices(self) -> None:
        began = time.monotonic()
        while not self._blocks.knows_devices:
            is_overdue = time.monotonic() > began + HINT_AFTER_S
            self._show(NO_TASKS if is_overdue else "waiting for tasks")
            self._listen()
        known = set(self._known_devices)
        if known & self._blocks.paces.keys():
            self._listen_until(lambda: known <= self._blocks.paces.keys(), STARTING_S)

    @contextlib.contextmanager
    def _restoring_surface(self) -> Iterator[None]:
        status = self._client.status()
        try:
            yield
        finally:
            with contextlib.suppress(TimeoutError):
                self._apply(Setting(np.array(status["states"]) if status["held"] else None))

    # Cycles and blocks

    def _run_cycles(
        self, conditions: dict[str, Baseline], tasks: int, generator: np.random.Generator
    ) -> None:
        cycle = 0
        useless_cycles = 0  # in a row
        fewest, cycles = 0, 0  # of what the results will use
        while fewest < tasks or cycles < LEAST_CYCLES:
            cycle += 1
            trouble = NO_PAIRS
            for name in map(str, generator.permutation(list(conditions))):
                goal = f"{fewest} of {tasks} tasks each"
                if fewest >= tasks:
                    goal = f"{cycles} of the {LEAST_CYCLES} cycles that an interval needs"
                progress = f"cycle {cycle}, with {goal}: {name}"
                self._show(". ".join([progress, *self._slow_causes.values()]))
                for _ in range(BLOCK_TRIES):
                    self._await_channel()
                    cause = self._run_block(cycle, name, conditions[name]())
                    if not self._blocks.all[-1].is_spoilt:
                        break
                if cause:
                    trouble = f"under {quoted(name)}: {cause}"

            earlier_cycles = cycles
            fewest, cycles = usable(self._log.trials, conditions)
            useless_cycles = 0 if cycles > earlier_cycles else useless_cycles + 1
            if useless_cycles == MOST_USELESS_CYCLES:
                raise OSError(trouble)

    def _run_block(self, cycle: int, condition: str, setting: Setting) -> str | None:
        """Keep a condition on for a task of each device. Return why none counts, if none does."""
        before = self._apply(setting)
        if setting.share is not None:
            if before["edge"] is None:
                raise OSError(f"under {quoted(condition)}: {NO_SERVER}")
            self._shares[condition] = setting.share
        block = Block(cycle, condition, opens=time.monotonic() + SETTLE_S)
        self._blocks.all.append(block)
        self._fill(block)

        after = self._client.status()
        disturbance = _disturbance(before, after)
        if disturbance:
            block.is_spoilt = True
            self._disturbances[disturbance] += 1
        if setting.states is not None:
            self._note_cut_offs(block, before, after)
        if setting.states is not None or setting.share is not None:
            self._recover()
        self._write_tasks()
        if disturbance:
            return disturbance
        return None if block.devices else NO_TASKS

    def _apply(self, setting: Setting) -> Status:
        if setting.share != self._share:
            self._share = setting.share
            self._renew_share()
        return self._client.resume() if setting.states is None else self._client.set(setting.states)

    def _renew_share(self) -> None:
        self._client.impose_share(self._share)
        self._renew_at = math.inf if self._share is None else time.monotonic() + RENEW_S

    def _fill(self, block: Block) -> None:
        """Wait for a task of each device, and for the frames that began meanwhile to end."""
        blocks = self._blocks
        while not blocks.is_complete and time.monotonic() < block.opens + blocks.patience_s:
            self._listen()
        if blocks.longest_frame_s is not None:
            self._listen_for(block.opens + FRAMES_S - time.monotonic())
        block.closes = time.monotonic()
        self._listen_for(blocks.longest_frame_s or 0.0)
        block.ended = time.monotonic()

    def _note_cut_offs(self, block: Block, before: Status, after: Status) -> None:
        """Count the devices that the radio lost in a block, or whose reports stopped coming."""
        lost = set(after["missing"]) - set(before["missing"])
        for device, pace in self._blocks.expected.items():
            next_frame_at = pace.ended + (pace.pause_s or 0.0)
            has_stopped = pace.is_stream and next_frame_at < block.closes - CUT_OFF_S
            if device not in block.devices or has_stopped or device in lost:
                self._cut_offs[block.condition, device] += 1

    def _recover(self) -> None:
        """Steer until every device is well again, so that no other block pays for a baseline."""
        self._apply(Setting())
        resumed_at = time.monotonic()
        blocks = self._blocks
        patience_s = max(RECOVERY_S, blocks.patience_s)
        self._listen_until(lambda: not blocks.unwell_since(resumed_at), patience_s)
        self._unrecovered.update(blocks.unwell_since(resumed_at))

    def _write_tasks(self) -> None:
        for block, ended, report in self._unwritten:
            if block.is_spoilt:
                continue
            self._log.add(block.cycle, block.condition, ended, report)
            if block.condition == STEERED:
                self._blocks.paces[report.device].steered_s.append(report.counted_s)
                self._unsteered_tasks += report.steered is False
            if not _keeps_to(self._shares.get(block.condition), report):
                self._disobedient.add((report.device, block.condition))
        self._unwritten.clear()

    # The devices' reports

    def _listen_for(self, seconds: float) -> None:
        self._listen_until(lambda: False, seconds)

    def _listen_until(self, is_done: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not is_done() and time.monotonic() < deadline:
            self._listen()

    def _listen(self) -> None:
        """Take in one task, or return after a moment if none comes."""
        if time.monotonic() > self._renew_at:
            self._renew_share()
        for message in self._client.published(POLL_S):
            if message["type"] == "task":
                self._sort_into_block(message)
                return

    def _sort_into_block(self, task: TaskMessage) -> None:
        # The message that took the least time to come tells the clocks' offset best.
        sent_at = task["time"] + task["age_s"]
        self._clock_offset_s = min(self._clock_offset_s, time.monotonic() - sent_at)
        report = TaskReport.from_json(task)
        block = self._blocks.place(report, task["time"] + self._clock_offset_s)
        if report.latency_s > SLOW_TASK_S:
            self._slow_causes[report.device] = _why_slow(report)
        if block is not None:
            if report.deadline_s is None:
                report = replace(report, deadline_s=self._deadline_s)
            self._unwritten.append((block, task["time"], report))


def _why_slow(report: TaskReport) -> str:
    name = quoted(report.device)
    if (report.wait_s or 0.0) > report.latency_s / 2:
        return (
            f"The run is slow since {name} is overloaded: its frames wait {report.wait_s:.0f} s "
            "for their turn, also from one block into the next. Lower its frame rate, or give it "
            "a deadline"
        )
    return (
        f"The run is slow since a task of {name} takes {report.latency_s:.0f} s, and each block "
        "waits for one"
    )


def _keeps_to(share: float | None, report: TaskReport) -> bool:
    """Tell whether a task was offloaded as a baseline asks, as far as its report shows."""
    if share is None or report.where == "dropped" or not report.task_bits:
        return True
    return report.offload_bits is not None and report.offload_bits == share * report.task_bits


def _disturbance(before: Status, after: Status) -> str | None:
    """Say what kept a condition from holding between two statuses, if anything did."""
    all_up = all(panel["up"] for panel in after["panels"])
    if not all_up or _board_health(before) != _board_health(after):
        return "a board is out of reach, or keeps resetting: see `irsd status`"
    if "sounding" in (before["mode"], after["mode"]) or _last_round(before) != _last_round(after):
        return "a sounding round had the surface"
    hold_changed = before["held"] != after["held"]
    pattern_changed = after["held"] and after["states"] != before["states"]
    daemon_restarted = after["uptime_s"] < before["uptime_s"]
    if hold_changed or pattern_changed or daemon_restarted:
        return "someone else holds, sets or resumes the surface"
    return None


def _last_round(status: Status) -> int | None:
    return None if status["sounding"] is None else status["sounding"]["round"]


def _board_health(status: Status) -> list[tuple[bool, int, int]]:
    return [(panel["up"], panel["outages"], panel["resets"]) for panel in status["panels"]]
