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
    "irsd.cli.app irsd.cli.fitting irsd.client irsd.daemon.service irsd.daemon.probing.sounder "
    "irsd.solvers.fast matplotlib.figure sim_hardware.cli"
)
_asking = threading.Lock()


def _environment():
    return {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}


_USUAL = _environment()


def suits(command, options):
    is_ours = command[:2] == [sys.executable, "-m"] and command[2] in MODULES
    is_usual = set(options) <= {"cwd"} and _environment() == _USUAL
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


class Forked:
    """As much of a Popen as the tests use. Its standard input is a pipe."""

    def __init__(self, command, stdout, stderr, cwd=None):
        self.returncode, (theirs, ours) = None, os.pipe()
        self.stdin = os.fdopen(ours, "wb")
        self._news, told = os.pipe()
        request = json.dumps([command[2:], str(Path(cwd or ".").resolve())]).encode()
        with _asking:
            socket.send_fds(_server(), [request], [theirs, stdout.fileno(), stderr.fileno(), told])
        os.close(theirs), os.close(told)
        self.pid = int(os.read(self._news, 10))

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


def popen(command, stdin, stdout, stderr, env, cwd):
    if env is None and suits(command, {}):
        return Forked(command, stdout, stderr, cwd)
    return subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=stderr, env=env, cwd=cwd)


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


if __name__ == "__main__":
    for name in IMPORTED.split():
        importlib.import_module(name)
    gc.freeze()
    sys.argv, folder = _serve(socket.socket(fileno=int(sys.argv[1])))
    os.chdir(folder)
    sys.path.insert(0, folder)
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
