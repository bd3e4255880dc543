"""Which instrument each of a config's [[radios]] expects, and serving them all."""

import contextlib
import itertools
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsd.config import Config
from irsd.config.radios import AnyRadio, ScpiRadio, StreamRadio
from irsd.errors import BadInput
from irsd.model.values import Complexes
from irsd.radios.instrument import mean_power_db
from irsd.wire.addresses import is_loopback, split_host
from sim_hardware.instruments import shells, stacks
from sim_hardware.instruments.analyser import TRACE_NOISE, Analyser
from sim_hardware.world.meter import POWER_NOISE_DB
from sim_hardware.world.phone import PHONE_STEP_S, Attachment, Phone
from sim_hardware.world.radio import Radio
from sim_hardware.world.room import CARRIER_HZ, Furnishing
from sim_hardware.world.scenario import complex_normal

FIRST_RNTI = 0x4601  # of the first device, unless the config names one
FIRST_NEW_RNTI = 0x5001  # of a UE that attaches again
# A UE that is none of the devices. A gNB reports it too, if the config picks its UEs by `where`.
STRANGER_RNTI = 0xBEEF
STRANGER_DBM = -35.0
# As in a lab whose phones reach their target with a few dB to spare, whatever the pattern.
SPARE_DB = 3.0


def played(radio: AnyRadio) -> str | None:
    """Return the name of the instrument that stands in for a [[radios]] entry, or None."""
    if not isinstance(radio, StreamRadio):
        return "analyser and VNA" if isinstance(radio, ScpiRadio) else None
    if radio.scheme == "file" and (radio.field or "").endswith("ue_container.ul_snr"):
        return "srsRAN eNB"
    if radio.scheme in ("udp", "ws") and "ue_list" in (radio.field or ""):
        return "srsRAN gNB"
    if radio.scheme == "file" and "RSRP" in (radio.match or ""):
        return "OAI gNB"
    if radio.scheme == "serial":
        ask = (radio.ask or "").lower()
        if ask.startswith("at+qrsrp"):
            return "Quectel modem"
        if ask.startswith("scan"):
            return "tinySA and NanoVNA"
    return None


class _Station(NamedTuple):
    """An emulated gNB: the first entry that reads it, and the level of each UE by its RNTI."""

    entry: StreamRadio
    levels: dict[int, stacks.Level]


class _Attachment(NamedTuple):
    """A device that is a UE of a gNB."""

    station: _Station
    level: stacks.Level


@dataclass(frozen=True)
class Played:
    """The instruments that are being emulated."""

    places: list[str]  # for each, a sentence that says where it is
    attached: dict[int, _Attachment]  # by the device's index

    by_hand: set[int] = field(default_factory=set)  # the devices that no longer drop by themselves

    def attach(self, device: int, rnti: int | None) -> None:
        """Have the gNB report a device under that RNTI, or with None not at all, from now on."""
        self.by_hand.add(device)
        self.report_as(device, rnti)

    def report_as(self, device: int, rnti: int | None) -> None:
        if device not in self.attached:
            raise BadInput(f"device {device} is no UE of an emulated gNB")
        station, level = self.attached[device]
        for old_rnti, reported in list(station.levels.items()):
            if reported == level:
                del station.levels[old_rnti]
        if rnti is not None:
            station.levels[rnti] = level


@contextlib.contextmanager
def instruments(
    config: Config, radio: Radio, seed: int = 0, power_control: float = 0.0
) -> Iterator[Played]:
    """Serve an instrument for each [[radios]] entry. Entry k measures device k at antenna 1."""
    stations: dict[str, _Station] = {}  # by their source, which entries may share
    attached: dict[int, _Attachment] = {}
    target_db = float(radio.random_dbm().min()) - config.cell.noise_dbm - SPARE_DB
    uplink = stacks.Uplink(config.cell.noise_dbm, power_control, target_db)
    with contextlib.ExitStack() as stack:
        places = []
        for index, entry in enumerate(config.radios):
            name = played(entry)
            if name is None:
                continue
            device = _Device(config, radio, index, seed + index)
            if isinstance(entry, ScpiRadio):
                places.append(f"{name} is at {entry.resource}")
                analyser = _analyser(config, entry, device, seed + index)
                analyser.switch_on()
                stack.callback(analyser.switch_off)
                continue
            assert isinstance(entry, StreamRadio)
            places.append(f"{name} is at {entry.source}")
            if name.endswith(("gNB", "eNB")):
                station = stations.setdefault(entry.source, _new_station(entry))
                station.levels[_rnti_of(entry, index)] = device.level
                attached[index] = _Attachment(station, device.level)
            elif "Quectel" in name:
                modem = shells.quectel(device.level, entry.period_s)
                stack.enter_context(shells.serving(entry.source, modem))
            else:
                scanner = shells.scanner(device.level, device.noisy_gains)
                stack.enter_context(shells.serving(entry.source, scanner))
        for station in stations.values():
            stack.enter_context(_reporting(station.entry, station.levels, uplink))
        stood_in = Played(list(dict.fromkeys(places)), attached)
        if attached:
            stack.enter_context(stacks.running(partial(_drop_weak_phones, stood_in, radio, seed)))
        yield stood_in


