"""What every driver does, against emulated firmware and against the real C, on a pty."""

import contextlib
import random

import pytest

from irsd_drivers import BoardError, Geometry, Line, NoAnswer, PortError
from irsd_drivers.irsp import IrspBoard
from irsd_drivers.open_source_ris import GEOMETRY, OpenSourceRis
from irsd_drivers.text import TextBoard
from irsd_drivers.text_codec import Dialect, Step
from sim_hardware.boards.board import EmulatedBoard
from sim_hardware.boards.firmware import IrspFirmware, OpenSourceRisFirmware, TextFirmware
from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support import c_firmware
from tests.support.machine import wait_until

BAUD = 921_600
HEX = Dialect("SET {hex}\n", "OK", read_command="GET\n")
DIGITS = Dialect("P={digits};\r\n", "done", ",", "P?\r\n", "is {digits}", "BOOT")
TILE = Dialect("01{bin}", "a", " ", "?\n")
JSON = Dialect('{"bits":"{bin}"}\n', ack_prefix='{"type":"ack"', read_command="?\n")
UPLOAD = [
    Step("B {length} {crc32}\n", "READY"),
    Step("{bytes}", "OK"),
    Step("A\n", ack_prefix="OK A"),
]
BOARDS = {
    "text, bits with no line ends": (TextBoard, Geometry(4, 8, 2), TILE),
    "text, JSON": (TextBoard, Geometry(4, 8, 1), JSON),
    "text, three steps": (TextBoard, Geometry(8, 16, 1), Dialect(steps=UPLOAD, read_command="?\n")),
    "open-source-ris": (OpenSourceRis, GEOMETRY, None),
    "irsp, 1 bit": (IrspBoard, Geometry(16, 16, 1), None),
    "irsp, 3 bits, odd": (IrspBoard, Geometry(3, 7, 3), None),
    "irsp, largest": (IrspBoard, Geometry(128, 128, 4), None),
    "irsp in C, 3 bits, odd": (IrspBoard, Geometry(3, 7, 3), None),
    "irsp in C, largest": (IrspBoard, Geometry(128, 128, 4), None),
    "text, hex": (TextBoard, Geometry(3, 7, 2), HEX),
    "text, digits": (TextBoard, Geometry(4, 4, 4), DIGITS),
    "text, over TCP": (TextBoard, Geometry(4, 4, 1), HEX),
}


class Bench:
    def __init__(self, driver, emulated):
        self.driver, self.emulated, self._random = driver, emulated, random.Random(0)

    def pattern(self):
        geometry = self.driver.geometry
        return bytes(self._random.choices(range(2**geometry.bits), k=geometry.elements))

    def insist(self, action):
        def attempt():
            with contextlib.suppress(BoardError):
                return (action(),)

        return wait_until(attempt)[0]

    @contextlib.contextmanager
    def impatient(self):
        self.driver.line.timeout_s = 0.05
        yield
        self.driver.line.timeout_s = 2


@pytest.fixture(params=BOARDS)
def bench(request, tmp_path):
    kind, geometry, dialect = BOARDS[request.param]
    if "in C" in request.param:
        firmware = c_firmware.CFirmware(c_firmware.build(tmp_path), geometry)
    elif dialect:
        firmware = TextFirmware(geometry, dialect)
    else:
        firmware = (IrspFirmware if kind is IrspBoard else OpenSourceRisFirmware)(geometry)
    port = str(tmp_path / "board.tty")
    if "TCP" in request.param:
        port = "socket://" + free_addresses(1, own_loopback())[0]
    driver = kind(Line(port, BAUD, timeout_s=2), geometry, dialect)
    with EmulatedBoard(firmware, port, BAUD) as emulated, contextlib.closing(driver.line):
        driver.line.open()
        assert driver.hello()
        yield Bench(driver, emulated)


def test_a_write_is_latched_when_it_returns_and_reads_back(bench):
    geometry = bench.driver.geometry
    extremes = [bytes([word]) * geometry.elements for word in (2**geometry.bits - 1, 0)]
    for words in (*extremes, bench.pattern()):
        bench.driver.write(words)
        assert bench.emulated.words == words
        assert bench.driver.read() == words
    assert bench.driver.holds(words)
    assert not bench.driver.holds(bench.pattern())


def test_a_new_connection_leaves_the_pattern(bench):
    bench.driver.write(words := bench.pattern())
    bench.driver.line.close()
    bench.driver.line.open()
    bench.driver.hello()
    assert bench.driver.read() == words


def test_silence_is_an_error_and_then_passes(bench):
    bench.emulated.silent = True
    with bench.impatient(), pytest.raises(NoAnswer, match="silent"):
        bench.driver.write(bench.pattern())
    bench.emulated.silent = False
    bench.driver.write(words := bench.pattern())
    assert bench.emulated.words == words


def test_blocked_writes_do_not_block_the_caller(bench):
    bench.emulated.block_writes(True)
    bench.emulated.silent = True
    with bench.impatient(), pytest.raises(NoAnswer):
        bench.driver.write(bench.pattern())


def test_a_pulled_cable_is_a_port_error(bench):
    bench.emulated.unplug()
    with pytest.raises(PortError):
        bench.driver.write(bench.pattern())


def test_a_late_acknowledgement_is_not_taken_for_the_next(bench):
    bench.emulated.delay_ack(1.0)
    with bench.impatient(), contextlib.suppress(NoAnswer):
        bench.driver.write(bench.pattern())
    for _ in range(3):
        bench.driver.write(words := bench.pattern())
        assert bench.emulated.words == words


def test_a_reset_shows(bench):
    bench.driver.write(words := bench.pattern())
    bench.emulated.reset()
    with bench.impatient():
        assert not bench.insist(lambda: bench.driver.holds(words))


def test_it_gets_back_in_step_after_any_noise(bench):
    for noise in ("lose", "change", "add"):
        for toward_board in (True, False):
            bench.emulated.garble(noise, toward_board=toward_board)
            with bench.impatient(), contextlib.suppress(BoardError):
                bench.driver.write(bench.pattern())
            words = bench.pattern()
            bench.insist(lambda words=words: bench.driver.write(words))
            assert bench.emulated.words == words
