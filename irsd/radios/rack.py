"""Reads all of a config's instruments as one radio. A rack is a `Receiver` for each device."""

import logging
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from irsd.config import Config
from irsd.config import radios as kinds
from irsd.config.loading import RadioSide
from irsd.model.channel import LIMITS, MAX_ENTRIES
from irsd.model.trace import Trace, Traced
from irsd.model.values import Complexes, Floats, Ints, printable
from irsd.radios.command import Program
from irsd.radios.instrument import (
    SANE_DBM,
    Instrument,
    Measurement,
    Missing,
    NoReading,
    NothingFits,
    mean_power_db,
)
from irsd.radios.iq import Iq
from irsd.radios.scpi import Scpi
from irsd.radios.stream import SharedSources, stream_radio
from irsd.radios.wifi import Esp32, Nexmon
from irsd.throttle import warn_once

log = logging.getLogger(__name__)

# Further from the carrier than this share of it, a surface made for the carrier hardly acts.
NEAR_CARRIER = 0.1


class Level(NamedTuple):
    """One device's reading, with the config's `offset_db` applied."""

    power_dbm: float
    gains: Complexes | Floats | None  # [F], in amplitude, if the instrument gives any
    frequencies_hz: Floats | None  # [F]


class Receiver:
    """One device's instrument, which is opened when it is needed, and again after a failure.

    `number` counts the `[[radios]]` from 1. Receivers that have one `shared` share their sources.
    """

    def __init__(
        self,
        number: int,
        config: kinds.AnyRadio,
        tx_power_dbm: float,
        shared: SharedSources | None = None,
        carrier_hz: float | None = None,
    ) -> None:
        self.config = config
        self.name = name_of(number, config)
        self.missing: Missing | None = None  # how its device went missing, until it is back
        self.missed_reports = 0  # in the last reading, as in `Measurement`

        self._instrument = _make_instrument(config, {} if shared is None else shared)
        self._tx_power_dbm = tx_power_dbm
        self._carrier_hz = carrier_hz
        self._is_open = False

    def open(self) -> None:
        """Open the instrument, unless it is open."""
        if not self._is_open:
            self._instrument.open()
            self._is_open = True

    def close(self) -> None:
        """Close the instrument. The next reading opens it again."""
        self._is_open = False
        self._instrument.close()

    def read(self) -> Level:
        """Return a reading that began after this call, or raise NoReading with the radio's name.

        The gains g are scaled so that power_dbm = tx_power_dbm + 10 log10(mean |g|²).
        """
        power_dbm, gains, frequencies_hz, self.missed_reports = self._measure()
        implied_dbm = 0.0 if gains is None else mean_power_db(gains) + self._tx_power_dbm
        if power_dbm is None:
            power_dbm = implied_dbm
        power_dbm += self.config.offset_db

        self._warn_if_off_carrier(frequencies_hz)
        self._check_level(power_dbm, has_gains=gains is not None)
        if gains is not None:
            gains = gains * 10 ** ((power_dbm - implied_dbm) / 20)
        return Level(power_dbm, gains, frequencies_hz)

    def read_or_miss(self, states: Ints) -> Level | Missing:
        """Do as `read` under a pattern, but return the error if a base station lacks the device."""
        self._instrument.note_pattern(hash(tuple(states.tolist())))
        try:
            level = self.read()
        except Missing as error:
            if self.missing is None:
                self.missing = error
            return error
        self.missing = None
        return level

    def _measure(self) -> Measurement:
        try:
            self.open()
            return self._instrument.read()
        except NoReading as error:
            if not isinstance(error, NothingFits):
                self.close()
            problem = printable(f"{self.name}: {error.problem}")
            ways = map(printable, error.ways)
            if isinstance(error, Missing):
                raise Missing(problem, *ways) from error
            raise NoReading(problem, *ways) from error

    def _check_level(self, power_dbm: float, has_gains: bool) -> None:
        """Refuse a level in dBm that no receiver could take."""
        if self.config.level_unit != "dbm" or SANE_DBM[0] < power_dbm < SANE_DBM[1]:
            return
        cause = f"{self.name}: {power_dbm:+.1f} dBm is absurd. Check what is read, and offset_db"
        if self.config.kind == "scpi" and self.config.reply == "dbm":
            raise NoReading(f"{cause}. Is the instrument set to another unit, such as dBµV?")
        if has_gains:
            raise NoReading(cause)
        raise NoReading(f"{cause}. If the level is no dBm", 'unit = "snr"', 'unit = "dbfs"')

    def _warn_if_off_carrier(self, frequencies_hz: Floats | None) -> None:
        """Only warn, since a mixer may stand before the instrument."""
        carrier_hz = self._carrier_hz
        if frequencies_hz is None or not carrier_hz:
            return
        if np.abs(frequencies_hz / carrier_hz - 1).min() > NEAR_CARRIER:
            stated = f"{np.median(frequencies_hz) / 1e9:.3g} GHz"
            warn_once(
                log, f"warning: {self.name} measures at {stated}, but carrier_hz is {carrier_hz:g}"
            )


