"""Which instrument each of a config's [[radios]] expects, and serving them all."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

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
from sim_hardware.world.radio import Radio
from sim_hardware.world.room import CARRIER_HZ, Furnishing
from sim_hardware.world.scenario import complex_normal

FIRST_RNTI, STRANGER_RNTI, STRANGER_DBM = 0x4601, 0xBEEF, -35.0
SPARE_DB = 3.0


def played(radio: AnyRadio) -> str | None:
    """Return what the emulator would be for this entry."""
    if not isinstance(radio, StreamRadio):
        return "analyser and VNA" if isinstance(radio, ScpiRadio) else None
    if radio.scheme in ("udp", "ws") and "ue_list" in (radio.field or ""):
        return "srsRAN gNB"
    if radio.scheme == "file" and "RSRP" in (radio.match or ""):
        return "OAI gNB"
    if radio.scheme == "serial" and (ask := (radio.ask or "").lower()).startswith(
        ("at+qrsrp", "scan")
    ):
        return "Quectel modem" if ask.startswith("at") else "tinySA and NanoVNA"
    return None


@dataclass(frozen=True)
class Played:
    """`places` says what stands where. `attached` has each device of a gNB, with all of its UEs."""

    places: list[str]
    attached: dict[int, tuple[dict[int, stacks.Level], stacks.Level]]

    def attach(self, device: int, rnti: int | None) -> None:
        """Have the gNB report a device under that RNTI, or with None not at all."""
        if device not in self.attached:
            raise BadInput(f"device {device} is no UE of an emulated gNB")
        levels, level = self.attached[device]
        for old in [key for key, own in levels.items() if own == level]:
            del levels[old]
        levels.update({} if rnti is None else {rnti: level})


@contextlib.contextmanager
def instruments(
    config: Config, radio: Radio, seed: int = 0, power_control: float = 0.0
) -> Iterator[Played]:
    """Each has what antenna 1 has of its device."""
    stations: dict[str, tuple[StreamRadio, dict[int, stacks.Level]]] = {}
    attached: dict[int, tuple[dict[int, stacks.Level], stacks.Level]] = {}
    # As in a lab whose phones reach their target with a few dB to spare, whatever the pattern.
    target_db = float(radio.random_dbm().min()) - config.cell.noise_dbm - SPARE_DB
    uplink = stacks.Uplink(config.cell.noise_dbm, power_control, target_db)
    with contextlib.ExitStack() as stack:
        places = []
        for index, own in enumerate(config.radios):
            if not isinstance(own, ScpiRadio | StreamRadio) or (name := played(own)) is None:
                continue
            device = _Device(config, radio, index, seed + index)
            places.append(f"{name} is at {own.resource if own.kind == 'scpi' else own.source}")
            if isinstance(own, ScpiRadio):
                analyser = _analyser(config, own, device, seed + index)
                analyser.switch_on()
                stack.callback(analyser.switch_off)
            elif "gNB" in name:
                rnti = own.where.get("rnti", FIRST_RNTI + index)
                stranger = {STRANGER_RNTI: lambda _: STRANGER_DBM} if own.where else {}
                levels = stations.setdefault(own.source, (own, stranger))[1]
                levels[int(rnti, 16) if isinstance(rnti, str) else int(rnti)] = device.level
                attached[index] = (levels, device.level)
            else:
                shell = (
                    shells.quectel(device.level, own.period_s)
                    if "Quectel" in name
                    else shells.scanner(device.level, device.noisy_gains)
                )
                stack.enter_context(shells.serving(own.source, shell))
        for own, levels in stations.values():
            stack.enter_context(_station(own, levels, uplink))
        yield Played(list(dict.fromkeys(places)), attached)


class _Device:
    def __init__(self, config: Config, radio: Radio, index: int, seed: int) -> None:
        own_dbm, self.gains = radio.devices[index].tx_power_dbm, radio.instrument(index)
        self.tx_power_dbm = config.cell.tx_power_dbm if own_dbm is None else own_dbm
        self._generator = np.random.default_rng(seed)

    def level(self, over_s: float) -> float:
        noise_db = POWER_NOISE_DB * self._generator.standard_normal()
        return self.tx_power_dbm + mean_power_db(self.gains(over_s)) + noise_db

    def noisy_gains(self) -> Complexes:
        gains = self.gains()
        return gains * (1 + TRACE_NOISE * complex_normal(self._generator, gains.shape))


def _analyser(config: Config, own: ScpiRadio, device: _Device, seed: int) -> Analyser:
    found = re.fullmatch(r"(?i)TCPIP\d*::([^:]+)::(\d{1,5})::SOCKET", own.resource)
    if found is None or not is_loopback(found[1]):
        raise BadInput(
            f"the emulator cannot stand in for {own.resource}. "
            'Use loopback, as in resource = "TCPIP::127.0.0.1::5025::SOCKET"'
        )
    points = len(device.gains())
    offsets = (np.arange(points) - (points - 1) / 2) / points
    band = (config.cell.carrier_hz or CARRIER_HZ) + Furnishing.bandwidth_hz * offsets
    return Analyser(
        device.gains, device.tx_power_dbm, (found[1], int(found[2])), seed, band.tolist()
    )


def _station(
    own: StreamRadio, levels: dict[int, stacks.Level], uplink: stacks.Uplink
) -> contextlib.AbstractContextManager[None]:
    if own.scheme == "file":
        path = Path(own.source.removeprefix("file:"))
        if path.exists() and path.stat().st_size and stacks.OAI_MARK not in path.read_bytes():
            raise BadInput(f"{path} is not the emulator's, and would be overwritten")
        return stacks.oai(path, levels, own.period_s or 1.28)
    address = split_host(own.source.split("/")[2])
    if not is_loopback(address[0]):
        raise BadInput(f"the emulator cannot stand in for {own.source}: use loopback")
    station = stacks.srsran_udp if own.scheme == "udp" else stacks.srsran_websocket
    return station(address, levels, own.period_s or 1.0, uplink)
