"""All of a config's instruments, as one radio."""

from collections.abc import Sequence

import numpy as np

from irsd.config import Config
from irsd.config import radios as kinds
from irsd.config.loading import RadioSide
from irsd.model.channel import LIMITS, MAX_ENTRIES
from irsd.model.values import Complexes, Floats, printable
from irsd.radios.command import Program
from irsd.radios.instrument import Instrument, NoReading, power_of
from irsd.radios.iq import Iq
from irsd.radios.scpi import Scpi
from irsd.radios.wifi import Esp32, Nexmon


class Receiver:
    """One device's instrument, which is opened when it is needed, and again after a failure."""

    def __init__(self, number: int, config: kinds.AnyRadio, tx_power_dbm: float) -> None:
        self._instrument, where = _build(config)
        self.name = printable(f"radio {number} ({config.kind}, {where})")
        self._offset_db, self._tx_power_dbm, self._is_open = config.offset_db, tx_power_dbm, False

    def open(self) -> None:
        if not self._is_open:
            self._instrument.open()
            self._is_open = True

    def close(self) -> None:
        self._is_open = False
        self._instrument.close()

    def read(self) -> tuple[float, Complexes | None]:
        """Return the power in dBm, and the amplitude gains [F] if it has them."""
        try:
            self.open()
            power_dbm, gains = self._instrument.read()
        except NoReading as error:
            self.close()
            raise NoReading(f"{self.name}: {error}") from error
        own_db = 0.0 if gains is None else power_of(gains) + self._tx_power_dbm
        power_dbm = (own_db if power_dbm is None else power_dbm) + self._offset_db
        return power_dbm, None if gains is None else gains * 10 ** ((power_dbm - own_db) / 20)


def receivers(config: Config | RadioSide) -> list[Receiver]:
    own = [device.tx_power_dbm for device in config.devices] or [None] * len(config.radios)
    return [
        Receiver(number, radio, config.cell.tx_power_dbm if dbm is None else dbm)
        for number, (radio, dbm) in enumerate(zip(config.radios, own, strict=True), 1)
    ]


def read_all(rack: Sequence[Receiver], mode: str, elements: int) -> Complexes | Floats:
    """Return powers [K], or H [F, 1, K] with every nth subcarrier if there are too many."""
    powers, gains = zip(*(receiver.read() for receiver in rack), strict=True)
    if mode == "power":
        return np.array(powers)
    if len({len(each) for each in gains}) > 1:
        raise NoReading(f"the radios differ in their subcarriers: {[len(each) for each in gains]}")
    most = max(min(LIMITS["F"], MAX_ENTRIES // (len(rack) * elements)), 1)
    return np.stack(gains, axis=1)[:: -(-len(gains[0]) // most), None]


def _build(config: kinds.AnyRadio) -> tuple[Instrument, str]:
    match config:
        case kinds.ScpiRadio():
            return Scpi(config), config.resource
        case kinds.IqRadio():
            return Iq(config), config.address
        case kinds.CommandRadio():
            return Program(config), config.run[0]
        case kinds.Esp32Radio():
            return Esp32(config), config.port
    return Nexmon(config), config.listen
