"""A radio never mixes two devices, and never takes for a level what is none."""

import itertools
import json
import sys
import threading
import tomllib
from contextlib import closing, contextmanager

import numpy as np
import pytest

from irsd.config.radios import CommandRadio, StreamRadio
from irsd.radios import csi
from irsd.radios.instrument import NoReading
from irsd.radios.picker import Picker
from irsd.radios.rack import Receiver
from irsd.radios.roster import TurnDetector
from sim_hardware.instruments import shells
from tests.support.machine import ROOT

OAI = r"UE RNTI .*average RSRP (-?\d+) \(\d+ meas\)"
STATIONS = "".join(
    f"Station 02:00:00:00:00:0{n} (on wlan0)\n\trx packets:\t{{{n}}}\n\tsignal:\t{dbm} dBm\n"
    for n, dbm in ((0, -51), (1, -68))
)


@contextmanager
def reading_a_file(path, texts, **keys):
    """The file is written again and again, with each text in turn."""
    over = threading.Event()

    def write():
        for text in itertools.cycle(texts):
            path.write_text(text)
            if over.wait(0.03):
                return

    path.write_text("")
    (writer := threading.Thread(target=write)).start()
    config = StreamRadio(kind="stream", source=f"file:{path}", timeout_s=0.6, **keys)
    try:
        with closing(Receiver(1, config, 0.0)) as radio:
            yield radio
    finally:
        over.set()
        writer.join()


@pytest.mark.parametrize(
    "left", ["out-of-sync average RSRP -60 (9 meas)", "average RSRP 0 (0 meas)"]
)
def test_a_ue_that_has_left_is_passed_over(tmp_path, left):
    texts = [f"UE RNTI c001 {left}\nUE RNTI 1b2c average RSRP -81 ({n} meas)\n" for n in (9, 8)]
    with reading_a_file(tmp_path / "log", texts, match=OAI) as radio:
        assert radio.read().power_dbm == -81


def test_a_saturated_level_is_called_so(tmp_path):
    texts = [json.dumps({"t": n, "snr_db": 99.9}) for n in range(2)]
    with (
        reading_a_file(tmp_path / "log", texts, field="snr_db") as radio,
        pytest.raises(NoReading, match="saturated"),
    ):
        radio.read()


def rivals(key, values):
    picker, turns = (
        Picker(StreamRadio(kind="stream", source="file:x", field="level")),
        TurnDetector(),
    )
    reports = [{"rnti": 1, key: value, "level": -60} for value in values]
    return [label for report in reports for label in turns.rivals(*picker.entries([report]))]


@pytest.mark.parametrize("key", ["pci", "ueIndex", "station", "src_addr", "id"])
def test_devices_that_take_turns_are_noticed_however_far_apart(key):
    assert len(rivals(key, [3] * 50 + [4] * 50 + [3])) == 2
    assert not rivals(key, range(50))


@pytest.mark.parametrize("key", ["ssb_index", "mcs", "device_temp", "valid", "ue_bytes", "value"])
def test_other_keys_may_go_to_and_fro(key):
    assert not rivals(key, [3, 4, 3, 4])


def test_each_station_has_its_own_level_and_counter(tmp_path):
    (script := tmp_path / "iw").write_text(
        f"import time; print({STATIONS!r}.format(7, time.time_ns()))"
    )
    keys = {"kind": "command", "run": [sys.executable, str(script)]}
    with pytest.raises(NoReading, match="02:00:00:00:00:00, 02:00:00:00:00:01"):
        Receiver(1, CommandRadio(match=r"signal:\s*(\S+)", **keys), 0.0).read()
    second = CommandRadio(match=r"(?s):01 \(on.*?signal:\s*(\S+)", **keys)
    assert Receiver(1, second, 0.0).read().power_dbm == -68


def test_the_manuals_stations_are_read_from_what_iw_prints(tmp_path):
    page = (ROOT / "docs/reference/instruments.md").read_text("utf-8")
    example = page.partition("## A command")[2].split("```")[1].removeprefix("toml")
    said = "Station 02:00:00:00:00:01\n\trx packets:\t{}\n\tsignal:  \t-52 [-54, -55] dBm\n"
    said += "\tsignal avg:\t-60 [-62, -63] dBm\n"
    (script := tmp_path / "iw").write_text(f"import time; print({said!r}.format(time.time_ns()))")
    for keys in tomllib.loads(example)["radios"]:
        radio = CommandRadio(**keys | {"run": [sys.executable, str(script)]})
        assert Receiver(1, radio, 0.0).read().power_dbm == -52


def entry(name, port):
    [keys] = tomllib.loads((ROOT / f"configs/radios/{name}.toml").read_text())["radios"]
    return keys | {"source": str(port)}


def test_a_tinysa_is_set_to_dbm_and_a_trace_in_watts_is_refused(tmp_path):
    config = StreamRadio(**entry("tinysa", port := tmp_path / "tty"))
    levels = iter([-80.0] * 5 + [1e-11] * 5)
    shell = shells.scanner(lambda _: next(levels), lambda: np.ones(1), unit_db=47)
    with shells.serving(str(port), shell), closing(Receiver(1, config, 0.0)) as radio:
        assert radio.read().power_dbm == pytest.approx(-80)
        with pytest.raises(NoReading, match="watts"):
            radio.read()


@pytest.fixture
def nanovna(tmp_path):
    """The keys of a NanoVNA that is there."""
    port = tmp_path / "tty"
    with shells.serving(str(port), shells.scanner(lambda _: 0, lambda: np.full(1, 1e-3j))):
        yield entry("nanovna", port)


def test_a_stated_frequency_is_compared_with_the_carrier(nanovna, caplog):
    with closing(Receiver(1, StreamRadio(**nanovna), 0.0, carrier_hz=5.5e9)) as radio:
        assert radio.read().power_dbm == pytest.approx(-60)
    assert "measures at 2.44 GHz" in caplog.text


def test_a_stated_frequency_is_compared_with_what_was_asked(nanovna):
    too_high = nanovna | {"ask": "scan 5495000000 5505000000 11 5\r"}
    with (
        closing(Receiver(1, StreamRadio(**too_high), 0.0)) as radio,
        pytest.raises(NoReading, match=r"1\.2 GHz"),
    ):
        radio.read()


def test_an_esp32s_line_that_has_lost_its_middle_is_torn():
    line = "CSI_DATA,1,aa:bb:cc:dd:ee:ff,-50,11,128,0,[" + ",".join(["5"] * 114) + "]"
    with pytest.raises(csi.BadPacket, match="114 of its 128"):
        csi.parse_esp32(line)
