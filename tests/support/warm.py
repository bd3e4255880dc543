"""Starts `python -m irsd` as a fork of a process that has done the imports, which saves seconds.

It is a real process, with its own id, signals and exit status. Anything unusual starts cold, and
tests/portable runs every command so.
"""

import atexit
import functools
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

MODULES = ("irsd", "sim_hardware", "sim_hardware.tether")
IMPORTED = (
    "irsd.cli.app irsd.experiments.fitting irsd.client irsd.daemon.service "
    "irsd.daemon.probing.sounder "
    "irsd.solvers.fast irsd.web.server irsd.offload.edge.server irsd.radios.serve "
    "irsd.cli.output.plots matplotlib.figure matplotlib.backends.backend_agg "
    "scipy.io pyvisa sim_hardware.cli"
)
_asking = threading.Lock()
# For every process that the tests start: idle threads of BLAS would spin on the cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"


def _environment():
    return {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}


_USUAL = _environment()


def suits(command, options):
    is_ours = command[:2] == [sys.executable, "-m"] and command[2] in MODULES
    is_usual = set(options) <= {"cwd", "stdout", "stderr"} and _environment() == _USUAL
    return sys.platform == "linux" and is_ours and is_usual


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-P", __file__, str(theirs.fileno())]
        quiet = dict.fromkeys(("stdin", "stdout"), subprocess.DEVNULL)
        process = subprocess.Popen(command, pass_fds=[theirs.fileno()], **quiet)
    atexit.register(lambda: (ours.close(), process.wait()))
    return ours


def _ends(wanted, inherited):
    """Return our end of a standard stream, if it is a pipe, and a descriptor for theirs."""
    if wanted == subprocess.PIPE:
        ours, theirs = os.pipe()
        return os.fdopen(ours), theirs
    if wanted == subprocess.DEVNULL:
        return None, os.open(os.devnull, os.O_WRONLY)
    return None, os.dup(inherited if wanted is None else wanted.fileno())


class Forked:
    """As much of a Popen as the tests use. Its standard input is a pipe, and any others text."""

    def __init__(self, command, stdout=None, stderr=None, cwd=None):
        self.returncode, (theirs, ours) = None, os.pipe()
        self.stdin = os.fdopen(ours, "wb")
        self._news, told = os.pipe()
        (self.stdout, out), (self.stderr, error) = _ends(stdout, 1), _ends(stderr, 2)
        request = json.dumps([command[2:], str(Path(cwd or ".").resolve())]).encode()
        with _asking:
            socket.send_fds(_server(), [request], passed := [theirs, out, error, told])
        for descriptor in passed:
            os.close(descriptor)
        self.pid = int(os.read(self._news, 10))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for stream in filter(None, (self.stdin, self.stdout, self.stderr)):
            stream.close()
        self.wait()

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            self.returncode = int(os.read(self._news, 10))
            os.close(self._news)
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(str(self.pid), timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def popen(command, stdin, env=None, **options):
    if env is None and suits(command, options):
        return Forked(command, **options)
    return subprocess.Popen(command, stdin=stdin, env=env, **options)


def run(command, **options):
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = Forked(command, stdout, stderr, **options)
        process.stdin.close()
        try:
            status = process.wait()
        finally:
            process.kill()
        stdout.seek(0), stderr.seek(0)
        return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())


def _serve(line):
    """Return only in a fork, with its arguments. The fork's parent tells how it ends."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while (request := socket.recv_fds(line, 2**17, 4))[0]:
        *standard, told = request[1]
        if os.fork() == 0:
            line.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if (pid := os.fork()) == 0:
                for number, descriptor in enumerate(standard):
                    os.dup2(descriptor, number)
                for descriptor in request[1]:
                    os.close(descriptor)
                return json.loads(request[0])
            os.write(told, b"%10d" % pid)
            os.write(told, b"%10d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
        for descriptor in request[1]:
            os.close(descriptor)
    sys.exit()


def _end(status):
    """End as Python does, but without freeing every module, which would copy all their pages."""
    threading._shutdown()
    atexit._run_exitfuncs()
    gc.collect()
    sys.stdout.flush(), sys.stderr.flush()
    os._exit(status)


if __name__ == "__main__":
    for name in IMPORTED.split():
        importlib.import_module(name)
    gc.freeze()
    sys.argv, folder = _serve(socket.socket(fileno=int(sys.argv[1])))
    # The old ones remember whether they could seek.
    sys.stdout, sys.stderr = (
        os.fdopen(n, "w", buffering, closefd=False) for n, buffering in ((1, -1), (2, 1))
    )
    os.chdir(folder)
    sys.path.insert(0, folder)
    try:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        if not isinstance(ending.code, int | None):
            raise
        _end(ending.code or 0)
    _end(0)
