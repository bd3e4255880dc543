"""Patterns as hex, as decimal numbers and as packed bytes, and back.

`words` is one byte for each element, holding a state of `bits` bits. The first element always
gets the highest bits. So the words 3, 0, 1, 2 of 2 bits are 0b11000110: hex c6, or decimal 198.
"""

import math
from decimal import Decimal

_DIGITS = b"0123456789abcdef"
_TO_DIGIT = bytes.maketrans(bytes(range(16)), _DIGITS)
_FROM_DIGIT = bytes.maketrans(_DIGITS, bytes(range(16)))


def to_digits(words: bytes) -> str:
    """Return one hex digit an element."""
    return words.translate(_TO_DIGIT).decode()


def from_digits(digits: str) -> bytes:
    """Return the words of a text with one hex digit an element."""
    return digits.lower().encode().translate(_FROM_DIGIT)


def byte_length(elements: int, bits: int) -> int:
    """Return the length of a pattern as packed bytes."""
    return math.ceil(elements * bits / 8)


def to_hex(words: bytes, bits: int) -> str:
    """Return the pattern as one number, so any spare bits are leading zeros."""
    digits = math.ceil(len(words) * bits / 4)
    return f"{_to_number(words, bits):0{digits}x}"


def from_hex(text: str, elements: int, bits: int) -> bytes:
    """Return the words of one hex number, or raise a ValueError."""
    if not text or text.lower().strip(_DIGITS.decode()):
        raise ValueError("it is not a hex word")
    return _from_number(int(text, 16), elements, bits)


def to_decimal(words: bytes, bits: int) -> str:
    """Return the pattern as one decimal number."""
    return f"{Decimal(_to_number(words, bits)):f}"  # `str` refuses over 4,300 digits


def from_decimal(text: str, elements: int, bits: int) -> bytes:
    """Return the words of one decimal number, or raise a ValueError if it is too large."""
    return _from_number(int(Decimal(text)), elements, bits)


def to_bytes(words: bytes, bits: int) -> bytes:
    """Return the pattern from the first byte's top bit on, so any spare bits trail."""
    spare_bits = -len(words) * bits % 8
    return (_to_number(words, bits) << spare_bits).to_bytes(byte_length(len(words), bits))


def from_bytes(packed: bytes, elements: int, bits: int) -> bytes:
    """Return the words of packed bytes, whose spare bits trail."""
    spare_bits = -elements * bits % 8
    return _from_number(int.from_bytes(packed) >> spare_bits, elements, bits)


def _to_number(words: bytes, bits: int) -> int:
    # The words are the number's digits, in base 2**bits.
    return int(words.translate(_TO_DIGIT), 2**bits)


def _from_number(number: int, elements: int, bits: int) -> bytes:
    if number.bit_length() > elements * bits:
        raise ValueError(f"it has more than {elements * bits} bits")
    binary = f"{number:0{elements * bits}b}"
    if bits == 1:
        return from_digits(binary)
    return bytes(int(binary[at : at + bits], 2) for at in range(0, len(binary), bits))
