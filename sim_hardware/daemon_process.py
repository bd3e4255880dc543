"""A real daemon in a process of its own, for the demo, the studies and the tests."""

import contextlib
import random
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from prometheus_client.parser import text_string_to_metric_families

from irsd import Client
from irsd.background import in_background
from irsd.client import Measure
from irsd.config import load_config
from sim_hardware.system import HAS_PTYS

START_S = 60.0  # the longest wait for a process to answer
STOP_S = 10.0  # the longest wait for it to end, before it is killed
# The command `irsd`, in a form that stops when the process that started it ends.
TETHERED = (sys.executable, "-m", "sim_hardware.tether")

OPEN_SOURCE_RIS = '[[panels]]\ndriver = "open-source-ris"\nport = "panel.tty"\n'


def own_loopback() -> str:
    """Return an address that no other bench has, so that a free port stays free."""
    host = "127.{}.{}.{}".format(*(random.SystemRandom().randint(1, 250) for _ in range(3)))
    try:
        socket.create_server((host, 0)).close()
    except OSError:  # macOS has only the one
        return "127.0.0.1"
    return host


def free_addresses(count: int, host: str = "127.0.0.1") -> list[str]:
    """Return that many different HOST:PORT addresses that nothing listens on."""
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((host, 0))) for _ in range(count)]
        return [f"{host}:{server.getsockname()[1]}" for server in servers]


def write_config(folder: Path, body: str, sockets: str = "", host: str = "127.0.0.1") -> Path:
    """Write `body` as a config, with addresses that nothing else uses."""
    estimates, decisions, control, metrics, board = free_addresses(5, host)
    path = folder / "irsd.toml"
    if not HAS_PTYS:
        body = body.replace('"panel.tty"', f'"socket://{board}"\nbaud = 115200')
    path.write_text(
        f'{body}\n[sockets]\nestimates = "tcp://{estimates}"\ndecisions = "tcp://{decisions}"\n'
        f'control = "tcp://{control}"\n{sockets}\n[metrics]\nlisten = "{metrics}"\n',
        "utf-8",
    )
    return path


@contextlib.contextmanager
def temporary_config(body: str) -> Iterator[Path]:
    """Yield the path of a config with this body, in a folder that is then removed."""
    with tempfile.TemporaryDirectory(prefix="irsd-") as folder:
        yield write_config(Path(folder), body)


def stop_process(process: subprocess.Popen[bytes]) -> int:
    """Stop a tethered process, by force if need be, and return its exit status."""
    assert process.stdin is not None
    if HAS_PTYS:  # on Windows this kills, and the tether's end alone stops it in good order
        process.terminate()
    process.stdin.close()
    try:
        return process.wait(STOP_S)
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()


@contextlib.contextmanager
def page_server(config_path: Path, listen: str, *flags: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run `irsd web` for the length of the block, which begins once it serves."""
    command = [*TETHERED, "web", str(config_path), "--listen", listen, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout is not None
            if not server.stdout.readline():
                raise OSError("the page's server did not start")
            yield server
        finally:
            stop_process(server)


class DaemonProcess:
    """Runs `irsd run` on a config for the length of a `with` block, with its log in a file."""

    # irsd's own tests have a quicker way.
    spawn: Callable[..., subprocess.Popen[bytes]] = subprocess.Popen

    def __init__(
        self,
        config_path: Path,
        environment: Mapping[str, str] | None = None,
        program: Sequence[str] = TETHERED,
        flags: Sequence[str] = (),
    ) -> None:
        self.config_path = config_path
        self.config = load_config(config_path)
        self.config.check_for_daemon()
        self.log_path = config_path.with_suffix(".log")
        self._command = [*program, "run", str(config_path), *flags]
        self._environment = environment

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Start the daemon, and return once it answers."""
        with self.log_path.open("ab") as log:
            self.process = self.spawn(
                self._command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=self._environment,
                cwd=self.config_path.parent,
            )
        try:
            self._await_answer()
        except BaseException:
            self.stop()
            raise

    def _await_answer(self) -> None:
        deadline = time.monotonic() + START_S
        with self.client(timeout_s=0.5) as client:
            while self.process.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(TimeoutError):
                    client.status()
                    return
        raise OSError(f"the daemon did not start:\n{self.log()}")

    def stop(self) -> int:
        """Stop the daemon, and return its exit status."""
        return stop_process(self.process)

    def client(self, timeout_s: float = 20.0) -> Client:
        """Return a new client of this daemon, which the caller closes."""
        return Client.of_sockets(self.config.sockets, None, timeout_s)

    @contextlib.contextmanager
    def answered_by(self, measure: Measure) -> Iterator[None]:
        """Answer the daemon's probes with `measure`, on another thread, during the block."""
        is_over = False

        def answer() -> None:
            with self.client() as client:
                for _ in client.follow_rounds(measure, until=lambda: is_over):
                    pass

        answering = in_background(answer)
        try:
            yield
        finally:
            is_over = True
            answering.result()

    def log(self) -> str:
        """Return all that the daemon has logged."""
        return self.log_path.read_text("utf-8")

    def scrape(self) -> str:
        """Return the daemon's Prometheus metrics, as text."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.config.metrics.listen}/metrics", timeout=10) as reply:
            text: str = reply.read().decode()
        return text

    def metric(self, name: str, **labels: str) -> float | None:
        """Return the value of the metric with exactly these labels, or None."""
        for family in text_string_to_metric_families(self.scrape()):
            for sample in family.samples:
                if sample.name == name and sample.labels == labels:
                    return float(sample.value)
        return None
