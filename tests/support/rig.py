"""A daemon process with its emulated boards."""

import contextlib
import itertools
import json

import numpy as np
import pytest
import zmq

from irsd.config import load_config
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import DaemonProcess, own_loopback, write_config
from sim_hardware.world.scenario import Scenario
from tests.support import reference
from tests.support.machine import PATIENCE_S, wait_until

DRIVER_KEYS = {
    "open-source-ris": "",
    "irsp": "rows = 5\ncols = 8\nbits = 2\n",
    "text": 'rows = 4\ncols = 8\nbits = 1\ncommand = "SET {hex}\\r\\n"\nack = "OK"\n'
    'read_command = "GET\\r\\n"\n',
}
DRIVERS = list(DRIVER_KEYS)
WRITE_ONLY = 'rows = 4\ncols = 8\nbits = 1\ncommand = "SET {hex}\\n"\nack = "OK"\n'


def panel(driver="open-source-ris", more="", *, port="panel.tty", keys=None, timeout_s=2):
    """The long time-out keeps a busy test machine from passing for a silent board."""
    return (
        f'[[panels]]\ndriver = "{driver}"\nport = "{port}"\ntimeout_s = {timeout_s}\n'
        f"{DRIVER_KEYS[driver] if keys is None else keys}{more}\n"
    )


class Rig(contextlib.ExitStack):
    def __init__(self, folder, body=None, *, sockets="", plugged=True, **daemon_options):
        super().__init__()
        self.path = write_config(folder, body or panel(), sockets, own_loopback())
        self.config = load_config(self.path)
        self.surface = EmulatedSurface(self.config)
        self.board = self.surface.boards[0]
        self.daemon = DaemonProcess(self.path, **daemon_options)
        self._plugged = plugged
        self._seeds = itertools.count()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.push(self.surface)
            if self._plugged:
                self.surface.__enter__()
            stack.enter_context(self.daemon)
            self.client = stack.enter_context(self.daemon.client(PATIENCE_S))
            if self._plugged:
                self.await_up()
            self.context = zmq.Context()
            stack.callback(self.context.destroy, linger=0)
            self.push(stack.pop_all())
        return self

    def await_up(self):
        wait_until(lambda: all(p["up"] for p in self.client.status()["panels"]), "the panels")

    def draw(self, devices=2, antennas=3):
        return Scenario.sized(devices, antennas, self.config.elements).draw(next(self._seeds))

    def step(self):
        """Send a new channel, and return a decision that holds for its own states."""
        channel, devices = self.draw()
        decision = self.client.send(channel, devices)
        self.check(decision, channel, devices, decision["states"])
        return decision

    def check(self, decision, channel, devices, states):
        reflection = self.config.codebook.reflection(np.array(states))
        achieved = reference.message_latency_s(
            channel, reflection, decision, devices, self.config.defaults.cell
        )
        assert decision["latency_s"] == pytest.approx(achieved, rel=1e-6)

    def latched(self):
        return self.surface.states().tolist()

    def await_latched(self, states):
        wait_until(lambda: self.latched() == list(states), "the pattern to be latched")

    def count(self, outcome):
        return self.daemon.metric("irsd_estimates_total", outcome=outcome)

    def socket(self, kind, name):
        made = self.context.socket(kind)
        made.rcvtimeo = made.sndtimeo = 1000 * PATIENCE_S
        self.callback(made.close, linger=0)
        made.connect(getattr(self.config.sockets, name))
        return made

    def listen(self, *topics):
        """Return a function that gives the next message, from a subscription that has arrived."""
        subscriber = self.socket(zmq.SUB, "decisions")
        mark = f"~mark/{next(self._seeds)}"
        for topic in (*topics, mark):
            subscriber.subscribe(topic)
        wait_until(lambda: self.client._command("subscribed", mark=mark)["found"])

        def receive():
            topic, body = subscriber.recv_multipart()
            message = json.loads(body)
            assert message["type"] == topic.decode()
            return message

        return receive
