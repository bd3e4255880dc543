"""Relays IQ samples between a base station and its phones, in real time.

    station.sent ──air.downlink──▶ each phone.owed
    station.owed ◀──air.uplink──── each phone.sent

The programs have no clock but their count of samples. So the nth sample of the uplink must be the
one that each phone sent as it received the nth of the downlink, and none may be lost. The uplink
waits for every phone that runs, and for the wall clock. That paces the base station, and through
its downlink the phones.
"""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import zmq

from irsd.errors import BadInput
from irsd.model.values import printable
from sim_hardware.instruments.stacks import running
from sim_hardware.iq.air import PHONE_POWER, STATION_POWER, Air, Samples
from sim_hardware.iq.ends import End, phone_ports, station_ports

MAX_PHONES = 4
BLOCK_S = 0.002  # of the uplink at a time. srsRAN's base station sends only 4 ms ahead
# No program is asked for samples further ahead than this.
MOST_AHEAD_S = 0.02
# A delay of up to this is made up for. Beyond it, the cell's time slips.
MOST_BEHIND_S = 0.02
IDLE_WAIT_S = 0.05
# Over the usual power. A phone's preamble is 11 dB over it, and srsRAN's examples 79 dB.
TOO_STRONG = 1000

JUDGE_PACE_EVERY_S = 3.0
LEAST_PACE = 0.95  # of real time
COMPLAIN_EVERY_S = 30.0
THE_RELAY = "the relay itself"


class Pace:
    """Says how many samples are due by the wall clock, and complains if the cell falls behind."""

    def __init__(self, rate_hz: float, report: Callable[[str], None]) -> None:
        self._rate_hz = rate_hz
        self._report = report
        self._complain_at = 0.0
        self.restart()

    def restart(self) -> None:
        now = time.monotonic()
        self._cell_time = now  # up to which the uplink has been passed on
        self._judged_at = now
        self._passed_s = 0.0  # of the cell's time since then
        self._waits_s: dict[str, float] = defaultdict(float)  # for whom, since then

    def ahead_s(self) -> float:
        """Return how long it is until the next samples are due."""
        return self._cell_time - time.monotonic()

    def passed(self, count: int) -> None:
        seconds = count / self._rate_hz
        self._cell_time = max(self._cell_time + seconds, time.monotonic() - MOST_BEHIND_S)
        self._passed_s += seconds

    def waited(self, for_whom: str, seconds: float) -> None:
        self._waits_s[for_whom] += seconds

    def judge(self) -> None:
        now = time.monotonic()
        span_s = now - self._judged_at
        if span_s < JUDGE_PACE_EVERY_S:
            return
        pace = self._passed_s / span_s
        if pace < LEAST_PACE and now >= self._complain_at:
            self._complain_at = now + COMPLAIN_EVERY_S
            slowest = max(self._waits_s, key=self._waits_s.__getitem__)
            self._report(
                f"warning: the cell cannot keep real time. It runs at {pace:.0%} of it, and waits "
                f"mostly for {slowest}. Its rates are lower by as much, and its delays longer"
            )
        self._judged_at = now
        self._passed_s = 0.0
        self._waits_s.clear()


