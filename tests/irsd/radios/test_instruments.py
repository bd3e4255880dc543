"""Each kind of instrument, against something on the other side of a real socket or port."""

import contextlib
import os
import socket
import struct
import subprocess
import sys
import threading
import tty

import csiread
import numpy as np
import pytest
import zmq

from irsd.config.radios import KINDS
from irsd.radios import csi
from irsd.radios.instrument import NoReading
from irsd.radios.rack import Receiver
from irsd.wire.inbound import BadMessage, decode
from sim_hardware.daemon_process import free_addresses
from sim_hardware.world.instruments import Analyser
from tests.support.machine import Background, lacks, outside_data, own_loopback, wait_until

GAINS = 1e-3 * np.exp(1j * np.arange(40))
MARKER, TRACE = {"query": "CALC:MARK1:Y?"}, {"query": "CALC1:DATA? SDATA", "reply": "trace"}
SENDER = "02:00:00:00:00:01"


def receiver(kind, timeout_s=20, **keys):
    return contextlib.closing(Receiver(1, KINDS[kind](kind=kind, timeout_s=timeout_s, **keys), 0.0))


@contextlib.contextmanager
def repeating(action):
    over = threading.Event()

    def run():
        while not over.wait(0.002):
            action()

    (thread := threading.Thread(target=run)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()


@pytest.fixture
def analyser():
    host, port = free_addresses(1, own_loopback())[0].split(":")
    made = Analyser(lambda: GAINS * made.level, 0.0, (host, int(port)))
    made.level, made.resource = 1, f"TCPIP::{host}::{port}::SOCKET"
    made.switch_on()
    yield made
    made.switch_off()


def test_a_slow_sweep_is_waited_for(analyser):
    analyser.sweep_s = 0.05
    with receiver("scpi", resource=analyser.resource, trigger=["INIT"], **MARKER) as radio:
        for analyser.level, dbm in ((1, -60), (0.1, -80), (10, -40)):
            assert radio.read()[0] == pytest.approx(dbm, abs=1.5)


@pytest.mark.parametrize(
    "setup", [[], ["FORM REAL,32"], ["FORM REAL,64", "FORM:BORD SWAP"], ["FORM:DATA REAL"]]
)
def test_a_trace_as_text_or_as_a_block(analyser, setup):
    with receiver("scpi", resource=analyser.resource, setup=setup, **TRACE) as radio:
        for _ in range(8):  # so that some block holds a line end
            assert radio.read()[1] == pytest.approx(GAINS, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "said", "cause"),
    [
        (MARKER, b"9.91E37\n", "has no value"),
        (MARKER, b"-5", "no whole reply"),
        (MARKER, b"\xff hello\n", "not a power"),
        (TRACE, b"1,9.91E37\n", "9.91E37"),
        (TRACE, b"1,2,3\n", "no pairs"),
        (TRACE, b"#3100abc", "no whole reply"),
    ],
)
def test_nonsense_is_never_a_reading_and_passes(analyser, keys, said, cause):
    with receiver("scpi", 1, resource=analyser.resource, **keys) as radio:
        analyser.mishaps.append(said)
        with pytest.raises(NoReading, match=cause):
            radio.read()
        assert radio.read()[0] == pytest.approx(-60, abs=1.5)


def test_an_error_an_absence_and_a_restart(analyser):
    with (
        receiver("scpi", resource=analyser.resource, setup=["NONSENSE"], **MARKER) as radio,
        pytest.raises(NoReading, match=r"setup.*Undefined header"),
    ):
        radio.read()
    with receiver("scpi", 1, resource=analyser.resource, **MARKER) as radio:
        radio.read()
        analyser.errors.append('-221,"Overload"')
        for cause in ("Overload", "radio 1 .scpi"):
            with pytest.raises(NoReading, match=cause):
                radio.read()
            analyser.switch_off()
        analyser.switch_on()
        assert radio.read()[0] == pytest.approx(-60, abs=1.5)


@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        ("print('signal: -47 dBm; $(x)')", -47),
        ("print('not connected')", "finds nothing"),
        ("print('signal: nan')", "not a power"),
        ("import sys; print('signal: -3'); sys.exit('no device')", "status 1.*no device"),
        ("import time; time.sleep(600)", "did not end"),
    ],
)
def test_a_command(script, outcome):
    timeout_s = 0.3 if "sleep" in script else 20
    with receiver(
        "command", timeout_s, run=[sys.executable, "-c", script], match=r"signal: (\S+)"
    ) as radio:
        if isinstance(outcome, str):
            with pytest.raises(NoReading, match=outcome):
                radio.read()
        else:
            assert radio.read() == (outcome, None)


@pytest.mark.parametrize("kind", [zmq.PUB, zmq.PUSH])
def test_iq_samples_from_before_a_reading_are_dropped(kind):
    address, level = "tcp://" + free_addresses(1, own_loopback())[0], [1.0]
    with zmq.Context() as context, context.socket(kind) as sink:
        sink.linger, sink.sndtimeo = 0, 1
        sink.bind(address)

        def send():
            with contextlib.suppress(zmq.Again):
                sink.send(np.full(100, level[0], "<c8").tobytes())

        with repeating(send), receiver("iq", address=address, samples=1000, offset_db=-30) as radio:
            for level[0], dbm in ((0.1, -50), (1.0, -30), (10.0, -10)):
                assert radio.read()[0] == pytest.approx(dbm, abs=1)


