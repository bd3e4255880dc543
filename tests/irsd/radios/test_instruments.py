"""A program, and a GNU Radio stream."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
import zmq

from irsd.radios.instrument import NoReading
from irsd.wire.inbound import BadMessage, decode
from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import background, lacks
from tests.support.radios import receiver, repeating


@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        ("print('signal: -47 dBm; $(x)')", -47),
        ("print('rssi -47, noise -95')", "finds nothing.*numbers are -47, -95"),
        ("print('signal: 3.5e-10')", "looks like watts"),
        ("print('signal: 36')", r"\+36.0 dBm is absurd"),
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
            assert radio.read().power_dbm == outcome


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
    with background("/usr/bin/python3", "-c", FLOWGRAPH, address, stdout=subprocess.PIPE) as graph:
        pdu = bytes.fromhex(graph.stdout.readline())
        with receiver("iq", address=address) as radio:
            assert radio.read()[0] == pytest.approx(-20, abs=0.01)
    with pytest.raises(BadMessage, match="GNU Radio PDU"):
        decode([pdu], None)


def test_a_header_that_was_cut_to_255_bytes_is_called_so():
    with pytest.raises(BadMessage, match="cut to 255 bytes"):
        decode([b'{"v": 1, "sender": "'.ljust(255, b"x")], None)


IW = """#!/bin/sh
echo >> "$0.calls"
calls=$(wc -l < "$0.calls")
frames=$((calls / {every}))
printf 'Connected to 02:00:00:00:00:01 (on wlan0)\\n\\tRX: 90 bytes (%d packets)\\n' $frames
printf '\\tsignal: -%d dBm\\n' $((40 + frames))
"""


def iw_keys(folder, calls_per_frame):
    """Write an `iw` that counts a new frame every so many calls, and return its radio's keys."""
    iw = folder / "iw"
    iw.write_text(IW.format(every=calls_per_frame))
    iw.chmod(0o755)
    return {"run": [str(iw), "dev", "wlan0", "link"], "match": r"signal: (\S+)"}


def test_iw_is_read_only_after_a_new_frame(tmp_path):
    with receiver("command", **iw_keys(tmp_path, 3)) as radio:
        assert [radio.read().power_dbm for _ in range(2)] == [-41, -42]


def test_iw_with_no_traffic_gives_no_reading(tmp_path):
    keys = iw_keys(tmp_path, 10**6)
    with receiver("command", 1, **keys) as radio, pytest.raises(NoReading, match="Keep traffic"):
        radio.read()


def test_with_an_empty_counter_no_frame_is_waited_for(tmp_path):
    with receiver("command", counter="", **iw_keys(tmp_path, 10**6)) as radio:
        assert radio.read().power_dbm == -40


def test_iws_level_of_an_old_acknowledgement_is_no_reading():
    said = "\tsignal:  \t0 dBm\n\tlast ack signal:-48 dBm\n\tavg ack signal:\t-61 dBm"
    run = [sys.executable, "-c", f"print({said!r})"]
    with receiver("command", run=run, match=r"signal:\s+(-\d+)") as radio, pytest.raises(NoReading):
        radio.read()
    with receiver("command", run=run, match=r"avg ack signal:\s+(-\d+)") as radio:
        assert radio.read().power_dbm == -61
