"""ESP32 and Nexmon, by the lines and packets that they send."""

import base64
import contextlib
import socket
import struct
import threading

import numpy as np
import pytest
import serial

from irsd.radios import csi
from irsd.radios.instrument import NoReading
from irsd_drivers import Line
from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import outside_data, wait_until
from tests.support.radios import advised, receiver, refusal_with_ways, repeating, talking_port

SENDER, STRANGER = "02:00:00:00:00:01", "02:00:00:00:00:02"
LEGACY = [n for k in range(64) for n in ((0, 0) if 27 <= k <= 37 else (4, 3))]
LEGACY_USED = [*range(6, 32), *range(34, 59)]


def esp32_line(values=LEGACY, sender=SENDER, rssi=-50, layout="esp-csi"):
    return {
        "tool": f"CSI_DATA,AP,{sender},{rssi},11,1,0,80.36,384,[{' '.join(map(str, values))} ]",
        "esp-csi": f"CSI_DATA,7,{sender},{rssi},11,1,0,{len(values)},0,"
        f'"[{",".join(map(str, values))}]"',
        "radar": f"CSI_DATA,7,812,0,unknown,{sender},{rssi},11,1,0,{len(values)},0,"
        + base64.b64encode(np.array(values).astype(np.int8).tobytes()).decode(),
    }[layout]


def wave(count, size):
    return np.round(size * np.exp(0.3j * np.arange(count) + 1j))


def pairs(gains):
    return np.column_stack([gains.imag, gains.real]).ravel().astype(int)


def twelve_bits(gains):
    return [*(pairs(gains) & 0xFFF).astype("<u2").view(np.int8), 0, 0]


EIGHT = wave(53, 40) * (np.arange(53) != 26)
HT40 = wave(128, 30) * np.isin(np.abs(np.arange(128) - 64), range(2, 59))
LINES = {
    "12 bits in 106 bytes": (esp32_line(twelve_bits(wave(26, 700))), wave(26, 700)),
    "8 bits in 106 bytes": (esp32_line(pairs(EIGHT)), EIGHT),
    "106 bytes in doubt": (esp32_line(pairs(np.round(EIGHT / 8))), "give csi_bits"),
    "12 bits, decoded": (esp32_line(pairs(wave(26, 700))), wave(26, 700)),
    **{
        f"{2 * n} values": (esp32_line(pairs(wave(n, 30))), wave(n, 30)) for n in (52, 57, 114, 234)
    },
    "base64": (esp32_line(pairs(wave(52, 30)), layout="radar"), wave(52, 30)),
    "base64, torn": (esp32_line(pairs(wave(57, 30)), layout="radar")[:-80], "not the length"),
    "one HT40 field": (esp32_line(pairs(HT40)), HT40),
    "the same in an FFT's order": (esp32_line(pairs(np.fft.fftshift(HT40))), HT40),
    "two fields": (esp32_line(LEGACY * 2), (3 + 4j) * np.isin(range(64), LEGACY_USED)),
    "an unknown length": (esp32_line([1] * 70), "70 values"),
    "torn": (esp32_line()[:90], "torn"),
}


@pytest.mark.parametrize("name", LINES)
def test_an_esp32s_line_is_read_rightly_or_refused(name):
    line, outcome = LINES[name]
    if isinstance(outcome, str):
        with pytest.raises(csi.BadPacket, match=outcome):
            csi.parse_esp32(line)
    else:
        assert csi.parse_esp32(line).gains.tolist() == outcome.tolist()