FLOWGRAPH = """
import sys, pmt
from gnuradio import analog, blocks, gr, zeromq
top = gr.top_block()
source = analog.sig_source_c(1e5, analog.GR_COS_WAVE, 1e3, 0.1)
top.connect(source, blocks.throttle(8, 1e5), zeromq.pub_sink(8, 1, sys.argv[1], 100, True))
about = pmt.dict_add(pmt.make_dict(), pmt.intern("n"), pmt.from_long(1))
pdu = pmt.cons(about, pmt.init_c32vector(2, [1, 2]))
print(bytes(pmt.serialize_str(pdu)).hex(), flush=True)
top.run()
"""


def test_the_real_gnu_radio_and_its_pdus():
    if subprocess.run(["/usr/bin/env", "/usr/bin/python3", "-c", "import gnuradio"]).returncode:
        lacks("gnuradio")
    address = "tcp://" + free_addresses(1, own_loopback())[0]
    with Background("/usr/bin/python3", "-c", FLOWGRAPH, address, stdout=subprocess.PIPE) as graph:
        pdu = bytes.fromhex(graph.stdout.readline())
        with receiver("iq", address=address) as radio:
            assert radio.read()[0] == pytest.approx(-20, abs=0.01)
    with pytest.raises(BadMessage, match="GNU Radio PDU"):
        decode([pdu], None)
    with pytest.raises(BadMessage, match="cut to 255 bytes"):
        decode([b'{"v": 1, "sender": "'.ljust(255, b"x")], None)


def esp32_line(layout, sender=SENDER, rssi=-50):
    pairs = [n for k in range(64) for n in ((0, 0) if 27 <= k <= 37 else (4, 3))]
    return {
        "tool": f"CSI_DATA,AP,{sender},{rssi},11,1,0,80.36,128,[{' '.join(map(str, pairs))} ]",
        "esp-csi": f'CSI_DATA,7,{sender},{rssi},11,1,0,128,0,"[{",".join(map(str, pairs))}]"',
    }[layout]


@pytest.mark.parametrize("layout", ["tool", "esp-csi"])
def test_an_esp32_on_a_port_with_other_senders_and_torn_lines(layout):
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    said = [
        esp32_line(layout, "02:00:00:00:00:02", -20),
        esp32_line(layout, rssi=-9)[:90],
        "I (5) boot",
        esp32_line(layout),
    ]

    def talk():
        with contextlib.suppress(BlockingIOError):
            os.write(master, "\r\n".join([*said, ""]).encode())

    with repeating(talk):
        with receiver("esp32", port=os.ttyname(slave), sender=SENDER) as radio:
            dbm, gains = radio.read()
        with (
            receiver("esp32", port=os.ttyname(slave)) as radio,
            pytest.raises(NoReading, match="choose one"),
        ):
            radio.read()
    assert dbm == 10 * np.log10(np.mean(np.abs(gains) ** 2)).round(9) == -50
    assert np.flatnonzero(gains == 0).tolist() == [*range(6), 32, 33, *range(59, 64)]
    assert np.angle(gains[10]) == pytest.approx(np.angle(3 + 4j))
    os.close(master)
    os.close(slave)


def test_real_esp32_lines_agree_with_csiread():
    path = outside_data("captures/esp32.csv")
    (theirs := csiread.ESP32(str(path), if_report=False)).read()
    for line, gains, rssi in zip(
        path.read_text().splitlines(), theirs.csi, theirs.rssi, strict=True
    ):
        packet = csi.parse_esp32(line)
        used = packet.gains != 0
        assert (packet.rssi_dbm, used.sum()) == (rssi, 52)
        assert packet.gains[used].tolist() == gains[used].tolist()


def test_nexmon_over_udp_is_scaled_by_its_rssi():
    [address], values = free_addresses(1, own_loopback()), np.arange(128, dtype="<i2")
    packets = [
        struct.pack("<HbB6sHHHH", 0x1111, rssi, 0, bytes([2, 0, 0, 0, 0, last]), 0, 0, 0, 0x65)
        + values.tobytes()
        for rssi, last in ((-20, 2), (-61, 1))
    ]
    with socket.socket(type=socket.SOCK_DGRAM) as card:
        host, port = address.split(":")
        with (
            repeating(
                lambda: [card.sendto(data, (host, int(port))) for data in (b"junk", *packets)]
            ),
            receiver("nexmon", listen=address, sender=SENDER) as radio,
        ):
            dbm, gains = wait_until(radio.read)
    assert dbm == -61
    assert gains[34] / gains[33] == pytest.approx((4 + 5j) / (2 + 3j))


def test_real_nexmon_packets_agree_with_csiread():
    path = outside_data("captures/nexmon.pcap")
    (theirs := csiread.Nexmon(str(path), chip="4358", bw=80, if_report=False)).read()
    for index, gains in enumerate(theirs.csi):
        packet = csi.parse_nexmon(path.read_bytes()[24 + 1100 * index + 58 :][:1042], None)
        assert (packet is None) == bool(theirs.spatial[index])
        if packet is not None:
            used = packet.gains != 0
            assert (packet.core, packet.rssi_dbm, used.sum()) == (theirs.core[index], None, 234)
            assert packet.gains[used].tolist() == np.fft.fftshift(gains)[used].tolist()
