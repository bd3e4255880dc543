"""One radio by its keys, and an instrument that keeps talking."""

import contextlib
import os
import re
import threading
import tomllib
import tty

import pytest

from irsd.config.radios import KINDS
from irsd.radios.instrument import NoReading
from irsd.radios.rack import Receiver


def receiver(kind, timeout_s=20, **keys):
    return contextlib.closing(Receiver(1, KINDS[kind](kind=kind, timeout_s=timeout_s, **keys), 0.0))


def refusal_with_ways(radio, about=""):
    """On a busy machine a reading may also time out, with nothing heard."""
    with pytest.raises(NoReading) as caught:
        radio.read()
    return (
        caught.value if re.match(about, " ".join(caught.value.ways)) and caught.value.ways else None
    )


def advised(refusal):
    """Return the keys of each way out, as a user would paste them from the message."""
    assert refusal.ways
    assert str(refusal).endswith(": give " + " or ".join(refusal.ways))
    return list(map(tomllib.loads, refusal.ways))


@contextlib.contextmanager
def repeating(action):
    over = threading.Event()

    def run():
        while not over.wait(0.002):
            action()

    (thread := threading.Thread(target=run)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()


@contextlib.contextmanager
def talking_port(lines):
    """Yield a pty on which whatever is in that list is said again and again."""
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)

    def talk():
        with contextlib.suppress(BlockingIOError):
            os.write(master, "\r\n".join([*lines, ""]).encode())

    with repeating(talk):
        yield os.ttyname(slave)
    os.close(master)
    os.close(slave)
