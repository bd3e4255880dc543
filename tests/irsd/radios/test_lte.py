"""srsRAN 4G's reports, phones that change their RNTI, and sources that mix devices.

The files in reports/ were written by srsRAN 4G behind the IQ relay, with two phones.
"""

import contextlib
import itertools
import json
import os
import socket
import time
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

from irsd.config.radios import StreamRadio
from irsd.radios.file_source import File
from irsd.radios.framing import Documents, Framed, Report
from irsd.radios.instrument import Missing, NoReading
from irsd.radios.picker import Picker
from irsd.radios.reporting import Reporting
from irsd.radios.roster import PROBATION_S, Attachment
from irsd.radios.sources import Chunk
from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import irsd_cli, outside_data, wait_until
from tests.support.radios import advised, receiver, refusal_with_ways, repeating

REPORTS = Path(__file__).parent / "reports"
FIELD = "cell_list[].cell_container.ue_list[].ue_container.ul_snr"


def shipped(name, **changed):
    [keys] = tomllib.loads(irsd_cli("write", name).stdout)["radios"]
    return {k: v for k, v in (keys | changed).items() if v is not None and k != "kind"}


@contextlib.contextmanager
def appending(path, data):
    """Append those bytes again and again, 4,096 at a time, as srsRAN 4G does."""
    stream = itertools.cycle(data)
    with path.open("wb", buffering=0) as file:

        def write():
            file.write(bytes(itertools.islice(stream, 4096)))
            time.sleep(0.01)

        with repeating(write):
            yield


def scripted(reports, **keys):
    """Return a radio that gets these documents one a second, and whose readings begin at 0."""
    config = StreamRadio(kind="stream", source="udp://127.0.0.1:1", **keys)
    documents = iter(reports)

    def watch(_):
        batches = ([Report(n, [each])] for n, each in enumerate(itertools.islice(documents, 12)))
        return contextlib.nullcontext(
            SimpleNamespace(since=0.0, next=lambda **_: next(batches, []))
        )

    return Reporting(config, SimpleNamespace(watch=watch), [])


def enb(levels, **more):
    ues = [{"ue_container": {"ue_rnti": rnti, "ul_snr": db, **more}} for rnti, db in levels.items()]
    return {"cell_list": [{"cell_container": {"pci": 1, "ue_list": ues}}]}


@pytest.mark.parametrize(
    ("name", "where", "low_db", "high_db"),
    [
        ("srsenb", {"rnti": 0x46}, 5.0, 6.2),
        ("srsenb", {"rnti": 0x47}, 8.1, 11.1),
        ("srsenb", {"ue_rnti": 71}, 8.1, 11.1),
        ("srsenb", {"rnti": "0x47"}, 8.1, 11.1),
        ("srsue", None, 33.0, 33.7),
    ],
)
def test_the_shipped_entries_read_the_real_reports(tmp_path, name, where, low_db, high_db):
    keys = shipped(name, source=f"file:{tmp_path}/r", where=where, period_s=0.01)
    with (
        appending(tmp_path / "r", (REPORTS / f"{name}.json").read_bytes()),
        receiver("stream", **keys) as radio,
    ):
        assert all(low_db < radio.read().power_dbm < high_db for _ in range(5))


def test_another_runs_report_gives_each_phone_its_own_level():
    items = Documents("{").feed(Chunk(0, outside_data("lte/srsenb-report.json").read_bytes()))
    first = next(item for item in items if item["type"] == "metrics")
    picker = Picker(StreamRadio(kind="stream", **shipped("srsenb", where={"rnti": 0x47})))
    wanted = picker.wanted(picker.entries([first]))
    assert picker.measurement(wanted).power_dbm == pytest.approx(8.66, abs=0.01)


def test_two_phones_and_no_where_get_advice_to_choose_one(tmp_path):
    keys = shipped("srsenb", source=f"file:{tmp_path}/r", where=None, follow_new_rnti=None)
    with (
        appending(tmp_path / "r", (REPORTS / "srsenb.json").read_bytes()),
        receiver("stream", **keys) as radio,
    ):
        ways = advised(wait_until(lambda: refusal_with_ways(radio)))
    assert [way["where"]["rnti"] for way in ways] == [0x46, 0x47]


