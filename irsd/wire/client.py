"""`irsd.Client`: a radio's or an operator's side of the daemon's sockets."""

import math
import secrets
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np
import zmq
from numpy.typing import ArrayLike
from pydantic_core import from_json

from irsd.errors import BadInput
from irsd.model.channel import Channel
from irsd.model.trace import Traced
from irsd.model.values import Ints, quoted
from irsd.wire import addresses, keys
from irsd.wire.header import Json, encode
from irsd.wire.inbound import (
    REPORTED,
    Devices,
    device_entry,
    encode_estimate,
    encode_reading,
    task_report,
)
from irsd.wire.outbound import (
    DECISION,
    MARK,
    MEASURED,
    PROBE,
    REJECT,
    SUPERSEDED,
    TASK,
    WAITING,
    WITHDRAWN,
)

CONNECT_S = 0.7
ROUND_CHECK_S = 0.25
DEMAND_AGAIN_S = 0.05
# pyzmq's enums cost more than the calls that they go into.
_SNDMORE, _POLLIN = int(zmq.SNDMORE), int(zmq.POLLIN)

Measure: TypeAlias = Callable[[Ints], ArrayLike | Traced]


class Refused(BadInput):
    """The daemon refused a message or a command. The text is its reason."""


class Unfinished(Refused):
    """The daemon began a measurement, and could not finish it."""


class Superseded(TimeoutError):
    """A newer estimate took this one's place, so it gets no decision."""


