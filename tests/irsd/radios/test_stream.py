"""The stream radio, by the lines that its sources send, and in a round through each."""

import contextlib
import itertools
import json
import os
import re
import socket
import threading
import time
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from irsd.config import load_config
from irsd.config.radios import StreamRadio
from irsd.errors import BadInput
from irsd.radios.file_source import File
from irsd.radios.framing import Documents, Report
from irsd.radios.instrument import NoReading
from irsd.radios.rack import read_all, receivers
from irsd.radios.reporting import Reporting
from irsd.radios.sources import Chunk
from sim_hardware import EmulatedBench
from sim_hardware.daemon_process import free_addresses, own_loopback
from sim_hardware.instruments import shells, stacks
from tests.support.machine import ROOT, irsd_cli, wait_until
from tests.support.radios import advised, receiver, refusal_with_ways, repeating
from tests.support.rig import panel

ENTRIES = ["srsran", "srsenb", "srsran-websocket", "oai", "quectel", "tinysa", "nanovna"]
FIXED = stacks.Uplink(noise_dbm=0)


def shipped(name, **changed):
    [keys] = tomllib.loads((ROOT / f"configs/radios/{name}.toml").read_text())["radios"]
    return {k: v for k, v in (keys | changed).items() if v is not None and k != "kind"}


def address():
    host, port = free_addresses(1, own_loopback())[0].split(":")
    return host, int(port)


def srsran(*ues):
    return json.dumps({"timestamp": 1.7e9, "ue_list": [{"ue_container": ue} for ue in ues]})


def oai(rsrp=-85, count=16, rnti="1a2b"):
    start = f"UE RNTI {rnti} CU-UE-ID 1 in-sync PH 28 dB PCMAX 24 dBm"
    return f"{start}, average RSRP {rsrp} ({count} meas), average SINR 40.0 (32 meas)\n"


