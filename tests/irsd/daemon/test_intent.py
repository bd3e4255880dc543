"""The intent and a real surface, through every event: board, status and metrics must agree."""

import contextlib
import tempfile
from pathlib import Path
from typing import get_args

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from irsd.config import load_config
from irsd.daemon.daemon import Daemon
from irsd.daemon.telemetry.status import status_of
from irsd.wire.messages import Mode
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import own_loopback, write_config
from tests.support.machine import wait_until
from tests.support.rig import panel

MODES = get_args(Mode)
KEYS = "rows = 1\ncols = 4\nbits = 1\n"
SAFE = [1, 0, 1, 0, 0, 1, 0, 1]
patterns = st.lists(st.integers(0, 1), min_size=8, max_size=8)
boards = st.integers(0, 1)


class Machine(RuleBasedStateMachine):
    """The model is the rule as the manual gives it: a hold, a probe, the safe one, the last."""

    def __init__(self):
        super().__init__()
        self.stack = contextlib.ExitStack()
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        panels = "".join(panel("irsp", port=f"{n}.tty", keys=KEYS) for n in range(2))
        text = panels + '[estimates]\nsafe_pattern = "0xA 0x5"\n[solver]\nname = "bcd"\n'
        path = write_config(folder, text, host=own_loopback())
        self.emulated = self.stack.enter_context(EmulatedSurface(load_config(path)))
        # Its loop does not run, so only the rules below change the intent.
        self.daemon = self.stack.enter_context(contextlib.closing(Daemon(path)))
        self.surface = self.daemon.surface
        self.intent = self.daemon.intent

        self.plugged = [True, True]
        self.silent = False
        self.probing = False
        self.held = None
        self.probe = None
        self.serve([0] * 8)

    def teardown(self):
        self.stack.close()

    def resting(self):
        return SAFE if self.silent else self.last

    @precondition(lambda self: not self.probing and not self.held)
    @rule(states=patterns)
    def serve(self, states):
        self.intent.served(np.array(states))
        self.last, self.silent = states, False

    @precondition(lambda self: not self.held)
    @rule(states=patterns)
    def send_probe(self, states):
        if not self.probing:
            self.intent.probing_began("sounding", self.surface.present())
        self.intent.probed(np.array(states))
        self.probing, self.probe = True, states

    @rule()
    def end_round(self):
        self.intent.probing_ended()
        self.probing, self.probe = False, None

    @rule()
    def hold(self):
        shown = status_of(self.daemon)["states"]
        self.intent.hold(self.surface.present())
        self.held = self.held or (self.resting() if self.probing else shown)

    @rule(states=patterns)
    def set(self, states):
        self.intent.set(np.array(states))
        self.held = states

    @rule()
    def resume(self):
        self.intent.resume()
        self.held = None

    @rule(silent=st.booleans())
    def hear(self, silent):
        (self.intent.silence if silent else self.intent.heard)()
        self.silent = silent

    @rule(index=boards)
    def pull_or_plug(self, index):
        board = self.emulated.boards[index]
        self.plugged[index] ^= True
        if self.plugged[index]:
            board.boot_s = 0
            board.reset()
        (board.plug if self.plugged[index] else board.unplug)()

    @invariant()
    def all_agree(self):
        self.surface.converge(self.intent.pattern, check=True)
        wait_until(lambda: [p.confirmed for p in self.surface.snapshot().panels] == self.plugged)
        wanted, report = self.held or self.probe or self.resting(), status_of(self.daemon)
        mode = "steering" if not self.silent else "idle"
        mode = "held" if self.held else "sounding" if self.probing else mode
        gauge = self.daemon.metrics.registry.get_sample_value
        assert report["mode"] == mode
        assert [name for name in MODES if gauge("irsd_mode", {"mode": name})] == [mode]
        assert report["idle"] == gauge("irsd_idle") == self.silent
        assert report["confirmed"] == all(self.plugged)
        for index in np.flatnonzero(self.plugged):
            part = slice(4 * index, 4 * index + 4)
            assert self.emulated.states()[part].tolist() == report["states"][part] == wanted[part]
            assert gauge("irsd_panel_up", {"panel": f"panel{index + 1}"}) == 1


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=12, stateful_step_count=30)