def name_of(number: int, config: kinds.AnyRadio) -> str:
    """Return what messages call a radio, as `radio 1 (iq, tcp://127.0.0.1:5555)`."""
    return printable(f"radio {number} ({config.kind}, {_location_of(config)})")


def _location_of(config: kinds.AnyRadio) -> str:
    match config:
        case kinds.StreamRadio():
            return config.source
        case kinds.ScpiRadio():
            return config.resource
        case kinds.IqRadio():
            return config.address
        case kinds.CommandRadio():
            return config.run[0]
        case kinds.Esp32Radio():
            return config.port
        case kinds.NexmonRadio():
            return config.listen


def _make_instrument(config: kinds.AnyRadio, shared: SharedSources) -> Instrument:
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
        case kinds.NexmonRadio():
            return Nexmon(config)


def receivers(config: Config | RadioSide) -> list[Receiver]:
    """Return the rack of a config: a receiver for each of its `[[radios]]`, none of them open."""
    shared: SharedSources = {}
    rack = []
    for index, radio in enumerate(config.radios):
        tx_power_dbm = config.devices[index].tx_power_dbm if index < len(config.devices) else None
        if tx_power_dbm is None:
            tx_power_dbm = config.cell.tx_power_dbm
        rack.append(Receiver(index + 1, radio, tx_power_dbm, shared, config.cell.carrier_hz))
    return rack


def read_all(rack: Sequence[Receiver], mode: str, states: Ints) -> Floats | Traced:
    """Read all K devices, for a sounding `mode`, under the pattern [N] that is on.

    The mode "power" gives powers in dBm [K], and the others give H [F, 1, K]. Any gains come
    along as a trace. A missing device's power is masked.
    """
    results = _read_each(rack, states)
    levels = [result for result in results if isinstance(result, Level)]
    missing = [result for result in results if isinstance(result, Missing)]
    if missing:
        if mode != "power":
            raise missing[0]
        masked_dbm: Floats = np.ma.masked_invalid(
            [result.power_dbm if isinstance(result, Level) else np.nan for result in results]
        )
        return masked_dbm

    powers_dbm = np.array([level.power_dbm for level in levels])
    subcarriers = [0 if level.gains is None else len(level.gains) for level in levels]
    have_same_subcarriers = min(subcarriers) == max(subcarriers) > 0
    if mode == "power":
        if not have_same_subcarriers:
            return powers_dbm
        return Traced(powers_dbm, _trace_of(levels, LIMITS["F"]))

    if not have_same_subcarriers:
        raise NoReading(f"the radios differ in their subcarriers: {subcarriers}")
    # The daemon fits a channel of F × K × N entries.
    most_subcarriers = max(min(LIMITS["F"], MAX_ENTRIES // (len(rack) * len(states))), 1)
    trace = _trace_of(levels, most_subcarriers)
    return Traced(trace.gains, trace)


def _read_each(rack: Sequence[Receiver], states: Ints) -> list[Level | Missing]:
    """Read those that only listen all at once, and the others one after another."""
    with ThreadPoolExecutor(len(rack)) as pool:
        begun = {
            receiver: pool.submit(receiver.read_or_miss, states)
            for receiver in rack[1:]  # this thread reads the first
            if receiver.config.is_passive
        }
        return [
            begun[receiver].result() if receiver in begun else receiver.read_or_miss(states)
            for receiver in rack
        ]


def _trace_of(levels: Sequence[Level], most_subcarriers: int) -> Trace:
    """Return the gains as [F, 1, K], with every nth subcarrier if there are too many.

    The trace has frequencies only if all devices agree on them.
    """
    gains = np.stack([np.asarray(level.gains) for level in levels], axis=1)
    step = math.ceil(len(gains) / most_subcarriers)
    gains = gains[::step, None] + 0j

    frequencies_hz = levels[0].frequencies_hz
    if frequencies_hz is None:
        return Trace(gains, None)
    agree = all(
        np.array_equal(np.asarray(level.frequencies_hz), frequencies_hz) for level in levels
    )
    return Trace(gains, frequencies_hz[::step] if agree else None)