OWN, OTHER = {"rnti": 17921, "pusch_snr_db": 36.5}, {"rnti": 17922, "pusch_snr_db": 9.0}
SRS, ANY = shipped("srsran"), shipped("srsran", where=None)
XAPP = {"match": r"^\S+ (?P<ue>\d+) (\S+)"}
REPORTS = {
    "srsRAN": (SRS, [srsran(OTHER, OWN)], 36.5),
    "one UE needs no where": (ANY, [srsran(OTHER)], 9),
    "two do": (ANY, [srsran(OWN, OTHER)], r"several.*where = \{ rnti = 0x4602 \}"),
    "two cells with one RNTI": (
        SRS,
        [srsran(OWN | {"pci": 1}), srsran(OWN | {"pci": 2})],
        r"several.*where = \{ rnti = 0x4601, pci = 2 \}",
    ),
    "one of those cells": (
        shipped("srsran", where={"rnti": 0x4601, "pci": 2}),
        [srsran(OWN | {"pci": 1}, OWN | {"pci": 2, "pusch_snr_db": 7})],
        7,
    ),
    "the upper clamp": (SRS, [srsran(OWN | {"pusch_snr_db": 99.90000152587891})], "means none"),
    "headroom": (SRS, [srsran(OWN | {"last_phr": 12})], 48.5),
    "no headroom is left": (SRS, [srsran(OWN | {"last_phr": -5})], 36.5),
    "no headroom is known": (SRS, [srsran(OWN | {"last_phr": "n/a"})], 36.5),
    "even if one is silent": (ANY, [srsran({"rnti": 17921}, OTHER)], "several"),
    "another UE": (SRS, [srsran(OTHER)], "is none of: rnti = 0x4602"),
    "no key": (
        SRS,
        [srsran({"rnti": 17921, "cqi": 15})],
        r"fields are.*ue_list\[\].ue_container.cqi",
    ),
    "no list": (SRS, ['{"cell_metrics": {"late": 0}}'], "fields are cell_metrics.late"),
    "no uplink": (SRS, [srsran(OWN | {"pusch_snr_db": -99.90000152587891})], "means none"),
    "null": (SRS, [srsran(OWN | {"pusch_snr_db": None})], "none has"),
    "n/a": (SRS, [srsran(OWN | {"pusch_snr_db": "n/a"})], "means none"),
    "true": (SRS, [srsran(OWN | {"pusch_snr_db": True})], "none has"),
    "no JSON": (SRS, ["rsrp -80"], "'rsrp -80'.*no JSON"),
    "too deep": (SRS, ['{"a":' * 5000], "no JSON"),
    "other layers": (
        shipped("srsran-websocket", send=None),
        ['{"cmd":"metrics_subscribe"}', json.dumps({"cells": [{"ue_list": [OWN]}]}), '{"du": 1}'],
        36.5,
    ),
    "a list": ({"field": "[1].dbm"}, ['[{"dbm": -1}, {"dbm": -2}]'], -2),
    "OAI": (shipped("oai"), [oai()], -85),
    "OAI's RNTI is hex": (
        shipped("oai", where={"rnti": 0x1A2B}),
        [oai(-60, 9, "77aa"), oai()],
        -85,
    ),
    "OAI with two UEs": (shipped("oai"), [oai(-60, 9, "77aa"), oai()], "several.*rnti = 0x77aa }"),
    "OAI's mean of all time": (shipped("oai"), [oai(count=6048)], "never reset.*stats_max_ue"),
    "OAI leaves the RSRP out": (shipped("oai"), [oai().split(", average RSRP")[0]], "fits no line"),
    "OAI with no measurement": (shipped("oai"), [oai(0, 0)], "means none"),
    "an xApp": (XAPP | {"where": {"ue": 2}}, ["17.1 1 -70 20", "17.1 2 -81.5 12"], -81.5),
    "an xApp's UEs": (XAPP, ["17.1 1 -70 20", "17.1 2 -81.5 12"], "several"),
    "an xApp's none": (XAPP, ["17.1 1 -1000 -1000"], "means none"),
    "another text": (XAPP, ["rsrp=-70,sinr=20"], "fits no line.*numbers are -70, 20"),
    "a key in capitals": ({"field": "a"}, ['{"RNTI":1,"a":-8}', '{"RNTI":2,"a":-6}'], "several"),
    "none in a trace": (XAPP | {"reply": "dbm-trace"}, ["17.1 1 -140 20"], "means none"),
    "an absurd level": (XAPP, ["17.1 1 36 20"], "absurd"),
}


@pytest.mark.parametrize("name", REPORTS)
def test_a_report_is_read_rightly_or_shown(name):
    (keys, said, outcome), at = REPORTS[name], address()
    keys = keys | {"source": "udp://{}:{}".format(*at), "period_s": 0.0}
    with (
        socket.socket(type=socket.SOCK_DGRAM) as sender,
        repeating(lambda: [sender.sendto(text.encode(), at) for text in said]),
        receiver("stream", 0.4 if isinstance(outcome, str) else 20, **keys) as radio,
    ):
        if isinstance(outcome, str):
            wait_until(lambda: re.search(outcome, failure(radio)), outcome)
        else:
            assert radio.read().power_dbm == outcome


@pytest.mark.parametrize(
    "name",
    [
        "two do",
        "two cells with one RNTI",
        "OAI with two UEs",
        "an xApp's UEs",
        "a key in capitals",
        "an absurd level",
    ],
)
def test_each_key_that_a_refusal_advises_gives_a_reading(name):
    (keys, said, _), at, levels = REPORTS[name], address(), []
    keys = keys | {"source": "udp://{}:{}".format(*at), "period_s": 0.0}
    with (
        socket.socket(type=socket.SOCK_DGRAM) as sender,
        repeating(lambda: [sender.sendto(text.encode(), at) for text in said]),
    ):
        with receiver("stream", 0.4, **keys) as radio:
            ways = advised(wait_until(lambda: refusal_with_ways(radio)))
        for way in ways:
            with receiver("stream", **keys | way) as radio:
                levels.append(radio.read().power_dbm)
    assert len(levels) == 2


