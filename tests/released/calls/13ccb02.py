"""What this release's manual shows. The argument is the config of a running daemon."""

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


with irsd.Client.from_config(sys.argv[1], timeout_s=60) as client:
    assert client.set("0x" + "F0" * 32)["states"][:8] == [1, 1, 1, 1, 0, 0, 0, 0]

# Five realisations of a wideband channel. The file has too many axes to be narrowband.
generator = np.random.default_rng(0)
delay = np.exp(-0.1j * np.arange(8)).reshape(8, 1, 1, 1)
arrays = [
    1e-4 * delay * (generator.normal(size=(*shape, 5, 2)) @ [1, 1j])
    for shape in ((4, 2), (16, 2), (4, 16))
]
named_axes = "--array h_d=h_d:FMKT --array h_r=h_r:FNKT --array G=G:FMNT"
for names, flags in ((("h_d", "h_r", "G"), named_axes), (("Hd", "hr", "G"), "")):
    np.savez("wide.npz", **dict(zip(names, arrays, strict=True)))
    said = run(f"solve wide.npz {flags} --bits 1 --solver bcd --json")
    assert said.count('"no_irs_latency_s"') >= 5


class Analyser(socketserver.StreamRequestHandler):
    def handle(self):
        answers = {b"MARK?": b"-61.5", b"SYST:ERR?": b'0,"No error"', b"*OPC?": b"1"}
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
    command = [sys.executable, "-m", "irsd", "check", "lab.toml", "--probe"]
    checked = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "-61.5 dBm" in checked.stdout, checked  # the board is not there
