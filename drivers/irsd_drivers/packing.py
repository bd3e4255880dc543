"""Patterns as numbers, hex and bytes. Element 1 is always the highest."""

from decimal import Decimal

_DIGITS = b"0123456789abcdef"
_TO_DIGIT = bytes.maketrans(bytes(range(16)), _DIGITS)
_FROM_DIGIT = bytes.maketrans(_DIGITS, bytes(range(16)))


def to_digits(words: bytes) -> str:
    """Return one hex digit an element."""
    return words.translate(_TO_DIGIT).decode()


def from_digits(digits: str) -> bytes:
    return digits.lower().encode().translate(_FROM_DIGIT)


def byte_length(elements: int, bits: int) -> int:
    return -(-elements * bits // 8)


def to_hex(words: bytes, bits: int) -> str:
    """Return the pattern as one number, so any spare bits are leading zeros."""
    return f"{_to_number(words, bits):0{-(-len(words) * bits // 4)}x}"


def from_hex(text: str, elements: int, bits: int) -> bytes:
    if not text or text.lower().strip(_DIGITS.decode()):
        raise ValueError("it is not a hex word")
    return _from_number(int(text, 16), elements, bits)


def to_decimal(words: bytes, bits: int) -> str:
    return f"{Decimal(_to_number(words, bits)):f}"  # `str` refuses over 4,300 digits


def from_decimal(text: str, elements: int, bits: int) -> bytes:
    return _from_number(int(Decimal(text)), elements, bits)


def to_bytes(words: bytes, bits: int) -> bytes:
    """Return the pattern from the first byte's top bit on, so any spare bits trail."""
    spare = -len(words) * bits % 8
    return (_to_number(words, bits) << spare).to_bytes(byte_length(len(words), bits))


def from_bytes(packed: bytes, elements: int, bits: int) -> bytes:
    return _from_number(int.from_bytes(packed) >> (-elements * bits % 8), elements, bits)


def _to_number(words: bytes, bits: int) -> int:
    return int(words.translate(_TO_DIGIT), 2**bits)


def _from_number(number: int, elements: int, bits: int) -> bytes:
    if number.bit_length() > elements * bits:
        raise ValueError(f"it has more than {elements * bits} bits")
    binary = f"{number:0{elements * bits}b}"
    if bits == 1:
        return from_digits(binary)
    return bytes(int(binary[at : at + bits], 2) for at in range(0, len(binary), bits))