class Relay:
    """Owns the ends. Phones and the base station may start and stop in any order."""

    def __init__(
        self,
        station: End,
        phones: Sequence[End],
        air: Air,
        rate_hz: float,
        report: Callable[[str], None],
    ) -> None:
        self._station = station
        self._phones = phones
        self._ends = (station, *phones)
        self._air = air
        self._report = report
        self._pace = Pace(rate_hz, report)
        self._block = max(round(BLOCK_S * rate_hz), 1)
        self._most_ahead = MOST_AHEAD_S * rate_hz
        self._too_strong: set[End] = set()
        self._lead = 0  # the samples by which the downlink is ahead of the uplink

    def run(self, over: threading.Event) -> None:
        """While the cell is on time, wake once for each block. That costs the least."""
        while not over.is_set():
            began = time.monotonic()
            self._step()
            waits_from = time.monotonic()
            self._pace.waited(THE_RELAY, waits_from - began)

            ahead_s = self._pace.ahead_s()
            if ahead_s > 0:
                time.sleep(min(ahead_s, IDLE_WAIT_S))
            elif (laggard := self._laggard()) is not None:
                self._wait_for_any()
                self._pace.waited(laggard.name, time.monotonic() - waits_from)
            if self._station.is_running:
                self._pace.judge()

    def _step(self) -> None:
        self._air.update()
        for end in self._ends:
            self._take_samples(end)
        self._pass_uplink()
        for end in self._ends:
            end.answer()
            if self._has_room_for(end):
                end.ask()

    def _has_room_for(self, end: End) -> bool:
        if end is not self._station:
            return end.sent.count < self._most_ahead + self._lead
        backlog = max(phone.owed.count for phone in self._phones)
        return max(self._lead, backlog) < self._most_ahead

    def _laggard(self) -> End | None:
        """Return the end that the uplink waits for, or None if it waits only for the clock."""
        if not self._lead or self._station.owed.count >= self._most_ahead:
            return self._station
        for phone in self._phones:
            if phone.is_running and not phone.sent.count:
                return phone
        return None

    def _pass_uplink(self) -> None:
        while self._laggard() is None and self._pace.ahead_s() <= 0:
            senders = {k: phone.sent for k, phone in enumerate(self._phones) if phone.is_running}
            count = min([self._block, self._lead, *(sent.count for sent in senders.values())])
            sent = {k: fifo.take(count) for k, fifo in senders.items()}
            self._station.owed.put(self._air.uplink(sent, count))
            self._lead -= count
            self._pace.passed(count)

    def _wait_for_any(self) -> None:
        watched = [(socket, zmq.POLLIN) for end in self._ends for socket in end.awaited_sockets()]
        ready = dict(zmq.zmq_poll(watched, round(1000 * IDLE_WAIT_S)))
        for end in self._ends:
            if end.hang_ups in ready:
                self._stop(end)

    def _take_samples(self, end: End) -> None:
        sent = []
        try:
            while (samples := end.receive()) is not None:
                sent.append(samples)
        except BadInput as error:
            self._report(f"warning: {error}. They are passed over")
        if not any(map(len, sent)):
            return
        if not end.is_running:
            self._start(end)
        samples = sent[0] if len(sent) == 1 else np.concatenate(sent)
        self._check_level(end, samples)
        if end is self._station:
            self._pass_downlink(samples)
        else:
            end.sent.put(samples)

    def _check_level(self, end: End, samples: Samples) -> None:
        """Warn once of a sender that is far too strong. One sample in each piece shows that."""
        usual_power = STATION_POWER if end is self._station else PHONE_POWER
        if abs(samples[-1]) ** 2 > TOO_STRONG * usual_power and end not in self._too_strong:
            self._too_strong.add(end)
            self._report(
                f"warning: {end.name} sends far more strongly than the relay allows for, so its "
                "SNR is too high by tens of dB. Set tx_gain = 1 in its config"
            )

    def _pass_downlink(self, samples: Samples) -> None:
        self._lead += len(samples)
        for number, phone in enumerate(self._phones):
            if phone.is_running:
                phone.owed.put(self._air.downlink(samples, number))

    def _start(self, end: End) -> None:
        self._report(f"{end.name} is on the air")
        end.is_running = True
        if end is self._station:
            self._pace.restart()
        elif self._lead:
            # Its first sample belongs with the next of the downlink, which the uplink is behind.
            end.sent.put(np.zeros(self._lead, np.complex64))

    def _stop(self, end: End) -> None:
        if end.is_running:
            self._report(f"{end.name} has stopped")
        end.reset()
        if end is self._station:
            self._drop_lead()

    def _drop_lead(self) -> None:
        """Let the next base station start level. The phones' answers to the last one are void."""
        for phone in self._phones:
            if phone.is_running:
                phone.skip(self._lead)
        self._lead = 0


@contextlib.contextmanager
def relaying(
    air: Air, names: Sequence[str], first_port: int, rate_hz: float, report: Callable[[str], None]
) -> Iterator[None]:
    """Relay on a thread during the block, for phones of those names."""
    if len(names) > MAX_PHONES:
        raise BadInput(f"the IQ relay takes up to {MAX_PHONES} phones, not {len(names)}")
    ports = {"the base station": station_ports(first_port)}
    for number, name in enumerate(names):
        ports[printable(f"phone {number + 1} ({name})")] = phone_ports(first_port, number)

    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.setsockopt(zmq.LINGER, 0)
    try:
        station, *phones = [End(context, name, its_ports) for name, its_ports in ports.items()]
        for name, its_ports in ports.items():
            report(f"{name} needs {its_ports},base_srate={rate_hz / 1e6:g}e6")
        with running(Relay(station, phones, air, rate_hz, report).run):
            yield
    finally:
        context.destroy()
