"""The C firmware, compiled for this machine, as one more emulated board's firmware."""

import ctypes
import re

from irsd_drivers import packing
from sim_hardware.boards.firmware import Firmware
from tests.support.machine import ROOT, program, run

FIRMWARE = ROOT / "drivers/firmware"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror"]


def build(folder):
    library, harness = folder / "board.so", ROOT / "tests/drivers/host_board.c"
    flags = [*STRICT, "-shared", "-fPIC", "-Wl,-Bsymbolic", f"-I{FIRMWARE}"]
    run(program("gcc"), *flags, FIRMWARE / "irsp.c", harness, "-o", library)
    return ctypes.CDLL(str(library))


class CFirmware(Firmware):
    def __init__(self, library, geometry):
        self._library = library
        super().__init__(geometry)

    def boot(self):
        self._library.boot(self.geometry.rows, self.geometry.cols, self.geometry.bits)
        return super().boot()

    def feed(self, data):
        before = self._number("latches")
        self._library.feed(data, len(data))
        if self._number("latches") != before:
            elements, bits = self.geometry.elements, self.geometry.bits
            packed = self._bytes("surface", packing.byte_length(elements, bits))
            self._latch(packing.from_bytes(packed, elements, bits))
        return self._bytes("sent", self._number("sent_size"))

    def _number(self, name):
        return ctypes.c_int.in_dll(self._library, name).value

    def _bytes(self, name, size):
        return bytes((ctypes.c_uint8 * size).in_dll(self._library, name))


def documented_vectors():
    """Return (from the host, from the board) for each row of the specification's table."""
    rows = re.findall(
        r"\| `(00 [0-9a-f ]+)` \| (?:`([0-9a-f ]+)`|none) \|",
        (ROOT / "docs/reference/irsp.md").read_text("utf-8"),
    )
    assert len(rows) >= 6
    return [(bytes.fromhex(sent), bytes.fromhex(reply)) for sent, reply in rows]
