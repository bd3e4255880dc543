"""An edge server behind the emulated uplink, and devices that keep it busy."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from irsd.config import Config
from irsd.errors import BadInput
from irsd.model.values import quoted
from irsd.wire.addresses import for_connect, is_local, split_host
from sim_hardware.daemon_process import START_S, TETHERED, stop_process
from sim_hardware.world.adaptation import ADAPTATIONS
from sim_hardware.world.link import CellularLink
from sim_hardware.world.mahimahi import DeliveryTrace
from sim_hardware.world.radio import Radio
from sim_hardware.world.uplink import Uplink


def edge_address(config: Config) -> str:
    """Return the edge server's HOST:PORT."""
    address = for_connect(config.edge.listen)
    if not (address.startswith("tcp://") and is_local(address)):
        raise BadInput(f"the emulated uplink needs tcp:// on loopback in [edge], not {address}")
    return address.removeprefix("tcp://")


def uplink_addresses(config: Config, devices: int) -> list[str]:
    """Return each device's HOST:PORT under `irsd-sim run --uplink`. They follow the server's."""
    host, port = split_host(edge_address(config))
    return [f"{host}:{port + number}" for number in range(1, devices + 1)]


def uplink_of(
    config: Config,
    radio: Radio,
    listen: Sequence[str],
    adaptation: str = "srsran",
    trace: DeliveryTrace | None = None,
) -> Uplink:
    """Return an uplink to the config's edge server, whose speeds follow the true powers."""
    if adaptation not in ADAPTATIONS:
        raise BadInput(f"rate adaptation {quoted(adaptation)} is not {' or '.join(ADAPTATIONS)}")
    cell = config.defaults.cell
    link = CellularLink(radio.true_snr_db, cell, ADAPTATIONS[adaptation], trace)
    return Uplink(listen, edge_address(config), link, cell.round_trip_s)


def is_listening(address: str) -> bool:
    """Tell whether something accepts connections at HOST:PORT."""
    with contextlib.suppress(OSError), socket.create_connection(split_host(address), 1):
        return True
    return False


@contextlib.contextmanager
def program(*arguments: object, folder: Path, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command of `irsd` meanwhile. It can import whatever this process can."""
    paths = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)  # noqa: PTH100
    with log.open("ab") as file:
        process = subprocess.Popen(
            [*TETHERED, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=file,
            stderr=file,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": paths},
        )
    try:
        yield process
    finally:
        stop_process(process)


@contextlib.contextmanager
def edge_server(
    config_path: Path, *flags: object, folder: Path
) -> Iterator[subprocess.Popen[bytes]]:
    """Run `irsd edge` during the block, which begins once it serves.

    Its function's module may be in `folder`.
    """
    log = config_path.with_name("edge.log")
    log.write_bytes(b"")
    deadline = time.monotonic() + START_S
    with program("edge", config_path, *flags, folder=folder, log=log) as process:
        while "ready: " not in log.read_text("utf-8"):
            if process.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"the edge server did not start:\n{log.read_text('utf-8')}")
            time.sleep(0.01)
        yield process
