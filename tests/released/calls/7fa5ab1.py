"""What this release's manual shows. The argument is the config of a running daemon."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np

import irsd

generator = np.random.default_rng(0)
h_d, h_r, G = (
    size * (generator.normal(size=(*shape, 2)) @ [1, 1j])
    for size, shape in ((1e-6, (4, 2)), (1e-3, (256, 2)), (1e-4, (4, 256)))
)
channel = irsd.Channel.from_links(h_d=h_d, h_r=h_r, G=G)
devices = [irsd.Device(task_bits=3e5, cycles_per_bit=750, local_hz=5e8)] * 2
cell = irsd.Cell(bandwidth_hz=1e6, tx_power_dbm=0, noise_dbm=-90, edge_hz=5e10)
decision = irsd.solve(channel, devices, cell, irsd.Codebook.uniform(bits=1), solver="bcd")
assert decision.states.shape == (256,)
assert 0 < decision.latency_s < 0.45

sockets = tomllib.loads(Path(sys.argv[1]).read_text())["sockets"]
with irsd.Client(
    sockets["estimates"], sockets["decisions"], sockets["control"], timeout_s=60
) as client:
    assert client.resume()["mode"] != "held"
    sent = client.send(channel, devices, seq=7, noise_dbm=-90)
    assert {"seq", "states", "confirmed", "latency_s", "no_irs_latency_s", "devices"} <= set(sent)
    states = np.arange(256) // 3 % 2
    for form in (states, states.tolist()):
        assert client.set(form)["states"] == states.tolist()
    assert client.hold()["mode"] == "held"

np.savez("channel.npz", a=h_d, b=h_r, c=G)
for line in (
    "check CONFIG",
    "status -c CONFIG --json",
    f"set 0x{'F0' * 32} -c CONFIG",
    "solve channel.npz --array h_d=a --array h_r=b --array G=c --bits 1 --solver bcd --out r.mat",
):
    words = [sys.argv[1] if word == "CONFIG" else word for word in line.split()]
    subprocess.run([sys.executable, "-m", "irsd", *words], check=True)
