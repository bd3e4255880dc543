import re
import subprocess
import sys

import numpy as np
import pytest

from irsd import Cell, Channel, Device, solve
from irsd.wire.devices import Defaults
from irsd.wire.inbound import decode
from tests.support.machine import ROOT, background, lacks, program, run
from tests.support.rig import panel

EXAMPLES = ROOT / "examples"
SYSTEM_PYTHON = "/usr/bin/python3"


def addresses(bench):
    sockets = bench.config.sockets
    return sockets.estimates, sockets.decisions, sockets.control


def optimum_s(channel, bench):
    return solve(channel, [Device()] * channel.devices, Cell(), bench.config.codebook).latency_s


def test_the_python_sender(rig):
    bench = rig()
    printed = run(sys.executable, EXAMPLES / "send_estimate.py", *addresses(bench)).stdout
    assert "boards: True\ncamera offloads" in printed


def test_the_sounding_radio(rig):
    bench = rig(panel("irsp", keys="rows = 4\ncols = 8\nbits = 1\n") + '[sounding]\nmode = "power"')
    printed = run(sys.executable, EXAMPLES / "answer_probes.py", *addresses(bench)).stdout
    before, after = map(float, re.findall(r"(\S+) dBm", printed))
    assert after > before + 6


def test_the_octave_sender(rig):
    octave = program("octave-cli")
    if subprocess.run([octave, "--eval", "pkg load zeromq"], capture_output=True).returncode:
        lacks("octave-zeromq")
    bench = rig()
    call = "send_estimate('{}', '{}');".format(*addresses(bench))
    printed = run(octave, "--path", EXAMPLES, "--eval", call).stdout
    m, k, n = (np.arange(1, size + 1) for size in (4, 2, 256))
    channel = Channel.from_links(
        1e-6 * np.exp(1j * np.outer(m, k)),
        1e-3 * np.exp(0.1j * np.outer(n**2, k)),
        5e-5 * np.exp(0.7j * np.outer(m, n)),
    )
    assert float(printed.split()[0]) == pytest.approx(1e3 * optimum_s(channel, bench), rel=1e-3)


@pytest.mark.parametrize("key", ["", "cell"])
@pytest.mark.parametrize("tags", ["--tags", "--no-tags"])
def test_the_gnu_radio_flowgraph(rig, key, tags):
    found = subprocess.run(f"{SYSTEM_PYTHON} -c 'import gnuradio'", shell=True, capture_output=True)
    if found.returncode:
        lacks("gnuradio")
    body, sockets = (EXAMPLES / "gnuradio.toml").read_text().split("[sockets]")
    bench = rig(body, sockets=sockets + f'estimates_topic = "{key}"')
    receive = bench.listen("decision", "reject")
    script, address = EXAMPLES / "gnuradio_flowgraph.py", bench.config.sockets.estimates
    with background(SYSTEM_PYTHON, script, address, f"--key={key}", tags):
        latencies = [receive()["latency_s"] for _ in range(5)]
    cascade = 5e-8 * np.exp(0.1j * np.arange(512) ** 2).reshape(2, 1, 256)
    expected = optimum_s(Channel(np.full((2, 1), 1e-6), cascade), bench)
    assert latencies[-1] == pytest.approx(expected, rel=1e-3)


def test_octave_builds_a_wideband_estimate(tmp_path):
    script = (
        "f = irsd_estimate(1, ones(3, 2), reshape(1:12, 3, 4), 2i * ones(3, 2, 4), 3);"
        "for i = 1:4, file = fopen(num2str(i), 'w'); fwrite(file, f{i}); fclose(file); end"
    )
    run(program("octave-cli"), "--path", EXAMPLES, "--eval", script, cwd=tmp_path)
    frames = [(tmp_path / name).read_bytes() for name in "1234"]
    channel = decode(frames, Defaults(Cell(), Device())).channel
    assert channel.cascade[:, 1, 0].tolist() == (2j * np.arange(1, 13).reshape(4, 3).T).tolist()


def test_the_greedy_search():
    said = run(sys.executable, ROOT / "examples/greedy_search.py").stdout
    zeros, greedy, ours = map(float, re.findall(r"(\S+) dBm", said))
    assert zeros + 10 < greedy < ours + 1
