"""What a program could call at this release. Its argument is the config of a running daemon."""

import socketserver
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np

import irsd


def run(line):
    command = [sys.executable, "-m", "irsd", *line.split()]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


states = np.arange(256) // 3 % 2
with irsd.Client.from_config(sys.argv[1], timeout_s=60) as client:
    for shape in ((8, 32), (32, 8), (1, 256), (256, 1), (4, 8, 8)):
        assert client.set(states.reshape(shape))["states"] == states.tolist()
    assert client.set("0x" + "F0" * 32)["states"][:8] == [1, 1, 1, 1, 0, 0, 0, 0]

generator = np.random.default_rng(0)
for subcarriers, names in ((2, ("h_d", "h_r", "G")), (3, ("Hd", "Hr", "G"))):
    shapes = [(subcarriers, *own, 5) for own in ((4, 2), (16, 2), (4, 16))]
    arrays = [1e-4 * (generator.normal(size=(*shape, 2)) @ [1, 1j]) for shape in shapes]
    np.savez("wide.npz", **dict(zip(names, arrays, strict=True)))
    assert run("solve wide.npz --bits 1 --solver bcd --json").count('"no_irs_latency_s"') >= 5


class Analyser(socketserver.StreamRequestHandler):
    def handle(self):
        answers = {b"MARK?": self.server.marker, b"SYST:ERR?": b'0,"No error"', b"*OPC?": b"1"}
        for line in self.rfile:
            if b"?" in line:
                self.wfile.write(answers.get(line.strip().split(b";")[-1], b"1") + b"\n")


with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Analyser) as server:
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, daemon=True).start()
    Path("lab.toml").write_text(
        '[[panels]]\ndriver = "open-source-ris"\nport = "none.tty"\n[[radios]]\nkind = "scpi"\n'
        f'resource = "TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"\n'
        'query = "MARK?"\nreply = "dbm"\n'
    )
    for server.marker in (b"0.00", b"0.42", b"33"):
        command = [sys.executable, "-m", "irsd", "check", "lab.toml", "--probe"]
        said = subprocess.run(command, capture_output=True, text=True, check=False)
        assert f"{float(server.marker):.1f} dBm" in said.stdout, said  # the board is not there