def test_a_report_that_the_writer_has_held_back_is_not_taken_for_a_later_patterns():
    reports = [json.dumps({"db": -50 - number}).encode() for number in range(9)]
    data = b"".join(reports)
    size = len(reports[0])
    # One a second. Each delivery comes as a report is written, and ends in the middle of that.
    chunks = [Chunk(2.0, data[: 3 * size - 4]), Chunk(5.0, data[3 * size - 4 : 6 * size - 4])]
    source = SimpleNamespace(silence_may_be_failure=False, receive=lambda: [chunks.pop(0)])
    framed = Framed(source, Documents("{"))
    watch = SimpleNamespace(since=0.0, next=lambda **_: framed.receive() if chunks else [])
    listener = SimpleNamespace(watch=lambda _: contextlib.nullcontext(watch))
    config = StreamRadio(kind="stream", source="udp://127.0.0.1:1", field="db", period_s=1.0)
    # Report 1 was written at 1 s, so it began before the probe, though it came at 2 s.
    assert Reporting(config, listener, []).read().power_dbm == -54


@pytest.mark.parametrize("names", [("left", "right"), (7, 9)])
def test_devices_in_one_report_under_an_unknown_key_get_no_advice_to_average(names):
    listed = [{"handset": name, "db": db} for name, db in zip(names, (-50, -70), strict=True)]
    with pytest.raises(NoReading) as caught:
        scripted(itertools.repeat({"all": listed}), field="all[].db").read()
    assert advised(caught.value) == [{"where": {"handset": name}} for name in names]
    with pytest.raises(NoReading, match="whose each is") as caught:
        scripted(itertools.repeat({"db": [-50, -70]}), field="db[]").read()
    assert not caught.value.ways


@pytest.mark.parametrize("names", [("left", "right"), (7, 9), (1, 2, 3)])
def test_devices_that_take_turns_under_an_unknown_key_are_never_mixed(names):
    at = free_addresses(1, own_loopback())[0]
    turns = itertools.cycle(enumerate(names))

    def send():
        number, name = next(turns)
        text = json.dumps({"handset": name, "time": time.time(), "db": -50 - 10 * number})
        sender.sendto(text.encode(), (at.split(":")[0], int(at.split(":")[1])))

    keys = {"source": f"udp://{at}", "field": "db", "period_s": 0.02}
    with socket.socket(type=socket.SOCK_DGRAM) as sender, repeating(send):
        with receiver("stream", **keys) as radio:
            ways = advised(wait_until(lambda: refusal_with_ways(radio)))
        assert sorted(way["where"]["handset"] for way in ways) == sorted(names)
        with receiver("stream", **keys, where={"handset": names[1]}) as radio:
            assert radio.read().power_dbm == -60