@pytest.mark.parametrize("layout", ["tool", "esp-csi", "radar"])
def test_an_esp32_on_a_port_with_other_senders_and_torn_lines(layout):
    wanted = esp32_line(layout=layout)
    said = [esp32_line(sender=STRANGER, rssi=-20), esp32_line(rssi=-9)[:90], "I (5) boot", wanted]
    with talking_port(said) as port:
        with receiver("esp32", port=port, sender=SENDER, max_age_s=0) as radio:
            dbm, gains, _ = radio.read()
        with (
            receiver("esp32", port=port, max_age_s=0) as radio,
            pytest.raises(NoReading, match="choose one") as refusal,
        ):
            radio.read()
        for way, level_dbm in zip(advised(refusal.value), (-50, -20), strict=True):
            with receiver("esp32", port=port, max_age_s=0, **way) as radio:
                assert radio.read().power_dbm == level_dbm
    assert dbm == 10 * np.log10(np.mean(np.abs(gains) ** 2)).round(9) == -50
    assert np.flatnonzero(gains).tolist() == LEGACY_USED
    assert np.angle(gains[10]) == pytest.approx(np.angle(3 + 4j))


def test_each_size_that_an_esp32s_refusal_advises_gives_a_reading():
    with talking_port([LINES["106 bytes in doubt"][0]]) as port:
        with receiver("esp32", 0.5, port=port, max_age_s=0) as radio:
            ways = advised(wait_until(lambda: refusal_with_ways(radio)))
        for way in ways:
            with receiver("esp32", port=port, max_age_s=0, **way) as radio:
                assert radio.read().power_dbm == -50


def test_a_passing_stranger_and_a_silence_neither_fail_nor_reset_an_esp32(monkeypatch):
    said, opened, open_line = (
        [esp32_line(sender=STRANGER, rssi=-20), *[esp32_line()] * 9],
        [],
        Line.open,
    )
    monkeypatch.setattr(Line, "open", lambda line: opened.append(open_line(line)))
    with talking_port(said) as port, receiver("esp32", 1, port=port, max_age_s=0.05) as radio:
        assert {radio.read().power_dbm for _ in range(5)} == {-50}
        for said[:], cause in (
            ([esp32_line([1] * 70)], "70 values. It said 'CSI_DATA,7"),
            ([], "no CSI"),
        ):
            with pytest.raises(NoReading, match=cause):
                for _ in range(3):
                    radio.read()
        said[:] = [esp32_line(rssi=-51)]
        assert radio.read().power_dbm == -51
    assert len(opened) == 1


def test_an_esp32s_old_lines_are_passed_over():
    said = [esp32_line(rssi=-70)]
    with (
        talking_port(said) as port,
        receiver("esp32", port=port, sender=SENDER, max_age_s=1) as radio,
    ):
        threading.Timer(0.18, said.__setitem__, (0, esp32_line())).start()
        assert radio.read().power_dbm == -50


def test_rts_is_dropped_before_dtr(monkeypatch):
    """An ESP32 is in reset while RTS is up and DTR is not."""
    levels, seen = {"dtr": True, "rts": True}, []
    for name in levels:

        def update(port, name=name):
            levels[name] = getattr(port, name)
            seen.append((levels["dtr"], levels["rts"]))

        monkeypatch.setattr(serial.Serial, f"_update_{name}_state", update)
    with talking_port([]) as port, contextlib.closing(Line(port, dtr=False, rts=False)) as line:
        line.open()
    assert (False, True) not in seen
    assert seen[-1] == (False, False)


def nexmon_packet(words, rssi=-61, last=1, version=0x65, core=0):
    head = struct.pack(
        "<HbB6sHHHH", 0x1111, rssi, 0, bytes([2, 0, 0, 0, 0, last]), 0, core, 0, version
    )
    return head + words.tobytes()


def test_nexmon_over_udp_is_scaled_by_its_rssi():
    [address], values = free_addresses(1, own_loopback()), np.arange(128, dtype="<i2")
    packets, (host, port) = [], address.split(":")
    with (
        socket.socket(type=socket.SOCK_DGRAM) as card,
        repeating(lambda: [card.sendto(data, (host, int(port))) for data in packets]),
        receiver("nexmon", 1, listen=address, sender=SENDER) as radio,
    ):
        for packets[:], cause in (([], 'listen = "0.0.0.0:'), ([b"junk"], "4 bytes, from b'junk'")):
            with pytest.raises(NoReading, match=cause):
                radio.read()
        packets += [nexmon_packet(values, -20, 2), nexmon_packet(values)]
        dbm, gains, _ = radio.read()
    assert dbm == -61
    assert gains[34] / gains[33] == pytest.approx((4 + 5j) / (2 + 3j))


