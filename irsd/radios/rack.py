"""All of a config's instruments, as one radio."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from irsd.config import Config
from irsd.config import radios as kinds
from irsd.config.loading import RadioSide
from irsd.model.channel import LIMITS, MAX_ENTRIES
from irsd.model.trace import Trace, Traced
from irsd.model.values import Complexes, Floats, printable
from irsd.radios.command import Program
from irsd.radios.instrument import SANE_DBM, Instrument, Missing, NoReading, NothingFits, power_of
from irsd.radios.iq import Iq
from irsd.radios.scpi import Scpi
from irsd.radios.stream import Listeners, stream_radio
from irsd.radios.wifi import Esp32, Nexmon
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

NEAR_CARRIER = 0.1  # of it: further off, a surface made for the carrier hardly acts


class Level(NamedTuple):
    """The power in dBm, and the amplitude gains [F] and their frequencies if there are any."""

    power_dbm: float
    gains: Complexes | Floats | None
    frequencies_hz: Floats | None


class Receiver:
    """One device's instrument, which is opened when it is needed, and again after a failure."""

    def __init__(
        self,
        number: int,
        config: kinds.AnyRadio,
        tx_power_dbm: float,
        shared: Listeners | None = None,
        carrier_hz: float | None = None,
    ) -> None:
        self._instrument = _build(config, {} if shared is None else shared)
        self.config, self.name = config, name_of(number, config)
        self._tx_power_dbm, self._is_open = tx_power_dbm, False
        self._carrier_hz = carrier_hz
        self.missing: Missing | None = None

    def open(self) -> None:
        if not self._is_open:
            self._instrument.open()
            self._is_open = True

    def close(self) -> None:
        self._is_open = False
        self._instrument.close()

    def read(self) -> Level:
        try:
            self.open()
            power_dbm, gains, frequencies_hz = self._instrument.read()
        except NoReading as error:
            if not isinstance(error, NothingFits):
                self.close()
            kind = Missing if isinstance(error, Missing) else NoReading
            raise kind(*map(printable, (f"{self.name}: {error.problem}", *error.ways))) from error
        own_db = 0.0 if gains is None else power_of(gains) + self._tx_power_dbm
        power_dbm = (own_db if power_dbm is None else power_dbm) + self.config.offset_db
        self._compare_with_carrier(frequencies_hz)
        is_absurd = self.config.level_unit == "dbm" and not SANE_DBM[0] < power_dbm < SANE_DBM[1]
        if is_absurd and self.config.kind == "scpi" and self.config.reply == "dbm":
            warn_once(log, f"{self.name} reads a level that no receiver could take in dBm")
        elif is_absurd:
            cause = (
                f"{self.name}: {power_dbm:+.1f} dBm is absurd. Check what is read, and offset_db"
            )
            if gains is not None:
                raise NoReading(cause)
            raise NoReading(f"{cause}. If the level is no dBm", 'unit = "snr"', 'unit = "dbfs"')
        scaled = None if gains is None else gains * 10 ** ((power_dbm - own_db) / 20)
        return Level(power_dbm, scaled, frequencies_hz)

    def _compare_with_carrier(self, frequencies_hz: Floats | None) -> None:
        """A mixer may stand before the instrument, so another frequency is only a doubt."""
        if frequencies_hz is None or not (carrier_hz := self._carrier_hz):
            return
        if np.abs(frequencies_hz / carrier_hz - 1).min() > NEAR_CARRIER:
            stated = f"{np.median(frequencies_hz) / 1e9:.3g} GHz"
            warn_once(
                log, f"warning: {self.name} measures at {stated}, but carrier_hz is {carrier_hz:g}"
            )

    def read_or_miss(self) -> Level | Missing:
        """`missing` keeps the cause, for whoever serves the others meanwhile."""
        try:
            level, self.missing = self.read(), None
        except Missing as missed:
            self.missing = self.missing or missed
            return missed
        return level


def name_of(number: int, config: kinds.AnyRadio) -> str:
    keys = ("resource", "address", "port", "listen", "source")
    where = (
        config.run[0]
        if config.kind == "command"
        else next(filter(None, map(vars(config).get, keys)))
    )
    return printable(f"radio {number} ({config.kind}, {where})")


def receivers(config: Config | RadioSide) -> list[Receiver]:
    own = {number: device.tx_power_dbm for number, device in enumerate(config.devices, 1)}
    shared: Listeners = {}
    return [
        Receiver(
            number,
            radio,
            config.cell.tx_power_dbm if (dbm := own.get(number)) is None else dbm,
            shared,
            config.cell.carrier_hz,
        )
        for number, radio in enumerate(config.radios, 1)
    ]


def read_all(rack: Sequence[Receiver], mode: str, elements: int) -> Floats | Traced:
    """Return powers [K], or H [F, 1, K] with every nth subcarrier if there are too many.

    The power of a device that is missing is masked, as long as any other is heard.
    """
    with ThreadPoolExecutor(len(rack)) as pool:
        begun = {r: pool.submit(r.read_or_miss) for r in rack[1:] if r.config.is_passive}
        results = [begun[r].result() if r in begun else r.read_or_miss() for r in rack]
    levels = [result for result in results if isinstance(result, Level)]
    if missed := [result for result in results if isinstance(result, Missing)]:
        if not levels or mode != "power":
            raise missed[0]
        heard = [own.power_dbm if isinstance(own, Level) else np.nan for own in results]
        masked: Floats = np.ma.masked_invalid(heard)
        return masked
    powers = np.array([level.power_dbm for level in levels])
    counts = [0 if level.gains is None else len(level.gains) for level in levels]
    if not min(counts) == max(counts) > 0:
        if mode == "power":
            return powers
        raise NoReading(f"the radios differ in their subcarriers: {counts}")
    most = max(min(LIMITS["F"], MAX_ENTRIES // (len(rack) * elements)), 1)
    every = slice(None, None, -(-counts[0] // (LIMITS["F"] if mode == "power" else most)))
    gains = np.stack([np.asarray(level.gains) for level in levels], axis=1)[every, None] + 0j
    hz = levels[0].frequencies_hz
    is_shared = all(
        np.array_equal(np.asarray(own.frequencies_hz), np.asarray(hz)) for own in levels
    )
    trace = Trace(gains, hz[every] if hz is not None and is_shared else None)
    return Traced(powers if mode == "power" else gains, trace)


def _build(config: kinds.AnyRadio, shared: Listeners) -> Instrument:
    match config:
        case kinds.StreamRadio():
            return stream_radio(config, shared)
        case kinds.ScpiRadio():
            return Scpi(config)
        case kinds.IqRadio():
            return Iq(config)
        case kinds.CommandRadio():
            return Program(config)
        case kinds.Esp32Radio():
            return Esp32(config)
    return Nexmon(config)
