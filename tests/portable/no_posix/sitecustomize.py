"""On PYTHONPATH, this hides what Windows lacks from a process and from all that it starts."""

import contextlib
import functools
import os
import select
import signal
import socket
import subprocess  # noqa: F401
import sys
import time

import serial.tools.list_ports  # noqa: F401  It has its own back end for Windows.

socket.socketpair = functools.partial(socket.socketpair, socket.AF_UNIX)  # Windows has its own
for name in ("termios", "fcntl", "tty", "pty", "resource", "pwd", "grp"):
    sys.modules[name] = None
for module, names in {
    os: "pread pwrite killpg setsid openpty ttyname nice fork getuid geteuid mkfifo",
    select: "poll epoll POLLHUP POLLERR POLLRDHUP",
    signal: "SIGHUP SIGKILL SIGPIPE SIGUSR1 SIGALRM SIGQUIT",
    socket: "AF_UNIX MSG_DONTWAIT",
    time: "clock_gettime CLOCK_MONOTONIC",
}.items():
    for name in names.split():
        with contextlib.suppress(AttributeError):
            delattr(module, name)