def failure(radio):
    with pytest.raises(NoReading) as caught:
        radio.read()
    return str(caught.value)


def test_a_file_that_is_caught_in_mid_write_is_read_whole_next_time(tmp_path, monkeypatch):
    (path := tmp_path / "s").write_text(oai(-70) * 2)
    (source := File(path)).connect(None)
    path.write_text(oai()[:20])
    changed = source._read_change

    def then_the_rest():
        chunk = changed()
        path.write_text(oai())
        return chunk

    with monkeypatch.context() as patch:
        patch.setattr(source, "_read_change", then_the_rest)
        assert source.receive() == []
    assert [chunk.data for chunk in source.receive()] == [oai().encode()]


def test_documents_survive_any_cut_and_a_torn_one_is_lost_alone():
    text = json.dumps({"a": [-1.5e-3, True, None, 'ü"}'], "b": {}}, indent=1, ensure_ascii=False)
    data, framer = ('{"a": [1' + text * 2).encode(), Documents("{")
    for size in (1, 2, 7, 1000):
        chunks = [Chunk(0, data[at : at + size]) for at in range(0, len(data), size)]
        found = [item for chunk in chunks for item in framer.feed(chunk)]
        assert [item for item in found if isinstance(item, dict)] == [json.loads(text)] * 2


@pytest.mark.parametrize("name", ["srsran", "srsran-websocket", "oai"])
def test_a_station_that_restarts_is_heard_again(tmp_path, name):
    at, period_s = address(), 0.05

    def level(_):
        return dbm

    station, source = {
        "srsran": (lambda: stacks.srsran_udp(at, {0x4601: level}, period_s, FIXED), "udp://{}:{}"),
        "srsran-websocket": (
            lambda: stacks.srsran_websocket(at, {0x4601: level}, period_s, FIXED),
            "ws://{}:{}",
        ),
        "oai": (lambda: stacks.oai(tmp_path / "s", {1: level}, period_s), f"file:{tmp_path}/s"),
    }[name]
    keys = shipped(name, source=source.format(*at), period_s=period_s)
    with receiver("stream", 1, **keys) as radio:
        for dbm in (-60, -50):
            with station():
                assert wait_until(lambda: reading(radio)).power_dbm == dbm
            wait_until(lambda: not reading(radio))


def reading(radio):
    with contextlib.suppress(NoReading):
        return radio.read()


@pytest.mark.parametrize(
    ("periods", "used"),
    [((0.1, 1.1, 2.1), 2), ((0.6, 1.6, 2.6), 1), ((1.9, 2.9), 1), ((0.1, 0.2, 1.4, 1.51), 3)],
)
def test_no_report_that_may_span_a_change_is_used(periods, used):
    """Reports come so many periods after the probe, on a scripted clock."""
    config = StreamRadio(kind="stream", source="udp://127.0.0.1:1", field="dbm", period_s=1.0)
    batches = ([Report(at, [{"dbm": -50 - n}])] for n, at in enumerate(periods))
    watch = SimpleNamespace(since=0.0, next=lambda **_: next(batches, []))
    listener = SimpleNamespace(watch=lambda _: contextlib.nullcontext(watch))
    assert Reporting(config, listener, []).read().power_dbm == -50 - used


@pytest.mark.parametrize("has_grown", [False, True])
@pytest.mark.parametrize("lines", [500, 400_000])
def test_a_log_that_is_touched_is_not_read_again(tmp_path, lines, has_grown):
    (path := tmp_path / "log").write_text("-11\n" * lines)
    (source := File(path)).connect(None)
    if has_grown:
        with path.open("a") as file:
            file.write("-64\n")
        assert [chunk.data for chunk in source.receive()] == [b"-64\n"]
    os.utime(path, (1, 1))
    assert all(chunk.is_repeat for chunk in source.receive())