def _drop_weak_phones(stood_in: Played, radio: Radio, seed: int, over: threading.Event) -> None:
    """Take each UE off its gNB's reports while it has dropped, and back under a new RNTI."""
    phones = {device: Phone(seed + device) for device in stood_in.attached}
    new_rntis = itertools.count(FIRST_NEW_RNTI)
    while not over.wait(PHONE_STEP_S):
        snr_db = radio.true_snr_db()
        for device, phone in phones.items():
            before = phone.state
            phone.live(PHONE_STEP_S, snr_db[device])
            if phone.state is not before and device not in stood_in.by_hand:
                has_dropped = phone.state is Attachment.DROPPED
                stood_in.report_as(device, None if has_dropped else next(new_rntis))


def _new_station(entry: StreamRadio) -> _Station:
    if entry.where:
        return _Station(entry, {STRANGER_RNTI: lambda _: STRANGER_DBM})
    return _Station(entry, {})


def _rnti_of(entry: StreamRadio, index: int) -> int:
    rnti = entry.where.get("rnti", FIRST_RNTI + index)
    return int(rnti, 16) if isinstance(rnti, str) else int(rnti)


class _Device:
    """One device as an instrument sees it, with that instrument's noise."""

    def __init__(self, config: Config, radio: Radio, index: int, seed: int) -> None:
        self.gains = radio.instrument(index)
        device_dbm = radio.devices[index].tx_power_dbm
        self.tx_power_dbm = config.cell.tx_power_dbm if device_dbm is None else device_dbm
        self._generator = np.random.default_rng(seed)

    def level(self, over_s: float) -> float:
        noise_db = POWER_NOISE_DB * self._generator.standard_normal()
        return self.tx_power_dbm + mean_power_db(self.gains(over_s)) + noise_db

    def noisy_gains(self) -> Complexes:
        gains = self.gains()
        return gains * (1 + TRACE_NOISE * complex_normal(self._generator, gains.shape))


def _analyser(config: Config, entry: ScpiRadio, device: _Device, seed: int) -> Analyser:
    found = re.fullmatch(r"(?i)TCPIP\d*::([^:]+)::(\d{1,5})::SOCKET", entry.resource)
    if found is None or not is_loopback(found[1]):
        raise BadInput(
            f"the emulator cannot stand in for {entry.resource}. "
            'Use loopback, as in resource = "TCPIP::127.0.0.1::5025::SOCKET"'
        )
    points = len(device.gains())
    offsets = (np.arange(points) - (points - 1) / 2) / points
    band = (config.cell.carrier_hz or CARRIER_HZ) + Furnishing.bandwidth_hz * offsets
    return Analyser(
        device.gains, device.tx_power_dbm, (found[1], int(found[2])), seed, band.tolist()
    )


def _reporting(
    entry: StreamRadio, levels: dict[int, stacks.Level], uplink: stacks.Uplink
) -> contextlib.AbstractContextManager[None]:
    """Return the context in which a gNB sends its reports where the entry expects them."""
    if entry.scheme == "file":
        path = Path(entry.source.removeprefix("file:"))
        if path.exists() and path.stat().st_size and stacks.MARK not in path.read_bytes():
            raise BadInput(f"{path} is not the emulator's, and would be overwritten")
        if entry.field is not None:
            return stacks.srsenb(path, levels, entry.period_s or 1.0, uplink)
        return stacks.oai(path, levels, entry.period_s or 1.28)
    address = split_host(entry.source.split("/")[2])
    if not is_loopback(address[0]):
        raise BadInput(f"the emulator cannot stand in for {entry.source}: use loopback")
    station = stacks.srsran_udp if entry.scheme == "udp" else stacks.srsran_websocket
    return station(address, levels, entry.period_s or 1.0, uplink)