def test_a_key_that_follows_one_devices_level_is_no_second_device():
    levels = [-70, -50, *[-50, -51] * 5]
    reports = [{"mcs": db // 2, "slot": n % 2, "db": db} for n, db in enumerate(levels)]
    assert scripted(reports, field="db").read().power_dbm == -50


@pytest.mark.parametrize("has_grown", [False, True])
def test_a_log_that_is_touched_is_not_read_again(tmp_path, has_grown):
    (path := tmp_path / "log").write_text("-11\n" * 50)
    (source := File(path)).connect(None)
    if has_grown:
        with path.open("a") as file:
            file.write("-12\n")
        assert source.receive()[0].data == b"-12\n"
    times = itertools.count(1)

    def touch():
        os.utime(path, (at := next(times), at))

    touch()
    assert [chunk.is_repeat for chunk in source.receive()] == ([] if has_grown else [True])
    with (
        repeating(touch),
        receiver("stream", 0.3, source=f"file:{path}", match=r"(-\d+)") as radio,
        pytest.raises(NoReading, match="nothing came"),
    ):
        radio.read()


def test_a_headroom_that_never_changes_is_refused_once_the_level_has():
    def radio_of(levels_db, headroom_db):
        reports = [enb({1: db}, ul_phr=headroom_db) for db in levels_db for _ in range(2)]
        return scripted(reports, field=FIELD, headroom="ul_phr")

    radio = radio_of([3, 12] * 6, 30.0)
    with pytest.raises(NoReading, match=r"never changes.*30 dB.*Take headroom out"):
        for _ in range(12):
            radio.read()
    at_top_power = radio_of([3, 12] * 6, 0.0)
    assert [at_top_power.read().power_dbm for _ in range(12)] == [3, 12] * 6


def test_a_phone_that_falls_silent_is_missing_and_gets_no_advice_about_periods():
    reports = [*[enb({0x46: 9.0})] * 3, *[enb({0x46: 0.0, 0x48: 9.0})] * 12]
    radio = scripted(reports, field=FIELD, where={"rnti": 0x46})
    radio.read()
    with pytest.raises(Missing, match=r"too weak.*has dropped.*back as rnti = 0x48") as caught:
        radio.read()
    assert "period_s" not in str(caught.value)
    assert advised(caught.value) == [{"follow_new_rnti": True}]


class Phones:
    """The attachments of phones 0x46 and 0x47, which are told of each report as a radio does."""

    def __init__(self):
        self.now = 0.0
        self.all = []
        self.pickers = []
        for rnti in (0x46, 0x47):
            config = StreamRadio(kind="stream", source="t", field=FIELD, where={"rnti": rnti})
            self.pickers.append(Picker(config))
            Attachment(self.pickers[-1], True, self.all)

    def after(self, levels, pattern=1, reports=5):
        for _ in range(reports):
            self.now += 0.05
            for attachment, picker in zip(self.all, self.pickers, strict=True):
                attachment.pattern = pattern
                entries = picker.entries([enb(levels)])
                if attachment.is_in(entries):
                    attachment.mark_heard(entries, self.now)
                    attachment.remember(picker.wanted(entries)[0])
                else:
                    attachment.is_missing = True
                    attachment.take_over_new_rnti(entries, True, self.now)
        return [picker.where["rnti"] for picker in self.pickers]


def test_a_phone_is_followed_past_rejected_rntis_that_are_still_listed():
    phones = Phones()
    phones.after({0x46: 9, 0x47: 15})
    assert phones.after({0x47: 15, 0x48: 9}) == [0x48, 0x47]
    phones.after({0x47: 15, 0x48: 9, 0x49: 0.0})
    assert phones.after({0x47: 15, 0x48: 0.0, 0x49: 9, 0x4A: 0.0}) == [0x49, 0x47]

    phones.now += PROBATION_S
    phones.after({0x47: 15, 0x49: 9, 0x99: 9})
    assert phones.after({0x47: 15, 0x99: 9}) == [0x49, 0x47]  # that one is a stranger's


def test_noise_that_is_reported_for_the_old_rnti_does_not_hide_the_new_one():
    phones = Phones()
    phones.after({0x46: 9, 0x47: 15})
    phones.after({0x46: 0.0, 0x47: 15})
    phones.after({0x46: -0.1, 0x47: 15, 0x48: 0.0}, reports=1)
    assert phones.after({0x47: 15, 0x48: 9}) == [0x48, 0x47]


def test_two_phones_that_have_dropped_are_told_apart_by_their_levels_or_not_at_all():
    phones = Phones()
    phones.after({0x46: 9, 0x47: 10}, pattern=1)
    phones.after({0x46: 3, 0x47: 15}, pattern=2)
    assert phones.after({0x48: 9.5}, pattern=1) == [0x46, 0x47]
    assert phones.after({0x48: 15}, pattern=3) == [0x46, 0x47]
    assert phones.after({0x48: 14.5}, pattern=2) == [0x46, 0x48]
    assert phones.after({0x48: 5, 0x49: 5}, pattern=3) == [0x49, 0x48]


def test_a_phone_that_is_switched_off_keeps_no_other_from_being_followed():
    phones = Phones()
    phones.after({0x46: 9})
    assert phones.after({0x48: 3}, pattern=2) == [0x48, 0x47]