class Client:
    """Talks to a running daemon. Use it from one thread, and close it.

    With CURVE, `server_key` is the daemon's .key file and `secret_key` this client's
    .key_secret file. A daemon that does not answer raises TimeoutError.
    """

    def __init__(
        self,
        estimates: str = addresses.ESTIMATES,
        decisions: str = addresses.DECISIONS,
        control: str = addresses.CONTROL,
        *,
        timeout_s: float = 5.0,
        server_key: str | Path | None = None,
        secret_key: str | Path | None = None,
    ) -> None:
        self._keys = keys.of_client(server_key, secret_key)
        self._estimates, self._decisions, self._control = (
            addresses.for_connect(address) for address in (estimates, decisions, control)
        )
        self.timeout_s = timeout_s
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sender = secrets.token_hex(8)
        self._seq = 0
        self._answered: object = None
        self._push: zmq.Socket[bytes] | None = None
        self._mark = ""
        self._subscriber: zmq.Socket[bytes] | None = None
        self._drops: zmq.Socket[bytes] | None = None
        self._kept_control: zmq.Socket[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._push is not None:
            self._push.close(linger=500)  # a last reading may still be on its way
        self._unsubscribe()
        self._context.destroy(linger=0)

    def send(
        self,
        channel: Channel,
        devices: Devices | None = None,
        *,
        seq: int | None = None,
        noise_dbm: float | None = None,
        measured_at: float | None = None,
        detector: bool = True,
    ) -> Json:
        """Send an estimate, and return its decision message or raise Refused.

        `measured_at` is in Unix seconds, for a daemon that has `max_age_s`.
        """
        self._seq = self._seq + 1 if seq is None else seq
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
        self._deliver(frames)
        for message in self._messages(self.timeout_s):
            if message.get("sender") == self._sender and message["seq"] == self._seq:
                if message["type"] == REJECT:
                    raise Refused(message["reason"])
                if message["type"] == SUPERSEDED:
                    raise Superseded(f"estimate {self._seq} was superseded by a newer estimate")
                return message
        raise TimeoutError(
            f"estimate {self._seq} got no decision within {self.timeout_s:g} s. "
            "Has the daemon stopped?"
        )

    def decisions(self, seconds: float = math.inf) -> Iterator[Json]:
        """Yield every decision that the daemon publishes in that time, whoever it is for."""
        return (message for message in self.published(seconds) if message["type"] == DECISION)

    def published(self, seconds: float = math.inf) -> Iterator[Json]:
        """Yield every message that the daemon publishes in that time, but for probes."""
        self._subscribe()
        return self._messages(seconds)

    def status(self) -> Json:
        return self._command("status")

    def hold(self) -> Json:
        """Keep the present pattern. Like the other commands, this returns the status."""
        return self._command("hold")

    def resume(self) -> Json:
        return self._command("resume")

    def demand(self, devices: Devices | None, *, wait: bool = True) -> Json:
        """Say who has work now, and return the decision for that, on the channel that is known.

        Each dict has an `id`, `task_bits`, and any other key of a device. Devices that are not
        listed have no task. `[]` leaves the pattern alone, and `None` withdraws the demand. A
        round that is under way is waited for. Without `wait`, the reply's type is then "waiting".
        """
        if isinstance(devices, str | Mapping) or not isinstance(devices, Iterable | None):
            raise BadInput(f"devices must be a list of dicts, or None, not {quoted(devices)}")
        listed = None if devices is None else list(map(device_entry, devices))
        deadline = time.monotonic() + self.timeout_s
        while (reply := self._command("demand", devices=listed))["type"] == WAITING and wait:
            if reply["mode"] == "sounding":
                deadline = time.monotonic() + self.timeout_s
            elif time.monotonic() > deadline:
                raise TimeoutError("a sweep has the surface. The demand is served when that ends")
            time.sleep(DEMAND_AGAIN_S)
        return reply

    def report_task(
        self,
        device: str,
        latency_s: float,
        *,
        predicted_s: float | None = None,
        task_bits: float | None = None,
        offload_bits: float | None = None,
        steered: bool | None = None,
        age_s: float = 0.0,
    ) -> Json:
        """Tell the daemon how long a task took, and return the message that it publishes.

        `age_s` is how long ago the task ended, and `steered` whether the surface was turned to it.
        """
        optional = (predicted_s, task_bits, offload_bits, steered)
        report = {"device": device, "latency_s": latency_s, "age_s": age_s}
        return self._command(
            TASK, **task_report(report | dict(zip(REPORTED, optional, strict=True)))
        )

    def sound(self, *, fresh: bool = False, wait: bool = False, under_hold: bool = False) -> Json:
        """Start a sounding round, and return the status. A `fresh` one ignores the last fit.

        With `wait`, return the round's decision, or raise Refused with why it failed. That also
        runs `under_hold`, where the better of the old pattern and the new is then held.
        """
        if not wait:
            return self._command("sound", fresh=fresh, under_hold=under_hold)
        self._catch_up()
        number = self._command("sound", fresh=fresh, under_hold=True)["sounding"]["round"]
        return self._end_of_round(number, self._receive)

    def _end_of_round(self, number: int, receive: Callable[[float], Json | None]) -> Json:
        hint = ""
        while True:
            message = receive(ROUND_CHECK_S)
            if message is None and self.status()["sounding"]["round"] < number:
                raise TimeoutError("the daemon restarted in mid-round")
            if message and message["type"] == REJECT and message.get("sender") == self._sender:
                hint = f". Last refused: {message['reason']}"
            if message is not None and message.get("round") == number:
                if message["type"] == REJECT:
                    raise Unfinished(message["reason"] + hint)
                if message["type"] == DECISION:
                    return message

    def send_reading(self, values: ArrayLike | Traced, devices: Devices | None = None) -> None:
        """Send H [M, K] or powers in dBm [K] between rounds, so that drift shows."""
        self._deliver(encode_reading(None, values, devices, sender=self._sender))

    def answer_probes(self, measure: Measure, devices: Devices | None = None) -> Json:
        """Be the radio for one sounding round, starting it if none is under way.

        `measure(states)` returns H [M, K], or powers in dBm [K]. Returns the round's
        decision, or raises Refused with the reason why it failed.
        """
        with self._probes():
            number = self.sound()["sounding"]["round"]
            return self._end_of_round(number, lambda wait_s: self._answer(wait_s, measure, devices))

    def follow_rounds(
        self,
        measure: Measure,
        devices: Devices | None = None,
        *,
        seconds: float = math.inf,
        reading_every_s: float = math.inf,
        until: Callable[[], bool] = lambda: False,
    ) -> Generator[Json, None, None]:
        """Be the radio for every round that the daemon starts, and yield how each ends.

        That is a decision message, or a reject message; a tracker's decisions follow. Between
        rounds it sends a plain reading every `reading_every_s`, so that drift shows.
        """
        deadline, states, reading_at = time.monotonic() + seconds, None, math.inf
        with self._probes():
            if (status := self.status())["sounding"] and status["sounding"]["last"]:
                states, reading_at = status["states"], time.monotonic() + reading_every_s
            while (now := time.monotonic()) < deadline and not until():
                wait_s = min(max(min(deadline, reading_at) - now, 0), ROUND_CHECK_S)
                message = self._answer(wait_s, measure, devices)
                if message is not None and "cause" in message:
                    states = message["states"] if states else None
                if message is not None and "round" in message:
                    states = message["states"] if message["type"] == DECISION else states
                    reading_at = time.monotonic() + reading_every_s if states else math.inf
                    if message["type"] != PROBE:
                        yield message
                elif time.monotonic() >= reading_at and states is not None:
                    self.send_reading(measure(np.array(states)), devices)
                    reading_at = time.monotonic() + reading_every_s

    @contextmanager
    def _probes(self) -> Iterator[None]:
        subscriber = self._subscribe()
        self._catch_up()  # probes of the past are not to be measured
        self._answered = None
        subscriber.subscribe(PROBE)
        try:
            yield
        finally:
            if not subscriber.closed:
                subscriber.unsubscribe(PROBE)

    def _answer(self, seconds: float, measure: Measure, devices: Devices | None) -> Json | None:
        """Return the next message, having answered it if it is a new probe."""
        message = self._receive(seconds)
        if message is None or message["type"] != PROBE:
            return message
        if self._subscriber is not None and _is_readable(self._subscriber, 0):
            return message  # a slow radio must not lag, and a probe that stands is repeated
        # With its states, since a daemon that restarts numbers its probes anew.
        if self._answered != (probe := (message["probe"], message["states"])):
            self._answered = probe
            values = measure(np.array(message["states"]))
            self._deliver(encode_reading(probe[0], values, devices, sender=self._sender))
        return message

    def _socket(self, kind: int, address: str) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        socket.linger = 0
        socket.ipv6 = "[" in address
        if kind != zmq.SUB:
            socket.immediate = True  # queue nothing for a daemon that is not there
        if self._keys is not None:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._keys
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            socket.close()
            raise BadInput(f"cannot connect to {address!r}: {error.strerror}") from error
        return socket

    def _command(self, name: str, *, connect_s: float = CONNECT_S, **arguments: object) -> Json:
        """A socket is kept only where each millisecond counts: in experiments, and for tasks."""
        socket, self._kept_control = (
            self._kept_control or self._socket(zmq.REQ, self._control),
            None,
        )
        with ExitStack() as cleanup:
            cleanup.enter_context(socket)
            if not socket.poll(_milliseconds(min(connect_s, self.timeout_s)), zmq.POLLOUT):
                raise TimeoutError(
                    f"no daemon answers at {self._control}. Is `irsd run` running"
                    + (", and is this key allowed?" if self._keys else ", with no CURVE keys?")
                )
            socket.send(encode(name, arguments))
            if not socket.poll(_milliseconds(self.timeout_s)):
                raise TimeoutError(
                    f"the daemon at {self._control} did not reply within {self.timeout_s:g} s"
                )
            reply: Json = from_json(socket.recv())
            if arguments.get("keep") or name in ("demand", TASK):
                self._kept_control = socket
                cleanup.pop_all()
        if reply["type"] == REJECT:
            raise Refused(reply["reason"])
        return reply

    def _deliver(self, frames: list[bytes]) -> None:
        if self._push is None:
            self._push = self._socket(zmq.PUSH, self._estimates)
            self._push.sndtimeo = _milliseconds(self.timeout_s)
        try:
            for frame in frames[:-1]:
                self._push.send(frame, _SNDMORE)
            self._push.send(frames[-1])
        except zmq.Again:
            self._push.close()
            self._push = None
            raise TimeoutError(
                f"no daemon takes estimates at {self._estimates}: it must be a bound PULL"
            ) from None

    def _subscribe(self) -> zmq.Socket[bytes]:
        """Return a subscription that the daemon is known to have.

        A publisher drops what it sends before a subscription reaches it. Subscriptions
        arrive in order, so once the daemon has the mark, it has the topics.
        """
        if self._subscriber is not None and not self.was_cut_off():
            return self._subscriber
        self._unsubscribe()
        subscriber = self._subscriber = self._socket(zmq.SUB, self._decisions)
        self._drops = subscriber.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        mark = self._mark = MARK + secrets.token_hex(8)
        for topic in (DECISION, REJECT, SUPERSEDED, MEASURED, TASK, WITHDRAWN, mark):
            subscriber.subscribe(topic)
        deadline = time.monotonic() + self.timeout_s
        try:
            while not self._command("subscribed", connect_s=self.timeout_s, mark=mark)["found"]:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the daemon does not publish at {self._decisions}")
                time.sleep(0.005)
        except TimeoutError:
            self._unsubscribe()
            raise
        return subscriber

    def _catch_up(self) -> list[Json]:
        """Return the refusals that were waiting. A full queue would drop the next answer."""
        self._subscribe()
        return [m for m in iter(lambda: self._receive(0), None) if m["type"] == REJECT]

    def was_cut_off(self) -> bool:
        """Tell whether the daemon has gone away since this client subscribed."""
        return self._drops is not None and _is_readable(self._drops, 0)

    def _unsubscribe(self) -> None:
        if self._subscriber is not None and self._drops is not None:
            self._subscriber.disable_monitor()
            self._drops.close(linger=0)
            self._subscriber.close()
        self._subscriber = self._drops = None

    def _receive(self, seconds: float) -> Json | None:
        if self._subscriber is None or not _is_readable(self._subscriber, seconds):
            return None
        self._subscriber.recv()  # the topic, which the message repeats
        message: Json = from_json(self._subscriber.recv())
        return message

    def _messages(self, seconds: float) -> Iterator[Json]:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            if (message := self._receive(min(left, 1.0))) is not None:
                yield message


def _milliseconds(seconds: float) -> int:
    return math.ceil(1000 * min(seconds, 2e6))


def _is_readable(socket: zmq.Socket[bytes], seconds: float) -> bool:
    """`socket.poll` builds a Poller each time."""
    return bool(zmq.zmq_poll([(socket, _POLLIN)], _milliseconds(seconds)))
