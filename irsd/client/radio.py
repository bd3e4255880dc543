"""The client's methods for a radio: estimates, readings and sounding rounds.

A radio that knows the whole channel sends an estimate, and gets a decision. One that does not
takes part in sounding rounds: the daemon puts on one pattern after another, publishes a probe for
each, and fits the channel to the readings that come back.
"""

import math
import secrets
import time
from collections.abc import Callable, Generator
from typing import Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from irsd.client.measuring import MeasuringClient
from irsd.model.channel import Channel
from irsd.model.trace import Traced
from irsd.model.values import Ints
from irsd.wire.connection import Received, Refused, Superseded, Unfinished
from irsd.wire.encoding import Devices, encode_estimate, encode_reading
from irsd.wire.messages import DecisionMessage, Probe, Refusal, Status

ROUND_CHECK_S = 0.25  # the longest wait for a message, before looking whether to go on

# Takes the states [N] that are on, and returns H [M, K] or powers in dBm [K].
Measure: TypeAlias = Callable[[Ints], ArrayLike | Traced]


class RadioClient(MeasuringClient):
    """The part of `Client` that tells the daemon of the channel."""

    _seq = 0  # of the last estimate
    _unanswered_seq: int | None = None  # of an estimate whose answer may still come
    _answered_probe: tuple[int, list[int]] | None = None  # the last one's number and states

    def send(
        self,
        channel: Channel,
        devices: Devices | None = None,
        *,
        seq: int | None = None,
        noise_dbm: float | None = None,
        measured_at: float | None = None,
        detector: bool = True,
    ) -> DecisionMessage:
        """Send an estimate of the channel, and return the daemon's decision for it.

        `seq` numbers the estimate, and counts up by default. `measured_at` is in Unix seconds,
        for a daemon that has `max_age_s`. `detector=False` leaves the receive filter out of the
        decision. Raises Refused, or Superseded if a newer estimate took this one's place.
        """
        self._seq = self._seq + 1 if seq is None else seq
        if self._seq == self._unanswered_seq:
            self._sender = secrets.token_hex(8)  # or a late answer would pass for this one's
        frames = encode_estimate(
            self._seq,
            channel,
            devices,
            sender=self._sender,
            noise_dbm=noise_dbm,
            time=measured_at,
            detector=None if detector else False,
        )
        self._catch_up()
        self._unanswered_seq = self._seq
        self._deliver(frames)
        for message in self._messages(self.timeout_s):
            if message.get("sender") != self._sender or message.get("seq") != self._seq:
                continue
            self._unanswered_seq = None
            if message["type"] == "decision":
                return message
            if message["type"] == "reject":
                raise Refused(message["reason"], message["code"])
            raise Superseded(f"estimate {self._seq} was superseded by a newer estimate")
        raise TimeoutError(
            f"estimate {self._seq} got no decision within {self.timeout_s:g} s. "
            "Has the daemon stopped?"
        )

    def send_reading(self, values: ArrayLike | Traced, devices: Devices | None = None) -> None:
        """Send H [M, K] or powers in dBm [K] between rounds, so that drift shows."""
        self._deliver(encode_reading(None, values, devices, sender=self._sender))

    @overload
    def sound(
        self, *, fresh: bool = False, wait: Literal[False] = False, under_hold: bool = False
    ) -> Status: ...
    @overload
    def sound(
        self, *, fresh: bool = False, wait: Literal[True], under_hold: bool = False
    ) -> DecisionMessage: ...
    @overload
    def sound(
        self, *, fresh: bool = False, wait: bool, under_hold: bool = False
    ) -> Status | DecisionMessage: ...
    def sound(
        self, *, fresh: bool = False, wait: bool = False, under_hold: bool = False
    ) -> Status | DecisionMessage:
        """Start a sounding round, and return the status. A `fresh` one ignores the last fit.

        With `wait`, return the round's decision instead, or raise Refused with why it failed.

        While the pattern is held, a round is refused unless `under_hold` or `wait` is given.
        The better of the old pattern and the new one is then held.
        """
        if self._is_in_experiment:
            self._give_surface_back()
        if not wait:
            return self._command("sound", fresh=fresh, under_hold=under_hold)
        self._catch_up()
        status = self._command("sound", fresh=fresh, under_hold=True)
        return self._decision_of_round(_round_number(status), self._receive)

    def answer_probes(self, measure: Measure, devices: Devices | None = None) -> DecisionMessage:
        """Be the radio for one sounding round, starting it if none is under way.

        `measure(states)` returns H [M, K], or powers in dBm [K]. Returns the round's
        decision, or raises Refused with the reason why it failed.
        """

        def receive(seconds: float) -> Received | None:
            return self._receive_and_answer(seconds, measure, devices)

        self._answered_probe = None
        with self._subscribed_to_probes():
            return self._decision_of_round(_round_number(self.sound()), receive)

    def follow_rounds(
        self,
        measure: Measure,
        devices: Devices | None = None,
        *,
        seconds: float = math.inf,
        reading_every_s: float = math.inf,
        until: Callable[[], bool] = lambda: False,
    ) -> Generator[DecisionMessage | Refusal, None, None]:
        """Be the radio for every round that the daemon starts, and yield how each ends.

        That is a decision message, or a reject message; a tracker's decisions follow. Between
        rounds it sends a plain reading every `reading_every_s`, so that drift shows. It stops
        after `seconds`, or once `until` returns true.
        """
        deadline = time.monotonic() + seconds
        states: list[int] | None = None  # that are on, from the first round's end onward
        reading_at = math.inf
        self._answered_probe = None
        with self._subscribed_to_probes():
            status = self.status()
            if status["sounding"] is not None and status["sounding"]["last"] is not None:
                states = status["states"]
                reading_at = time.monotonic() + reading_every_s

            while (now := time.monotonic()) < deadline and not until():
                wait_s = min(deadline - now, reading_at - now, ROUND_CHECK_S)
                message = self._receive_and_answer(max(wait_s, 0), measure, devices)
                states = _states_after(message, states)
                if message is not None and "round" in message:
                    if states is not None:
                        reading_at = time.monotonic() + reading_every_s
                    if message["type"] == "decision" or message["type"] == "reject":
                        yield message
                elif states is not None and time.monotonic() >= reading_at:
                    self.send_reading(measure(np.array(states)), devices)
                    reading_at = time.monotonic() + reading_every_s

    def _decision_of_round(
        self, number: int, receive: Callable[[float], Received | None]
    ) -> DecisionMessage:
        """Wait for a round to end. If it fails, name the last of our readings that was refused."""
        hint = ""
        while True:
            message = receive(ROUND_CHECK_S)
            if message is None:
                if _round_number(self.status()) < number:
                    raise TimeoutError("the daemon restarted in mid-round")
            elif message["type"] == "reject":
                if message.get("sender") == self._sender:
                    hint = f". Last refused: {message['reason']}"
                if message.get("round") == number:
                    raise Unfinished(message["reason"] + hint, message["code"])
            elif message["type"] == "decision" and message.get("round") == number:
                return message

    def _receive_and_answer(
        self, seconds: float, measure: Measure, devices: Devices | None
    ) -> Received | None:
        """Return the next message, having answered it if it is a probe."""
        message = self._receive(seconds)
        # A slow radio must not lag behind the queue. A probe that still stands is repeated.
        if message is not None and message["type"] == "probe" and not self._has_waiting():
            self._answer_once(message, measure, devices)
        return message

    def _answer_once(self, probe: Probe, measure: Measure, devices: Devices | None) -> None:
        # With its states, since a daemon that restarts numbers its probes anew.
        identity = (probe["probe"], probe["states"])
        if identity == self._answered_probe:
            return
        self._answered_probe = identity
        values = measure(np.array(probe["states"]))
        self._deliver(encode_reading(probe["probe"], values, devices, sender=self._sender))


def _round_number(status: Status) -> int:
    """Return the number of the daemon's latest round, or 0 if it has had none."""
    sounding = status["sounding"]
    return 0 if sounding is None else sounding["round"]


def _states_after(message: Received | None, states: list[int] | None) -> list[int] | None:
    """Return the states that are on after a message, or None before any round has given some."""
    if message is None or message["type"] != "decision":
        return states
    is_steered_anew = "cause" in message and states is not None  # as for a demand
    if "round" in message or is_steered_anew:
        return message["states"]
    return states
