"""The reports of srsRAN and OpenAirInterface, from their sources, and with their traps."""

import contextlib
import itertools
import json
import math
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from irsd.errors import missing_extra

# A device's mean dBm at its top power, over so many of the last seconds.
Level = Callable[[float], float]

FULL_SCALE_DBM = -20.0  # the power at which srsRAN reports an RSRP of 0 dB
NO_KEY_EVERY = 13  # reports: one has UEs without their uplink's keys
NO_LIST_EVERY = 29  # reports: one lists no UE
NO_MEASUREMENT_EVERY = 17  # reports: one of OAI's has a mean of no measurements
MARK = b"irsd-sim"  # in each file that is written here, so that a real log is never overwritten
OAI_MARK = MARK + b": 0.000 us\n"  # among its timers
ENB_BUFFER_BYTES = 4096  # srsRAN 4G writes its report only in pieces of this size
ENB_UE_BYTES = 1100  # of each UE's part of a report
ENB_FLOOR = 1.2  # its estimate of an SNR is too high by this, as a ratio of powers
ENB_MOST_BYTES = 2**24  # of the file, which then starts anew
OAI_WRITES_EVERY = 1 / 1.28  # of the time that its mean is reset after


@dataclass(frozen=True)
class Uplink:
    """Open-loop power control (TS 38.213, 7.1.1), with no lag and a grant of one width.

    A UE is at its top power where that gives an SNR of `target_snr_db`. For each dB that its
    path gains beyond that, it backs off by `compensation`. At 0 it always sends at its top power.
    """

    noise_dbm: float
    compensation: float = 0.0
    target_snr_db: float = 10.0

    def report(self, top_dbm: float) -> dict[str, float]:
        """Return srsRAN's keys for a UE that would be received at `top_dbm` at its top power."""
        headroom_db = self.compensation * (top_dbm - self.noise_dbm - self.target_snr_db)
        dbm = top_dbm - max(headroom_db, 0)
        return {
            "pusch_snr_db": min(max(dbm - self.noise_dbm, -99.9), 99.9),
            "pusch_rsrp_db": min(max(dbm - FULL_SCALE_DBM, -99.9), 0.0),
            "last_phr": _reported_headroom(headroom_db),
        }


def _reported_headroom(headroom_db: float) -> int:
    """Above 22 dB a code stands for 2 dB, which srsRAN prints as if it stood for one."""
    if headroom_db < 22:
        return max(math.trunc(headroom_db), -32)
    return 38 if headroom_db >= 38 else 23 + int(headroom_db - 22) // 2


