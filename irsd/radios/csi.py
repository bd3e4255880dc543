"""Wi-Fi CSI from an ESP32's lines and from Nexmon's packets, with no I/O."""

import re
import struct
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from irsd.errors import lacking
from irsd.model.values import Complexes

# In all known layouts the RSSI follows the address, and the numbers come last.
_ESP32 = re.compile(
    r'CSI_DATA,[^\[]*?((?:[0-9a-f]{2}:){5}[0-9a-f]{2}),(-?\d{1,3}),[^\[]*\[((?:\s*-?\d{1,5}\b[,\s]?)+)\s*\]"?',
    re.IGNORECASE | re.ASCII,
)
_NEXMON = struct.Struct("<HbB6sHHHH")
_CHIPS = {
    1: "4339",
    0x65: "43455c0",
    0xA6DC: "43455c0",
    3: "4358",
    0xDEAD: "4358",
    0x6A: "4366c0",
    0xE834: "4366c0",
}
# By the count of subcarriers: the innermost and outermost that are used, and the pilots.
_USED = {64: (1, 28, (7, 21)), 128: (2, 58, (11, 25, 53)), 256: (2, 122, (11, 39, 75, 103))}


class Packet(NamedTuple):
    """`gains` [F] run from the lowest subcarrier up, and are 0 where there is none."""

    sender: str
    rssi_dbm: float | None
    gains: Complexes
    core: int = 0


def parse_esp32(line: str) -> Packet | None:
    """Return None for any other line, and for a torn one."""
    found = _ESP32.fullmatch(line[max(line.rfind("CSI_DATA"), 0) :].strip())
    if found is None:
        return None
    values = np.array(found[3].replace(",", " ").split(), float)
    if len(values) not in (106, 114, 128, 234, 256, 376, 380, 384, 490, 512, 612):
        return None
    gains = values[1::2] + 1j * values[::2]
    if len(values) not in (106, 114, 234, 490):  # which newer chips list in order
        gains = gains[:64].copy()  # the legacy training field, which every packet has
        gains[:2] = 0  # the first four bytes may be invalid
        # With a secondary channel they are in order; without, in an FFT's.
        if np.abs(gains[28:37]).mean() < np.abs(gains[[2, 3, 4, 61, 62, 63]]).mean():
            gains = np.fft.fftshift(gains)
        gains[:6] = gains[32] = gains[59:] = 0
    return Packet(found[1].lower(), float(found[2]), gains) if gains.any() else None


def parse_nexmon(data: bytes, chip: str | None) -> Packet | None:
    """Return None for any other packet. Raises a ValueError for a chip that is not known."""
    count = (len(data) - _NEXMON.size) // 4
    if not data.startswith(b"\x11\x11") or count not in _USED:
        return None
    _, rssi, _, sender, _, place, _, version = _NEXMON.unpack_from(data)
    chip = chip or _CHIPS.get(version)
    if chip is None:
        raise ValueError(f"the chip of version {version:#x} is unknown: give chip")
    place = max(place & 0xFF, place >> 8)  # firmwares differ in its byte order
    if place >> 3 & 7:
        return None  # a further spatial stream
    reader = _reader(chip, count)
    reader.pmsg(b"\x11\x11\x11\x11" + data[4:])
    gains, (inner, outer, pilots) = np.fft.fftshift(reader.csi[0]), _USED[count]
    offsets = np.abs(np.arange(count) - count // 2)
    gains[(offsets < inner) | (offsets > outer) | np.isin(offsets, pilots)] = 0
    has_rssi = not data.startswith(b"\x11" * 4)
    return (
        Packet(sender.hex(":"), rssi if has_rssi else None, gains, place & 7)
        if gains.any()
        else None
    )


def require_csiread() -> Any:
    try:
        import csiread
    except ImportError as error:
        raise lacking("csiread", "radios") from error
    return csiread


@cache
def _reader(chip: str, subcarriers: int) -> Any:
    return require_csiread().Nexmon(None, chip=chip, bw=subcarriers * 20 // 64, if_report=False)