def test_only_what_is_appended_to_a_file_is_read(tmp_path):
    path = tmp_path / "log"
    path.write_text("-11\n" * 5000)
    keys = {"source": f"file:{path}", "match": r"^(-\d+)$"}

    def grow():
        for part in ("-6", "4\n"):
            with path.open("a") as file:
                file.write(part)
            time.sleep(0.01)

    with receiver("stream", 0.3, **keys) as radio:
        assert "nothing came" in failure(radio)
    with receiver("stream", **keys) as radio, repeating(grow):
        assert {radio.read().power_dbm for _ in range(5)} == {-64}


def test_the_old_tail_of_a_rewritten_file_is_passed_over(tmp_path):
    path = tmp_path / "log"
    numbers = itertools.count()

    def rewrite():
        with path.open("r+") as file:
            file.write(oai(-70, 1 + next(numbers) % 9))
        time.sleep(0.02)

    path.write_text(oai(count=1) + oai(-60, 9, "77aa"))
    keys = shipped("oai", source=f"file:{path}", period_s=0.0)
    with repeating(rewrite):
        with receiver("stream", **keys) as radio:
            assert radio.read().power_dbm == -70
        with receiver("stream", 0.5, **keys, where={"rnti": "77aa"}) as radio:
            assert failure(radio)


def test_lines_over_tcp_until_it_hangs_up():
    at = address()
    with receiver("stream", source="tcp://{}:{}".format(*at), **XAPP) as radio:
        with socket.create_server(at) as server:
            radio.open()
            peer = server.accept()[0]
        with peer, repeating(lambda: peer.sendall(b"1.5 1 -70.5 9\n")):
            assert radio.read().power_dbm == -70.5
        assert re.search("closed the connection|cannot connect", failure(radio))