@pytest.mark.parametrize("odd", [{"version": 0x77}, {"core": 1}])
def test_each_key_that_nexmons_refusal_advises_gives_a_reading(odd):
    [address], packet = (
        free_addresses(1, own_loopback()),
        nexmon_packet(np.arange(128, dtype="<i2"), **odd),
    )
    host, port = address.split(":")
    with (
        socket.socket(type=socket.SOCK_DGRAM) as card,
        repeating(lambda: card.sendto(packet, (host, int(port)))),
    ):
        with receiver("nexmon", 0.5, listen=address) as radio:
            ways = advised(wait_until(lambda: refusal_with_ways(radio, "chip|core")))
        for way in ways:
            with receiver("nexmon", listen=address, **way) as radio:
                assert radio.read().power_dbm == -61


@pytest.mark.parametrize(("count", "at"), [(64, 28), (128, 0), (256, 0)])
def test_nexmons_phy_status_is_no_gain(count, at):
    values = np.full((count, 2), 50, "<i2")
    values[at : at + 3] = 30_000
    assert set(csi.parse_nexmon(nexmon_packet(values), None).gains) == {0, 50 + 50j}


def csiread():
    return pytest.importorskip("csiread", reason="csiread has no wheel for this machine")


@pytest.mark.parametrize(("chip", "bits", "exponent_bits"), [("4358", 9, 5), ("4366c0", 12, 6)])
def test_nexmons_floats_agree_with_csiread(chip, bits, exponent_bits):
    generator = np.random.default_rng(0)
    exponents = generator.integers(-1, 1, 64) % 2**exponent_bits
    words = (generator.integers(4**bits, size=64) << exponent_bits | exponents).astype("<u4")
    theirs = csiread().Nexmon(None, chip=chip, bw=20, if_report=False)
    theirs.pmsg(b"\x11" * 4 + nexmon_packet(words)[4:])
    assert_alike(csi.parse_nexmon(nexmon_packet(words), chip).gains, theirs.csi[0])


def assert_alike(ours, theirs):
    """csiread scales each packet by a power of two, and rounds."""
    ours, theirs = ours[ours != 0], np.fft.fftshift(theirs)[ours != 0]
    scale = 2 ** np.round(np.log2(np.abs(theirs).sum() / np.abs(ours).sum()))
    assert np.abs(scale * ours - theirs).max() < 1.5


def test_real_esp32_lines_agree_with_csiread():
    path = outside_data("captures/esp32.csv")
    (theirs := csiread().ESP32(str(path), if_report=False)).read()
    for line, gains, rssi in zip(
        path.read_text().splitlines(), theirs.csi, theirs.rssi, strict=True
    ):
        packet = csi.parse_esp32(line)
        used = packet.gains != 0
        assert (packet.rssi_dbm, used.sum()) == (rssi, 52)
        assert packet.gains[used].tolist() == gains[used].tolist()


def test_real_nexmon_packets_agree_with_csiread():
    path = outside_data("captures/nexmon.pcap")
    (theirs := csiread().Nexmon(str(path), chip="4358", bw=80, if_report=False)).read()
    for index in np.flatnonzero(theirs.spatial == 0):
        packet = csi.parse_nexmon(path.read_bytes()[24 + 1100 * index + 58 :][:1042], None)
        assert (packet.core, packet.rssi_dbm) == (theirs.core[index], None)
        assert np.count_nonzero(packet.gains) == 233
        assert_alike(packet.gains, theirs.csi[index])
