import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsd_drivers import Geometry
from irsd_drivers.irsp_codec import Frame, pattern_frames
from sim_hardware.boards.firmware import IrspFirmware
from tests.support.c_firmware import FIRMWARE, STRICT, CFirmware, build, documented_vectors
from tests.support.machine import ROOT, lacks, program, run

ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
AVR = ["-mmcu=atmega328p", "-Os", f"-I{FIRMWARE}"]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return build(tmp_path_factory.mktemp("firmware"))


def test_both_boards_give_the_specifications_vectors(library):
    for firmware in (IrspFirmware(Geometry(2, 3, 2)), CFirmware(library, Geometry(2, 3, 2))):
        for sent, reply in documented_vectors():
            assert firmware.feed(sent) == reply
        assert list(firmware.words) == [0, 1, 2, 3, 0, 1]


ANY_FRAME = st.builds(
    lambda kind, payload: Frame(kind, 7, payload).encode(),
    st.sampled_from([0, 1, 2, 3, 4, 5, 6, 0x81]),
    st.binary(max_size=4) | st.binary(max_size=247),
)
PUSH = st.binary(min_size=300, max_size=300).map(
    lambda packed: b"".join(Frame(k, 8, body).encode() for k, body in pattern_frames(packed, 240))
)


@given(st.lists(ANY_FRAME | PUSH | st.binary(max_size=600), max_size=6))
def test_c_and_python_answer_any_bytes_alike(library, chunks):
    ours, theirs = IrspFirmware(Geometry(30, 40, 2)), CFirmware(library, Geometry(30, 40, 2))
    for chunk in chunks:
        assert theirs.feed(chunk) == ours.feed(chunk)
        assert theirs.words == ours.words


def test_the_vectors_hold_with_the_16_bit_ints_of_an_avr(tmp_path):
    sent, replies = map(b"".join, zip(*documented_vectors(), strict=True))
    sources = [FIRMWARE / "irsp.c", ROOT / "tests/drivers/avr_vectors.c"]
    given_input = "-DINPUT=" + ",".join(map(str, sent))
    run(program("avr-gcc"), *AVR, "-std=gnu99", given_input, *sources, "-o", tmp_path / "a.elf")
    done = run(program("simavr"), "-m", "atmega328p", "-f", "16000000", tmp_path / "a.elf")
    assert replies.hex() in re.sub(r"\x1b\[\d+m|\n", "", done.stdout + done.stderr)


@pytest.mark.parametrize("size", ["ROWS = 16, COLS = 16", "ROWS = 64, COLS = 64"])
def test_the_sketch_fits_an_atmega328p(tmp_path, size):
    core = ARDUINO / "cores/arduino"
    if not core.is_dir():
        lacks("arduino-core-avr")
    sketch = (FIRMWARE / "firmware.ino").read_text("utf-8").replace("ROWS = 16, COLS = 16", size)
    (tmp_path / "sketch.cpp").write_text("#include <Arduino.h>\n" + sketch)
    run(program("avr-gcc"), *AVR, *STRICT, "-c", FIRMWARE / "irsp.c", cwd=tmp_path)
    flags = [f"-I{core}", f"-I{ARDUINO}/variants/standard", "-DF_CPU=16000000L", "-w"]
    flags += ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    parts = ["wiring.c", "wiring_digital.c", "wiring_shift.c", "hooks.c", "main.cpp", "abi.cpp"]
    parts += ["HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp"]
    sources = ["sketch.cpp", "irsp.o", *(core / part for part in parts)]
    run("avr-gcc", *AVR, *flags, "-fpermissive", "-std=gnu++11", *sources, cwd=tmp_path)
    text, data, bss = map(int, run("avr-size", tmp_path / "a.out").stdout.split()[6:9])
    print(f"{size}: {text + data} bytes of flash, {data + bss} of RAM")
    assert text + data < 30_000
    assert data + bss < 2048 - 256  # the rest is the stack's
    assert "malloc" not in run("avr-nm", tmp_path / "a.out").stdout
