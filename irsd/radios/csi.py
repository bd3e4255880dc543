"""Wi-Fi CSI from an ESP32's lines and from Nexmon's packets, with no I/O."""

import base64
import re
import struct
from typing import NamedTuple

import numpy as np

from irsd.errors import KeyAdvised
from irsd.model.values import Complexes, Floats, Ints

# In all known layouts the RSSI follows the address, and the numbers come last.
_ESP32 = re.compile(
    r"""CSI_DATA,[^\[]*?((?:[0-9a-f]{2}:){5}[0-9a-f]{2}),(-?\d{1,3}),([^\[]*?)
    (?: \[((?:\s*-?\d{1,5}\b[,\s]?)+)\s*\]"?(?:,[\d.]+)? | ,"?([a-z0-9+/]{64,}+={0,2})"? )""",
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
_IN_ORDER = (52, 104, 106, 114, 228, 234, 468, 490)  # as newer chips list them
_LEGACY_FIRST = (128, 256, 376, 380, 384, 512, 612)
NULL_SHARE = 0.15  # of the median size, under which guard subcarriers are empty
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
# By the count of subcarriers: the innermost and outermost that are used, the pilots, and the one
# that the firmware writes its PHY status over.
_USED = {
    64: (1, 28, (7, 21), 28),
    128: (2, 58, (11, 25, 53), 2),
    256: (2, 122, (11, 39, 75, 103), 2),
}
# The bits of each part's sign and size, and of their common exponent.
_FLOATS = {"4358": (9, 5), "4366c0": (12, 6)}


class Packet(NamedTuple):
    """`gains` [F] run from the lowest subcarrier up, and are 0 where there is none."""

    sender: str
    rssi_dbm: float | None
    gains: Complexes
    core: int = 0
    bits: int | None = None  # of the values in an ESP32's 106 bytes, which may be 8 or 12


class Misfit(KeyAdvised, ValueError):
    """It is no packet of CSI, or one that cannot be read for sure. The text says why."""


def parse_esp32(line: str, bits: int | None = None) -> Packet:
    found = _ESP32.fullmatch(line[max(line.rfind("CSI_DATA"), 0) :].strip())
    if found is None:
        raise Misfit("it is torn" if "CSI_DATA" in line else "it has no CSI_DATA")
    if found[4] is not None:
        values = np.array(found[4].replace(",", " ").split(), int)
        # Some firmware states the whole length, and prints only the first 128.
        stated = found[3].split(",")[-4:]
        longer = [size for size in _LEGACY_FIRST if size > len(values) and str(size) in stated]
        if longer and len(values) != _LEGACY_FIRST[0] and str(len(values)) not in stated:
            raise Misfit(f"it is torn: it has {len(values)} of its {longer[0]} values")
    else:
        values = np.frombuffer(base64.b64decode(found[5][: len(found[5]) // 4 * 4]), np.int8) + 0
        if str(len(values)) not in found[3].split(",")[-4:]:
            raise Misfit(f"its base64 has {len(values)} values, which is not the length it states")
    if len(values) not in _IN_ORDER + _LEGACY_FIRST:
        raise Misfit(f"no chip is known to send {len(values)} values")
    bits = (bits or _bits_of(values)) if len(values) == 106 else None
    if bits == 12:
        low, high = values[:104].astype(int).reshape(-1, 2).T
        values = ((low & 0xFF | (high & 0xF) << 8) ^ 0x800) - 0x800
    gains = values[1::2] + 1j * values[::2]
    if not (gains := gains if len(values) in _IN_ORDER else _first_field(gains)).any():
        raise Misfit("its values are all 0")
    return Packet(found[1].lower(), float(found[2]), gains, bits=bits)


def _bits_of(values: Ints) -> int:
    """With 12 bits, every second byte has only four. With 8, the middle subcarrier is empty."""
    low, high = values[:104:2].astype(int), values[1:104:2]
    if high.min() < -8 or high.max() > 15:
        return 8
    if values[52:54].any() and np.ptp(low) > 64:
        return 12
    raise Misfit("its 106 bytes could hold values of either size", "csi_bits = 8", "csi_bits = 12")


def _first_field(gains: Complexes) -> Complexes:
    """Return the legacy training field, which most packets start with, or the one of HT40."""
    sizes = np.abs(gains)

    def is_used(part: Floats) -> bool:
        return bool(np.median(part) > NULL_SHARE * np.median(sizes))

    if (
        len(gains) == 128
        and is_used(sizes[28:37])
        and (is_used(sizes[59:63]) or is_used(sizes[2:6]))
    ):
        gains = np.fft.fftshift(gains) if is_used(sizes[2:6]) else gains.copy()
        gains[:6] = gains[63:66] = gains[123:] = 0
        return gains
    gains = gains[:64].copy()
    gains[:2] = 0  # the first four bytes may be invalid
    # With a secondary channel they are in order; without, in an FFT's.
    if sizes[28:37].mean() < sizes[[2, 3, 4, 61, 62, 63]].mean():
        gains = np.fft.fftshift(gains)
    gains[:6] = gains[32] = gains[59:] = 0
    return gains


def parse_nexmon(data: bytes, chip: str | None) -> Packet:
    count = (len(data) - _NEXMON.size) // 4
    if not data.startswith(b"\x11\x11") or count not in _USED:
        raise Misfit("it does not start with 0x1111, and hold 64, 128 or 256 subcarriers")
    _, rssi, _, sender, _, place, _, version = _NEXMON.unpack_from(data)
    if (chip := chip or _CHIPS.get(version)) is None:
        ways = (f'chip = "{own}"' for own in sorted(set(_CHIPS.values())))
        raise Misfit(f"the chip of version {version:#x} is unknown", *ways)
    place = max(place & 0xFF, place >> 8)  # firmwares differ in its byte order
    if place >> 3 & 7:
        raise Misfit("it is of a further spatial stream")
    words = np.frombuffer(data, "<u4", count, _NEXMON.size)
    parts = words.view("<i2").reshape(-1, 2).T
    gains = _unpacked(words, *_FLOATS[chip]) if chip in _FLOATS else parts[0] + 1j * parts[1]
    gains, (inner, outer, pilots, status) = np.fft.fftshift(gains), _USED[count]
    offsets = np.abs(np.arange(count) - count // 2)
    gains[(offsets < inner) | (offsets > outer) | np.isin(offsets, pilots)] = 0
    gains[count // 2 + status] = 0
    if not gains.any():
        raise Misfit("its values are all 0")
    return Packet(sender.hex(":"), None if data[:4] == b"\x11" * 4 else rssi, gains, place & 7)


def _unpacked(words: Ints, part_bits: int, exponent_bits: int) -> Complexes:
    """From the top bit down: the real part, the imaginary part, and a signed exponent of 2."""
    words, sign, half = words.astype(np.int64), 1 << part_bits - 1, 1 << exponent_bits - 1
    real, imaginary = (
        np.where(part & sign, -1, 1) * (part & sign - 1)
        for part in (words >> exponent_bits + part_bits, words >> exponent_bits)
    )
    return np.asarray((real + 1j * imaginary) * 2.0 ** ((words & 2 * half - 1 ^ half) - half))
