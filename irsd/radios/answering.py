"""A `stream` radio that answers a line, such as a modem."""

import contextlib
import time

from irsd.config.radios import StreamRadio
from irsd.radios.entries import Entry
from irsd.radios.framing import Report
from irsd.radios.instrument import Measurement
from irsd.radios.listening import Listener, Watch
from irsd.radios.picker import NoValue
from irsd.radios.stream_instrument import StreamInstrument

# This much silence ends an answer that has no prompt. An FTDI chip holds bytes for 16 ms.
QUIET_S = 0.03
# This much silence ends what an instrument says when it is opened.
GREETING_S = 0.1


class Answering(StreamInstrument):
    """An instrument that answers the line `ask`, such as a modem or a tinySA.

    Nothing is asked while an answer is owed, or each would be that of the question before.
    """

    _VALUES_CAME = "its answer did not end in time. Check prompt and timeout_s"

    def __init__(self, config: StreamRadio, listener: Listener[Report]) -> None:
        super().__init__(config, listener)
        self._owes_answer = False
        self._echoes = False  # whether it has been seen to repeat the question

    def open(self) -> None:
        super().open()
        with self._listener.watch(self._config.timeout_s) as watch:
            while watch.next(until=time.monotonic() + GREETING_S):
                pass  # the answers to `send`, and to whoever had it before
        self._owes_answer = False

    def read(self) -> Measurement:
        if self._owes_answer:
            self._pass_over_late_answer()
        return super().read()

    def _pass_over_late_answer(self) -> None:
        self._begin_reading()
        self._echoes = False  # this answer's echo may be gone, so it is not waited for
        with self._listener.watch(self._config.timeout_s) as watch:
            self._await_answer(watch)

    def _measure(self, watch: Watch[Report]) -> Measurement | None:
        ask_at = watch.since + self._config.wait_s  # what it answers may be a period old
        while ask_at < watch.deadline:
            while watch.next(until=ask_at):
                pass  # what it says unasked
            self._owes_answer = True
            self._listener.source.send(self._config.ask or "")
            if entries := self._await_answer(watch):
                with contextlib.suppress(NoValue):
                    return self._picker.measurement(entries)
            ask_at = time.monotonic() + max(QUIET_S, self._config.period_s)
        return None

    def _await_answer(self, watch: Watch[Report]) -> list[Entry]:
        """Return the device's entries in the next answer, or none if that does not end in time.

        An answer begins at the question's echo, if there is one. It ends at the prompt, or with no
        prompt at a silence.
        """
        question = (self._config.ask or "").strip()
        prompt = (self._config.prompt or "").strip()
        answer: list[Entry] = []
        has_begun = not self._echoes
        quiet_at = None  # when the silence will be long enough
        while reports := watch.next(until=quiet_at):
            for report in reports:
                line = str(report.items[0])
                if question and line.removeprefix(prompt).strip() == question:
                    self._echoes = True
                    has_begun = True
                    answer = []
                    continue
                if has_begun and prompt and line.startswith(prompt):
                    self._owes_answer = False
                    return answer
                entries = self._take(report, self._picker.entries(report.items))
                if has_begun and entries:
                    answer += entries
                    if not prompt:
                        quiet_at = time.monotonic() + QUIET_S

        has_ended = quiet_at is not None and quiet_at <= watch.deadline
        self._owes_answer = not has_ended
        return answer if has_ended else []
