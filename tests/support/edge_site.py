"""An edge server and its devices, over real sockets and with real workers. There is no daemon."""

import contextlib
import importlib.util
import sys
from pathlib import Path

import zmq

import irsd
from irsd.offload.messages import pack, unpack_from_server
from sim_hardware.daemon_process import free_addresses, own_loopback, write_config
from sim_hardware.offloading import edge_server
from tests.support.machine import PATIENCE_S

FUNCTIONS = "tests.support.edge_functions"
NO_DAEMON = "the surface was not steered: no daemon answers"


class Site(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.host = own_loopback()
        self.address = f"tcp://{free_addresses(1, self.host)[0]}"
        self.configure()

    def configure(self, more="", workers=2):
        edge = f'[edge]\nlisten = "{self.address}"\nworkers = {workers}\n{more}'
        self.path = write_config(
            self.folder, f'[cell]\naccess = "scheduled"\n{edge}', host=self.host
        )

    def serve(self, function="backwards", *flags):
        """Start a server. A function's name with no module is one of the tests' own."""
        if function is not None:
            flags = (
                "--function",
                function if ":" in function else f"{FUNCTIONS}:{function}",
                *flags,
            )
        return self.enter_context(edge_server(self.path, *flags, folder=self.folder))

    def log(self):
        return (self.folder / "edge.log").read_text()

    def device(self, name="a", address=None, **options):
        return self.enter_context(irsd.Offloader(address or self.address, name, **options))

    def module(self, source, name="my_code", folder=None):
        """Write a user's module where the server finds it, and import it here."""
        path = (folder or self.folder) / f"{name}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(source.encode())
        spec = importlib.util.spec_from_file_location(name, path)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        self.callback(sys.modules.pop, name, None)
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
        return module

    def pids(self):
        """Return the processes in which `noting_pid` has run."""
        return {int(path.name.removeprefix("pid-")) for path in self.folder.glob("pid-*")}

    def stranger(self):
        """Return a function that sends messages, and returns the next reply of some type."""
        context = zmq.Context()
        self.callback(context.destroy, linger=0)
        socket = context.socket(zmq.DEALER)
        socket.rcvtimeo = 1000 * PATIENCE_S
        socket.connect(self.address)

        def exchange(kind, *messages):
            for message in messages:
                socket.send(message if isinstance(message, bytes) else pack(message))
            while kind is not None:
                reply, _ = unpack_from_server(socket.recv())
                if isinstance(reply, kind):
                    return reply
            return None

        return exchange


def is_running(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    return False