@contextlib.contextmanager
def running(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `work` on a thread for the length of the block. It must end once its event is set."""
    over = threading.Event()
    thread = threading.Thread(target=work, args=(over,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def _every(
    period_s: float, action: Callable[[int], None]
) -> contextlib.AbstractContextManager[None]:
    """Call `action` with 1, 2, 3 and so on, at each multiple of the period, during the block."""

    def run(over: threading.Event) -> None:
        for number in itertools.count(1):
            if over.wait(period_s - time.monotonic() % period_s):
                return
            action(number)

    return running(run)


def _ue_list(
    levels: Mapping[int, Level], period_s: float, uplink: Uplink, number: int
) -> list[dict[str, Any]]:
    entries: list[dict[str, Any]] = []
    for rnti, level in list(levels.items()):
        entries.append({"pci": 1, "rnti": rnti, "cqi": 15, "dl_mcs": 27, "ul_brate": 1e6})
        if number % NO_KEY_EVERY:  # else it had no uplink traffic
            entries[-1] |= uplink.report(level(period_s))
    return entries if number % NO_LIST_EVERY else []


@contextlib.contextmanager
def srsran_udp(
    address: tuple[str, int], levels: Mapping[int, Level], period_s: float, uplink: Uplink
) -> Iterator[None]:
    """Send srsRAN's JSON reports to a UDP port.

    A report is indented, and may be cut into several datagrams.
    """

    def report(number: int) -> None:
        listed = [{"ue_container": ue} for ue in _ue_list(levels, period_s, uplink, number)]
        body = {"timestamp": time.time(), "cell_metrics": {"average_latency": 9}}
        if listed:
            body["ue_list"] = listed
        data = json.dumps(body, indent=2).encode()
        half = len(data) // 2
        datagrams = [data[:half], data[half:]] if number % 3 == 0 else [data]
        for part in datagrams:
            with contextlib.suppress(OSError):
                sender.sendto(part, address)

    with socket.socket(type=socket.SOCK_DGRAM) as sender, _every(period_s, report):
        yield


@contextlib.contextmanager
def srsran_websocket(
    address: tuple[str, int], levels: Mapping[int, Level], period_s: float, uplink: Uplink
) -> Iterator[None]:
    """Serve srsRAN's JSON reports on a WebSocket.

    Only subscribers get reports, among those of other layers.
    """
    try:
        from websockets.exceptions import ConnectionClosed
        from websockets.sync.server import ServerConnection, serve
    except ImportError as error:
        raise missing_extra("websockets", "radios") from error
    subscribers: set[ServerConnection] = set()

    def greet(peer: ServerConnection) -> None:
        with contextlib.suppress(ConnectionClosed):
            for message in peer:
                is_known = "metrics_subscribe" in str(message)
                reply = {"cmd": "metrics_subscribe"} if is_known else {"error": "unknown command"}
                peer.send(json.dumps(reply | {"timestamp": time.time()}))
                if is_known:
                    subscribers.add(peer)
        subscribers.discard(peer)

    def report(number: int) -> None:
        listed = _ue_list(levels, period_s, uplink, number)
        cell: dict[str, object] = {"cell_metrics": {"average_latency": 9}}
        if listed:
            cell["ue_list"] = listed
        for body in ({"du": {"du_high": {"mac": {"dl": [{"pci": 1}]}}}}, {"cells": [cell]}):
            for peer in list(subscribers):
                with contextlib.suppress(ConnectionClosed):
                    peer.send(json.dumps({"timestamp": time.time(), **body}))

    with serve(greet, *address) as server, _every(period_s, report):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield
        for peer in list(subscribers):
            peer.close()


@contextlib.contextmanager
def srsenb(
    path: Path, levels: Mapping[int, Level], period_s: float, uplink: Uplink
) -> Iterator[None]:
    """Append srsRAN 4G's JSON reports to a file. They come late, and cut at any place."""
    unwritten = bytearray()

    def ue_entry(rnti: int, level: Level) -> dict[str, object]:
        snr = 10 ** ((level(period_s) - uplink.noise_dbm) / 10)
        ul_snr = 10 * math.log10(snr + ENB_FLOOR)
        return {"ue_rnti": rnti, "ul_snr": ul_snr, "ul_phr": 30.0, "rest": " " * ENB_UE_BYTES}

    def report(_: int) -> None:
        listed = [{"ue_container": ue_entry(*each)} for each in list(levels.items())]
        body = {
            "type": "metrics",
            "by": MARK.decode(),
            "timestamp": time.time(),
            "cell_list": [{"cell_container": {"pci": 1, "ue_list": listed}}],
        }
        unwritten.extend(json.dumps(body, indent=2).encode() + b"\n")
        if file.tell() > ENB_MOST_BYTES:
            file.seek(0)
            file.truncate()
        size = len(unwritten) - len(unwritten) % ENB_BUFFER_BYTES
        if size:
            file.write(unwritten[:size])
            del unwritten[:size]

    with path.open("wb", buffering=0) as file, _every(period_s, report):
        yield


@contextlib.contextmanager
def oai(path: Path, levels: Mapping[int, Level], period_s: float) -> Iterator[None]:
    """Rewrite OpenAirInterface's file of MAC statistics again and again.

    The file is empty for a moment at each rewrite, and ends in an old report.
    """

    def lines(number: int, rnti: int, level: Level) -> str:
        covered_s = time.monotonic() % period_s or period_s
        if number % NO_MEASUREMENT_EVERY:
            count = int(1 + 15 * covered_s / period_s)
            mean = f", average RSRP {round(level(covered_s))} ({count} meas)"
        elif number % 2:
            mean = ", average RSRP 0 (0 meas)"
        else:
            mean = ""  # newer versions leave it out
        return (
            f"UE RNTI {rnti:04x} CU-UE-ID 1 in-sync PH 28 dB PCMAX 24 dBm{mean}\n"
            f"UE {rnti:04x}: dlsch_rounds {997 * number}/12/1/0, dlsch_errors 0, BLER 0.01000\n"
        )

    def rewrite(number: int) -> None:
        text = "".join(lines(number, rnti, level) for rnti, level in list(levels.items()))
        file.seek(0)
        file.truncate()
        time.sleep(period_s / 50)
        file.write(text.encode() + OAI_MARK + tail.encode())

    tail = lines(1, next(iter(levels)), lambda _: -44.0)
    with path.open("wb", buffering=0) as file, _every(period_s * OAI_WRITES_EVERY, rewrite):
        yield
