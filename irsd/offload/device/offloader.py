"""`irsd.Offloader`: checks what the user gives it, and hands each call to the engine."""

import contextlib
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from irsd.errors import BadInput
from irsd.model.cell import Device
from irsd.model.values import number, quoted
from irsd.offload import functions
from irsd.offload.device.batch import Batch
from irsd.offload.device.checks import Checks
from irsd.offload.device.engine import Engine
from irsd.offload.device.items import encode_task
from irsd.offload.device.mapping import run_batch
from irsd.offload.device.result import Result, Watts
from irsd.offload.device.stream import Stream
from irsd.offload.device.streaming import Streaming
from irsd.offload.workload import Slowed
from irsd.system import clock
from irsd.wire import addresses, keys
from irsd.wire.header import Json

Function = Callable[[Any], Any]

# A function in plain Python lets the link thread run only this often. Python's own is 5 ms.
SWITCH_INTERVAL_S = 0.0002
REMEMBERED_FUNCTIONS = 64


class Offloader:
    """Shares work between this device and an `irsd edge`. It runs one `map` or `stream` at a time.

    `device` is its id in the daemon's config. With CURVE, `server_key` is the server's .key file
    and `secret_key` this device's .key_secret file. The server need not be up yet. `watts` is what
    the device draws, as in `{"compute": 2.0, "send": 1.1, "idle": 0.8}`. With it, each result and
    report has an `energy_j`.

    The dict `last` describes the last task or frame: its `latency_s`, how many of its `items` were
    `offloaded`, whether the surface was `steered` to it, and any `trouble` in words.
    """

    def __init__(
        self,
        address: str = addresses.EDGE,
        device: str = "ue1",
        *,
        server_key: str | Path | None = None,
        secret_key: str | Path | None = None,
        watts: Mapping[str, float] | None = None,
    ) -> None:
        addresses.is_local(address)  # raises if it is no address
        Device(id=device or "")  # raises if it is no id
        self.last: Json = {}
        self._device = device
        self._watts = None if watts is None else Watts.from_user(watts)
        self._in_use = threading.Lock()
        self._identities: OrderedDict[int, tuple[Function, functions.Identity]] = OrderedDict()
        self._checks: OrderedDict[object, Checks] = OrderedDict()
        self._engine = Engine(
            addresses.for_connect(address), device, keys.of_client(server_key, secret_key)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End any open stream, and give the last reports a moment to reach the server."""
        self._engine.close()

    def map(
        self,
        function: Function | None,
        items: Iterable[Any],
        *,
        remote: str | None = None,
        share: float | None = None,
    ) -> list[Any]:
        """Run one task, and return `function(item)` for each item, in order.

        The device computes items from the front of the list, while the server gets them from the
        back. An item may be computed by both. Items and results are bytes, NumPy arrays, tuples,
        or what JSON holds.

        The server's results are used only if it runs the very same function, or the one that
        `remote` names as "MODULE:NAME". With `remote`, `function` may be None. For a baseline,
        `share` fixes the part of the items that the server gets: 0 is none, and 1 is all.
        """
        began = clock()
        share = _checked_call(function, remote, share)
        payloads = encode_task(items)
        self._refuse_if_busy()
        with self._in_use, _quick_switches():
            checks = self._checks_of(function, remote)
            imposed_share = self._engine.planner.sender.imposed_share
            if imposed_share is not None:
                share = imposed_share
            batch = Batch(payloads, checks.speeds, function is not None, share, began)
            results, outcome = run_batch(
                self._engine, batch, checks, function, self._device, self._watts
            )
        self.last = outcome.as_last()
        return results

    def stream(
        self,
        function: Function | None,
        items: Iterable[Any],
        *,
        deadline_s: float | None = None,
        remote: str | None = None,
        share: float | None = None,
    ) -> Generator[Result, None, None]:
        """Take items as they come, such as a camera's frames, and yield a `Result` for each.

        Each item goes to the side that will answer sooner, and results come in order. With
        `deadline_s`, an item that can be on time nowhere is dropped. Without it none is, and
        `items` is read only while there is room. `remote` and `share` are as in `map`.

        `items` is read on one thread of irsd's, and `function` runs on another.
        """
        share = _checked_call(function, remote, share)
        if deadline_s is not None:
            deadline_s = number("deadline_s", deadline_s, 1e-6, 1e6)
        self._refuse_if_busy()
        return self._stream(function, iter(items), deadline_s, remote, share)

    def _stream(
        self,
        function: Function | None,
        items: Iterator[Any],
        deadline_s: float | None,
        remote: str | None,
        share: float | None,
    ) -> Generator[Result, None, None]:
        self._refuse_if_busy()
        with self._in_use, _quick_switches():
            checks = self._checks_of(function, remote)
            stream = Stream(checks.speeds, function is not None, share, deadline_s)
            streaming = Streaming(self._engine, stream, checks, function, self._device, self._watts)
            with contextlib.closing(streaming.results(items)) as results:
                for result, outcome in results:
                    self.last = outcome.as_last()
                    yield result

    def _refuse_if_busy(self) -> None:
        if self._engine.is_closed:
            raise BadInput("this Offloader is closed")
        if self._in_use.locked():
            raise BadInput(
                "this Offloader is in use, by another thread or by a stream that is open. "
                "Call close() on a stream that you leave early"
            )

    def _checks_of(self, function: Function | None, remote: str | None) -> Checks:
        """Return what is known of this pair of functions, from earlier calls."""
        identity = None if function is None else self._identity_of(function)
        checks = self._checks.get((identity, remote)) or Checks(identity, remote)
        _remember(self._checks, (identity, remote), checks)
        return checks

    def _identity_of(self, function: Function) -> functions.Identity:
        if isinstance(function, Slowed):
            function = function.function
        # The function is kept too, so that its id is not given to another.
        known = self._identities.get(id(function)) or (function, functions.identify(function))
        if known[1].obstacle is None:
            _remember(self._identities, id(function), known)
        return known[1]


def _checked_call(function: object, remote: object, share: object) -> float | None:
    """Check the arguments that `map` and `stream` have in common, and return the share."""
    if remote is not None:
        if not isinstance(remote, str):
            raise BadInput(f'remote must be text, such as "my_code:detect", not {quoted(remote)}')
        functions.split_name(remote)
    if function is None:
        if remote is None:
            raise BadInput("give a function, or name one of the server's with remote=")
        if share not in (None, 1):
            raise BadInput("with no function, the server's share must be 1")
    elif not callable(function):
        raise BadInput(f"function must be callable, not {quoted(function)}")
    return None if share is None else number("share", share, 0, 1)


def _remember(recent: OrderedDict[Any, Any], key: object, value: object) -> None:
    recent[key] = value
    recent.move_to_end(key)
    if len(recent) > REMEMBERED_FUNCTIONS:
        recent.popitem(last=False)


_switching = threading.RLock()  # the garbage collector may end a stream on a thread that holds it
_earlier_intervals_s: list[float] = []  # one for each call that runs, in any Offloader


@contextlib.contextmanager
def _quick_switches() -> Iterator[None]:
    with _switching:
        _earlier_intervals_s.append(sys.getswitchinterval())
        sys.setswitchinterval(min(SWITCH_INTERVAL_S, _earlier_intervals_s[0]))
    try:
        yield
    finally:
        with _switching:
            sys.setswitchinterval(_earlier_intervals_s.pop())