ANSWERS = {
    "Quectel": (
        "quectel",
        "+QRSRP: -91,-88,-140,-140,LTE\r\n+QRSRP: -83,-77,-140,-140,NR5G\r\n\r\nOK\r\n",
        -83,
    ),
    "no reading": ("quectel", "+QRSRP: -32768,-32768,-32768,-32768,NR5G\r\nOK\r\n", "means none"),
    "an unused chain": ("quectel", "+QRSRP: -140,-80,-140,-140,NR5G\r\nOK\r\n", "means none"),
    "only LTE": ("quectel", "+QRSRP: -91,-88,-140,-140,LTE\r\nOK\r\n", "numbers are -91, -88"),
    "tinySA": ("tinysa", "-6.000000e+01 0.000000000 \r\n-2.0e+02 0.000000000 \r\nch> ", -63.01),
    "a scan that is refused": ("tinysa", "frequency range is invalid\r\nch> ", "range is invalid"),
    "a scan that never ends": ("tinysa", "-6.000000e+01 0.000000000 \r\n", "did not end"),
    "NanoVNA": ("nanovna", "5495000000 0.000600000 -0.000800000 \r\n" * 11 + "ch> ", -60),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_an_answer_is_read_rightly_or_shown(tmp_path, name):
    entry, answer, outcome = ANSWERS[name]
    keys = shipped(entry, source=(port := str(tmp_path / "tty")), period_s=0.0)
    with (
        shells.serving(port, lambda _: answer),
        receiver("stream", 0.4 if isinstance(outcome, str) else 20, **keys) as radio,
    ):
        if isinstance(outcome, str):
            wait_until(lambda: re.search(outcome, failure(radio)), outcome)
        else:
            assert radio.read().power_dbm == pytest.approx(outcome, abs=0.01)


@pytest.mark.parametrize("prompt", ["ch> ", None])
def test_a_late_answer_is_never_the_next_ones(tmp_path, prompt):
    level, may_answer = [-50], threading.Event()

    def shell(_):
        answer = f"{level[0]}\r\n{prompt or ''}"
        may_answer.wait()
        time.sleep(0.05)
        return answer

    keys = {"source": str(tmp_path / "tty"), "ask": "?\r", "match": r"^(-\d+)$", "prompt": prompt}
    with shells.serving(keys["source"], shell), receiver("stream", 1, **keys) as radio:
        assert failure(radio)
        may_answer.set()
        for level[0] in (-60, -70, -80):
            assert radio.read().power_dbm == level[0]


def test_two_devices_share_one_gnb(tmp_path):
    at, entry = address(), (ROOT / "configs/radios/srsran.toml").read_text()
    entry = entry.replace("127.0.0.1:55555", "{}:{}".format(*at)).replace("= 1.0", "= 0.02")
    (tmp_path / "c.toml").write_text(panel() + entry + entry.replace("0x4601", "0x4602"))
    rack = receivers(load_config(tmp_path / "c.toml"))
    with stacks.srsran_udp(at, {0x4601: lambda _: 11, 0x4602: lambda _: 22}, 0.02, FIXED):
        assert read_all(rack, "power", np.zeros(256, int)).tolist() == [11, 22]
    for radio in rack:
        radio.close()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"source": "http://a:1", "field": "a"}, "is not udp://"),
        ({"source": "udp://a", "field": "a"}, "HOST:PORT"),
        ({"source": "tty"}, "either field"),
        ({"source": "file:a", "field": "a", "ask": "?"}, "takes no send"),
        ({"source": "tty", "match": "(a)", "where": {"ue": 1}}, "needs a group of that name"),
        ({"source": "tty", "match": "(a)", "reply": "trace"}, "two groups"),
    ],
)
def test_an_entry_that_cannot_work_is_refused(keys, cause):
    with pytest.raises((BadInput, ValueError), match=cause):
        StreamRadio(kind="stream", **keys)


def test_check_says_what_a_level_is_and_how_long_a_round_takes(tmp_path):
    entry = irsd_cli("write", "srsran").stdout
    (path := tmp_path / "c.toml").write_text(
        panel() + '[sounding]\nmode = "power"\nreadings = 64\n' + entry
    )
    said = irsd_cli("check", path).stdout
    assert "an SNR, which is no dBm" in said
    assert "A round takes 128." in said
    assert load_config(path).patience_s == 5


def test_a_levels_unit_follows_from_its_name():
    units = {name: StreamRadio(kind="stream", **shipped(name)).level_unit for name in ENTRIES[2:]}
    assert list(units.values()) == ["snr", "dbm", "dbm", "dbm", "dbm"]
    assert StreamRadio(kind="stream", source="t", field="a.pusch_rsrp_db").level_unit == "dbfs"


@pytest.mark.parametrize("name", ENTRIES)
def test_the_daemon_reads_the_surfaces_true_gain_through_each(tmp_path, name):
    entry = (ROOT / f"configs/radios/{name}.toml").read_text()
    entry = re.sub(r"period_s = [\d.]+", "period_s = 0.03", entry)
    (path := tmp_path / "c.toml").write_text(panel() + '[sounding]\nmode = "power"\n' + entry)
    with EmulatedBench(path, seed=1, instruments=True, power_control=1) as bench:
        cascade, read_db, true_db = bench._room.at(0).cascade.reshape(-1, 256), [], []
        beam = 1 * (cascade[len(cascade) // 2].real < 0)
        for states in (beam, beam ^ (np.arange(256) < 80)):
            bench.client.set(states)
            read_db.append(bench.client.measure(repeats=8)[0])
            true_db.append(bench.true_power_dbm()[0])
    assert np.diff(true_db) < -5
    assert np.diff(read_db) == pytest.approx(np.diff(true_db), abs=1.2)
