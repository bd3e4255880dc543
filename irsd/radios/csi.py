"""Parses Wi-Fi channel state information (CSI): an ESP32's lines and Nexmon's packets. No I/O."""

import base64
import re
import struct
from typing import NamedTuple

import numpy as np

from irsd.errors import KeyAdvised
from irsd.model.values import Complexes, Floats, Ints


class Packet(NamedTuple):
    """The CSI of one Wi-Fi frame."""

    sender: str  # its MAC address, in lower case
    rssi_dbm: float | None
    gains: Complexes  # [F], from the lowest subcarrier up, and 0 where there is none
    core: int = 0  # Nexmon's receive chain
    bits: int | None = None  # of each value in an ESP32's 106 bytes: 8 or 12


class BadPacket(KeyAdvised, ValueError):
    """It is no packet of CSI, or one that cannot be read for sure. The text says why."""


# ESP32

# In all known layouts the RSSI follows the address. The values come last, as a list or in base64.
_ESP32_LINE = re.compile(
    r"""CSI_DATA,[^\[]*?
    (?P<sender>(?:[0-9a-f]{2}:){5}[0-9a-f]{2}),
    (?P<rssi>-?\d{1,3}),
    (?P<fields>[^\[]*?)
    (?: \[(?P<list>(?:\s*-?\d{1,5}\b[,\s]?)+)\s*\]"?(?:,[\d.]+)?
      | ,"?(?P<base64>[a-z0-9+/]{64,}+={0,2})"? )""",
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
# Counts of values in a line of the newer chips, which list their subcarriers in order.
_LENGTHS_IN_ORDER = (52, 104, 106, 114, 228, 234, 468, 490)
# Counts of values in a line that holds whole training fields, mostly the legacy one first.
_LENGTHS_IN_FIELDS = (128, 256, 376, 380, 384, 512, 612)
# A subcarrier under this share of the median magnitude is an empty guard.
NULL_SHARE = 0.15


def parse_esp32(line: str, bits: int | None = None) -> Packet:
    """Return the packet in an ESP32's `CSI_DATA` line, or raise BadPacket.

    A line of 106 bytes holds values of 8 or of 12 bits. Without `bits`, the values must show which.
    """
    start = max(line.rfind("CSI_DATA"), 0)  # a torn line may stand before it
    parts = _ESP32_LINE.fullmatch(line[start:].strip())
    if parts is None:
        raise BadPacket("it is torn" if "CSI_DATA" in line else "it has no CSI_DATA")

    last_fields = parts["fields"].split(",")[-4:]  # one of them states the count of values
    if parts["list"] is not None:
        values = _values_in_list(parts["list"], last_fields)
    else:
        values = _values_in_base64(parts["base64"], last_fields)
    if len(values) not in _LENGTHS_IN_ORDER + _LENGTHS_IN_FIELDS:
        raise BadPacket(f"no chip is known to send {len(values)} values")

    if len(values) != 106:
        bits = None
    elif bits is None:
        bits = _bits_per_value(values)
    if bits == 12:
        values = _twelve_bit_values(values)

    gains = values[1::2] + 1j * values[::2]  # the imaginary part comes first
    if len(values) not in _LENGTHS_IN_ORDER:
        gains = _first_training_field(gains)
    if not gains.any():
        raise BadPacket("its values are all 0")
    return Packet(parts["sender"].lower(), float(parts["rssi"]), gains, bits=bits)


def _values_in_list(text: str, last_fields: list[str]) -> Ints:
    values = np.array(text.replace(",", " ").split(), int)
    # Some firmware states the whole length, and prints only the first 128.
    if len(values) == 128 or str(len(values)) in last_fields:
        return values
    for length in _LENGTHS_IN_FIELDS:
        if length > len(values) and str(length) in last_fields:
            raise BadPacket(f"it is torn: it has {len(values)} of its {length} values")
    return values


def _values_in_base64(text: str, last_fields: list[str]) -> Ints:
    whole_groups = text[: len(text) // 4 * 4]
    values: Ints = np.frombuffer(base64.b64decode(whole_groups), np.int8).copy()
    if str(len(values)) not in last_fields:
        raise BadPacket(f"its base64 has {len(values)} values, which is not the length it states")
    return values


def _bits_per_value(raw_bytes: Ints) -> int:
    """Tell whether 106 bytes hold values of 8 bits or of 12.

    With 12 bits, every second byte has only four. With 8, the middle subcarrier is empty.
    """
    low_bytes = raw_bytes[:104:2].astype(int)
    high_bytes = raw_bytes[1:104:2]
    if high_bytes.min() < -8 or high_bytes.max() > 15:
        return 8
    if raw_bytes[52:54].any() and np.ptp(low_bytes) > 64:
        return 12
    raise BadPacket(
        "its 106 bytes could hold values of either size", "csi_bits = 8", "csi_bits = 12"
    )


def _twelve_bit_values(raw_bytes: Ints) -> Ints:
    """Return the 52 signed values that the first 104 bytes hold, each with its low byte first."""
    low_bytes, high_bytes = raw_bytes[:104].astype(int).reshape(-1, 2).T
    return _signed((low_bytes & 0xFF) | ((high_bytes & 0xF) << 8), 12)


def _signed(words: Ints, bits: int) -> Ints:
    """Read the lowest bits of each word as a number in two's complement."""
    sign_bit = 1 << (bits - 1)
    lowest_bits = words & (2 * sign_bit - 1)
    return (lowest_bits ^ sign_bit) - sign_bit


def _first_training_field(gains: Complexes) -> Complexes:
    """Return the legacy field [64] that most packets start with, or a lone HT40 field [128].

    Its subcarriers come out in order, with 0 for the guards and for DC.
    """
    magnitudes = np.abs(gains)

    def is_used(subcarriers: Floats) -> bool:
        return bool(np.median(subcarriers) > NULL_SHARE * np.median(magnitudes))

    # A legacy field has guards either in its middle or at its ends. HT40 uses these places.
    if len(gains) == 128 and is_used(magnitudes[28:37]):
        is_in_fft_order = is_used(magnitudes[2:6])
        if is_in_fft_order or is_used(magnitudes[59:63]):
            ht40 = np.fft.fftshift(gains) if is_in_fft_order else gains.copy()
            ht40[:6] = ht40[63:66] = ht40[123:] = 0
            return ht40

    legacy = gains[:64].copy()
    legacy[:2] = 0  # the first four bytes may be invalid
    # With a secondary channel they are in order. Without, the guards are in the middle.
    if magnitudes[28:37].mean() < magnitudes[[2, 3, 4, 61, 62, 63]].mean():
        legacy = np.fft.fftshift(legacy)
    legacy[:6] = legacy[32] = legacy[59:] = 0
    return legacy


# Nexmon


class _Subcarriers(NamedTuple):
    """Which subcarriers of a channel carry a gain, by their distance from the middle one."""

    innermost: int
    outermost: int
    pilots: tuple[int, ...]
    overwritten: int  # above the middle: the firmware writes its PHY status over this one


class _FloatFormat(NamedTuple):
    """How a chip packs a complex gain into 32 bits."""

    part_bits: int  # of the real part and of the imaginary part, each with its sign
    exponent_bits: int  # of the exponent that they share


# Magic, RSSI, frame control, sender, sequence, core and spatial stream, channel, chip version.
_NEXMON_HEADER = struct.Struct("<HbB6sHHHH")
_CHIP_BY_VERSION = {
    1: "4339",
    0x65: "43455c0",
    0xA6DC: "43455c0",
    3: "4358",
    0xDEAD: "4358",
    0x6A: "4366c0",
    0xE834: "4366c0",
}
_SUBCARRIERS_BY_COUNT = {
    64: _Subcarriers(1, 28, (7, 21), 28),
    128: _Subcarriers(2, 58, (11, 25, 53), 2),
    256: _Subcarriers(2, 122, (11, 39, 75, 103), 2),
}
# The other chips send two integers of 16 bits.
_FLOAT_FORMAT_BY_CHIP = {"4358": _FloatFormat(9, 5), "4366c0": _FloatFormat(12, 6)}


def parse_nexmon(data: bytes, chip: str | None) -> Packet:
    """Return the packet in one of Nexmon's UDP datagrams, or raise BadPacket.

    With no `chip`, the version in the header tells which it is.
    """
    count = (len(data) - _NEXMON_HEADER.size) // 4
    if not data.startswith(b"\x11\x11") or count not in _SUBCARRIERS_BY_COUNT:
        raise BadPacket("it does not start with 0x1111, and hold 64, 128 or 256 subcarriers")
    _, rssi, _, sender, _, core_and_stream, _, version = _NEXMON_HEADER.unpack_from(data)

    chip = chip or _CHIP_BY_VERSION.get(version)
    if chip is None:
        ways = [f'chip = "{name}"' for name in sorted(set(_CHIP_BY_VERSION.values()))]
        raise BadPacket(f"the chip of version {version:#x} is unknown", *ways)

    # Firmwares differ in this field's byte order.
    core_and_stream = max(core_and_stream & 0xFF, core_and_stream >> 8)
    core = core_and_stream & 7
    spatial_stream = (core_and_stream >> 3) & 7
    if spatial_stream != 0:
        raise BadPacket("it is of a further spatial stream")

    gains = _nexmon_gains(np.frombuffer(data, "<u4", count, _NEXMON_HEADER.size), chip)
    if not gains.any():
        raise BadPacket("its values are all 0")
    has_rssi = data[:4] != b"\x11" * 4  # or the magic number takes its place too
    return Packet(sender.hex(":"), rssi if has_rssi else None, gains, core)


def _nexmon_gains(words: Ints, chip: str) -> Complexes:
    """Return the gains [F] in order, from a word of 32 bits for each subcarrier in FFT order."""
    if chip in _FLOAT_FORMAT_BY_CHIP:
        gains = _unpack_floats(words, _FLOAT_FORMAT_BY_CHIP[chip])
    else:
        real, imaginary = words.view("<i2").reshape(-1, 2).T
        gains = real + 1j * imaginary
    gains = np.fft.fftshift(gains)

    used = _SUBCARRIERS_BY_COUNT[len(words)]
    middle = len(words) // 2
    distances = np.abs(np.arange(len(words)) - middle)
    gains[(distances < used.innermost) | (distances > used.outermost)] = 0
    gains[np.isin(distances, used.pilots)] = 0
    gains[middle + used.overwritten] = 0
    return gains


def _unpack_floats(words: Ints, layout: _FloatFormat) -> Complexes:
    """Return (real + j imaginary) 2^exponent. A word has them in that order, from its top bit."""
    words = words.astype(np.int64)
    imaginary_at = layout.exponent_bits
    real_at = imaginary_at + layout.part_bits
    real = _sign_and_magnitude(words >> real_at, layout.part_bits)
    imaginary = _sign_and_magnitude(words >> imaginary_at, layout.part_bits)
    exponent = _signed(words, layout.exponent_bits)
    return np.asarray((real + 1j * imaginary) * 2.0**exponent)


def _sign_and_magnitude(words: Ints, bits: int) -> Ints:
    """Read the lowest bits of each word as a sign bit, followed by a magnitude."""
    sign_bit = 1 << (bits - 1)
    magnitudes = words & (sign_bit - 1)
    return np.where(words & sign_bit, -magnitudes, magnitudes)
