"""`EmulatedBench`: a whole testbed, for a user's own tests."""

import contextlib
import logging
import math
import random
import tempfile
import threading
import time
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from irsd.config import load_config
from irsd.errors import BadInput
from irsd.model.cell import Tasks
from irsd.model.channel import Channel
from irsd.model.latency import received_dbm
from irsd.model.trace import Traced
from irsd.model.values import Complexes, Floats, Ints, integer, number
from irsd.offload.device.offloader import Offloader
from irsd.wire.devices import configured_devices
from sim_hardware import offloading
from sim_hardware.bench_config import home_folder, write_bench_config
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import START_S, DaemonProcess, free_addresses, own_loopback
from sim_hardware.mischief import BadPeers, find_fault
from sim_hardware.world.benches import Bench, find_bench
from sim_hardware.world.choice import TRACE_POINTS, Choice, has_traces
from sim_hardware.world.radio import Radio
from sim_hardware.world.room import standing
from sim_hardware.world.truth import ideal_beams
from sim_hardware.world.uplink import Uplink

if TYPE_CHECKING:
    from sim_hardware.instruments.serving import Played

log = logging.getLogger(__name__)


class EmulatedBench:
    """A real daemon, emulated boards and a radio in a room, for as long as a `with` block lasts.

    It starts held. `config` is a file or its text, and by default one Open Source RIS with power
    readings. Its own ports and sockets are never opened: `config_path` is the copy that runs.
    `bench` names a worse one, such as "late" or "office". The radio is read directly, unless the
    config's own [[radios]] are to be played as `instruments`. The UEs of an emulated gNB then back
    off by `power_control` dB for each dB that their path gains. The uplink's
    `rate_adaptation` is "srsran", or the slower "oai".
    """

    def __init__(
        self,
        config: str | Path | None = None,
        bench: str | Bench = "ideal",
        seed: int = 0,
        *,
        instruments: bool = False,
        power_control: float = 0.0,
        rate_adaptation: str = "srsran",
    ) -> None:
        self._given = config
        self._seed = integer("seed", seed, 0, 2**63)
        self._has_instruments = instruments
        self._bench = find_bench(bench, seed) if isinstance(bench, str) else bench
        self._speed_m_per_s = 0.0
        self._power_control = number("power_control", power_control, 0, 1)
        self._rate_adaptation = rate_adaptation
        self._played: Played | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._cleanup = stack
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="irsd-"))
            self._start(Path(folder))
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _start(self, folder: Path) -> None:
        """Start the room, the boards, the radio and the daemon, with their files in `folder`."""
        enter = self._cleanup.enter_context
        self.config_path = write_bench_config(self._given, folder, self._has_instruments)
        config = load_config(self.config_path)
        self._config = config

        device_count = len(config.devices) or len(config.radios) or 1
        subcarriers = TRACE_POINTS if has_traces(config) else None
        choice = Choice(config, device_count, antennas=1, subcarriers=subcarriers, seed=self._seed)
        self._room = choice.room(self._speed_m_per_s, self._bench.room)
        self._surface = enter(EmulatedSurface(config, self._seed, coupling=True, bench=self._bench))
        devices = configured_devices(device_count, config.defaults)
        self._radio = Radio(self._room, self._surface, devices, self._seed)
        if config.radios:
            self._start_instruments()

        self._daemon = enter(DaemonProcess(self.config_path, flags=["--hold"]))
        self._peers = enter(contextlib.closing(BadPeers(config)))
        self.client = enter(self._daemon.client())
        enter(self._daemon.answered_by(self._read))

        deadline = time.monotonic() + START_S
        while not self._is_ready():
            if time.monotonic() > deadline:
                raise OSError(f"the bench did not start:\n{self._daemon.log()}")
            time.sleep(0.005)

    def _is_ready(self) -> bool:
        """Tell whether the daemon has found its radio and all of its boards."""
        status = self.client.status()
        sounding = status["sounding"]
        assert sounding is not None  # a bench's config always has [sounding]
        return sounding["has_radio"] and all(panel["up"] for panel in status["panels"])

    def _start_instruments(self) -> None:
        from irsd.radios.rack import receivers
        from sim_hardware.instruments.serving import instruments, played

        for radio in self._config.radios:
            if played(radio) is None:
                raise BadInput(f"the emulator has no instrument for this {radio.kind} radio")
        enter = self._cleanup.enter_context
        self._played = enter(
            instruments(self._config, self._radio, self._seed, self._power_control)
        )
        self._rack = [enter(contextlib.closing(receiver)) for receiver in receivers(self._config)]

    def _read(self, states: Ints) -> Complexes | Floats | Traced:
        """Answer a probe: from the emulated radio, or through the config's instruments."""
        if not self._config.radios:
            return self._radio.read(states)
        from irsd.radios.instrument import NoReading
        from irsd.radios.rack import read_all

        assert self._config.sounding is not None
        try:
            return read_all(self._rack, self._config.sounding.mode, states)
        except NoReading as error:
            log.warning("%s", error)
            return np.full(len(self._rack), math.nan)

    @property
    def states(self) -> Ints:
        """What the boards have latched [N]."""
        return self._surface.states()

    def true_power_dbm(self) -> Floats:
        """Return each device's power [K] now, with no noise and none of the meter's flaws."""
        return self.power_dbm_under(self.states)

    def best_power_dbm(self) -> Floats:
        """Return what each device [K] would get from its best of 32 ideal beams, or stored one.

        With coupling between elements, a search can beat that by a few tenths of a dB.
        """
        channel = self.true_channel()
        if self._config.stored is not None:
            patterns = self._config.stored.states.astype(int)
        else:
            # The middle one of all subcarriers and antennas, as [K, N].
            cascades = channel.cascade.reshape(-1, channel.devices, channel.elements)
            middle = cascades[len(cascades) // 2]
            codebook = self._config.codebook
            patterns = np.concatenate([ideal_beams(cascade, codebook) for cascade in middle])
        powers_dbm = [self._power_dbm(states, channel) for states in patterns]
        return np.asarray(np.max(powers_dbm, axis=0))

    def true_channel(self) -> Channel:
        """Return the room's channel now, which only the emulator knows."""
        return self._room.at(self._radio.now_s())

    def power_dbm_under(self, states: Ints) -> Floats:
        """Return the true power [K] that a pattern would give."""
        return self._power_dbm(states)

    def _power_dbm(self, states: Ints, channel: Channel | None = None) -> Floats:
        if channel is None:
            channel = self.true_channel()
        reflection = self._surface.reflection_of(self._surface.wiring.possible(states))
        tasks = Tasks.of(self._radio.devices, len(self._radio.devices))
        return received_dbm(channel.combined(reflection), self._config.defaults.cell, tasks)

    def move(self, x: float, y: float, z: float, device: int = 0) -> None:
        """Put a device there, in metres from the surface's centre: right, up, and in front."""
        place = [number("x", x, -1e3, 1e3), number("y", y, -1e3, 1e3), number("z", z, 0.01, 1e3)]
        index = integer("device", device, 0, len(self._room.routes) - 1)
        self._room.routes[index] = standing(np.array(place))

    def walk(self, speed_m_per_s: float, device: int = 0) -> None:
        """Have a device walk to and fro across the room, from now on."""
        index = integer("device", device, 0, len(self._room.routes) - 1)
        self._room.walk(index, self._radio.now_s(), number("speed", speed_m_per_s, 0, 30))

    @property
    def access_point(self) -> Floats:
        """Where the access point stands, in metres as for `move`."""
        return self._room.access_point

    def offloader(self, device: int = 0, watts: Mapping[str, float] | None = None) -> Offloader:
        """Return a device's Offloader, behind the emulated uplink. The bench closes it at its end.

        The first call starts the config's edge server, unless one is running there already.
        """
        index = integer("device", device, 0, len(self._radio.devices) - 1)
        address = self.uplink_addresses[index]
        name = self._radio.devices[index].id
        if not offloading.is_listening(offloading.edge_address(self._config)):
            home = home_folder(self._given)
            self._cleanup.enter_context(offloading.edge_server(self.config_path, folder=home))
        return self._cleanup.enter_context(Offloader(address, name or "", watts=watts))

    @property
    def uplink_addresses(self) -> list[str]:
        """Where each device reaches the edge server through the emulated uplink."""
        return self._uplink.addresses

    def freeze_uplink(self, seconds: float) -> None:
        """Let nothing pass for that long from now, and return at once."""
        until = time.monotonic() + seconds
        self._uplink.is_frozen = lambda: time.monotonic() < until

    @cached_property
    def _uplink(self) -> Uplink:
        listen = free_addresses(len(self._radio.devices), own_loopback())
        uplink = offloading.uplink_of(self._config, self._radio, listen, self._rate_adaptation)
        return self._cleanup.enter_context(uplink)

    def attach(self, device: int, rnti: int | None) -> None:
        """Have an emulated gNB report a device under another RNTI, or with None not at all."""
        if self._played is None:
            raise BadInput("this bench has no gNB: give it [[radios]], and instruments=True")
        self._played.attach(device, None if rnti is None else integer("rnti", rnti, 1, 0xFFFF))

    def fault(self, name: str, seconds: float = 1.0, board: int = 0) -> None:
        """Inject a fault, such as "reset", and return at once. One that lasts ends by itself."""
        fault = find_fault(name, self._peers)
        boards = self._surface.boards
        target = boards[integer("board", board, 0, len(boards) - 1)]
        fault.begin(target, random.Random(self._seed))
        if fault.end is not None:
            timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), fault.end, [target])
            timer.daemon = True
            timer.start()
            self._cleanup.callback(timer.join)
            self._cleanup.callback(timer.cancel)
