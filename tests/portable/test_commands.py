"""Every command, with POSIX's modules hidden. On Windows itself there is nothing to hide."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from irsd.cli.app import PANELS
from sim_hardware.daemon_process import DaemonProcess, free_addresses, write_config
from tests.support.machine import ROOT, background, irsd_cli, run, sim_cli, wait_until
from tests.support.web import ask

HIDDEN = os.environ | (
    {} if os.name == "nt" else {"PYTHONPATH": str(Path(__file__).parent / "no_posix")}
)


def test_every_command_runs_and_a_round_ends(tmp_path):
    used, options = (
        {"run", "radio", "ports", "web", "edge", "offload"},
        {"env": HIDDEN, "cwd": tmp_path},
    )

    def irsd(*arguments, **more):
        used.add(arguments[0])
        config = () if arguments[0] in ("keygen", "write", "export", "plot") else ("-c", path)
        return irsd_cli(*arguments, *config, **options, **more)

    board, analyser, page, edge = free_addresses(4)
    text = (
        (ROOT / "configs/lab.toml")
        .read_text()
        .replace('"panel.tty"', f'"socket://{board}"\ntimeout_s = 2')
    )
    text = text.replace("127.0.0.1::5025", analyser.replace(":", "::")).replace(
        "= 128", "= 64\ntimeout_s = 20"
    )
    keys = 'secret_key = "k.key_secret"\nallowed_clients = ["k.key"]'
    path = write_config(tmp_path, f'{text}[edge]\nlisten = "tcp://{edge}"\nworkers = 1\n', keys)
    irsd("keygen", "k")
    listed = subprocess.run([sys.executable, "-m", "irsd", "ports"], capture_output=True, **options)
    assert listed.returncode == 0 or b"cannot list" in listed.stderr  # as under Wine
    assert "[[radios]]" in irsd("write", "oai").stdout
    module = (sys.executable, "-m")
    with background(*module, "sim_hardware", "run", path, stdout=subprocess.PIPE, **options) as sim:
        wait_until(lambda: "analyser" in sim.stdout.readline())
        assert irsd("check", "--probe").stdout.count("OK: ") == 2
        with (
            DaemonProcess(path, HIDDEN) as daemon,
            background(*module, "irsd", "radio", path, **options),
        ):
            said = irsd("sound", "--wait").stdout
            after, before = map(float, re.search(r"measured (\S+) dBm, from (\S+)", said).groups())
            assert after > before + 6
            irsd("hold")
            irsd("save", "beams.txt", "--name", "found")
            irsd("aim", "--from", "0,0", "--to", "30,0")
            irsd("set", "beams.txt", "--pick", "found")
            assert json.loads(irsd("measure", "--json").stdout)["power_dbm"][0] > before + 6
            turn = ("--vary", "angle=0,1", "--run", f"'{sys.executable}' -c {{angle}}")
            irsd("sweep", "--random", 24, "--out", "log.csv", *turn)
            with background(
                *module, "irsd", "web", path, "--listen", page, stdout=subprocess.PIPE, **options
            ) as web:
                web.stdout.readline()
                assert ask(page, "GET", "/api/status")[1]["held"]
            irsd("resume")
            device = (f"tcp://{edge}", "--device", "ue1", "--tasks", 0, "--items", 4)
            with (
                background(*module, "irsd", "edge", path, **options),
                background(
                    *module, "irsd", "offload", *device, stdout=subprocess.DEVNULL, **options
                ),
            ):
                assert "steering saves" in irsd("compare", "--tasks", 1, "--out", "t.csv").stdout
            assert json.loads(irsd("status", "--json").stdout)["confirmed"]
            irsd("watch", "--seconds", 0.1)
            np.savez(
                tmp_path / "h.npz", h_d=np.full((1, 1), 1e-5j), cascade=np.full((1, 1, 256), 1e-6j)
            )
            irsd("send", "h.npz")
            irsd("calibrate", "--help")
        assert "Traceback" not in daemon.log()
        assert "up       | found ue1" in irsd("up", "--run", "irsd write oai").stderr
    irsd("solve", "h.npz")
    irsd("fit", "log.csv", "--where", "angle=1")
    irsd("export", "run.irsd", "--out", "run.csv")
    irsd("plot", "run.irsd", "--out", "run.png")
    assert used == {c.__name__.removesuffix("_pattern") for group in PANELS.values() for c in group}


def test_the_demo_needs_no_pseudo_terminal():
    said = sim_cli("demo", "--seconds", 0, env=HIDDEN).stdout
    assert "formula predicts for them, on the emulated channel" in said


COM_PORT = """
import sys
from irsd.config import PanelConfig
from irsd.programs import ProgramFailed, run_program
keys = {"driver": "open-source-ris"}
for port in ("COM3", "com3", r"\\\\.\\COM3"):
    panel = PanelConfig.model_validate(keys | {"port": port}, context={"folder": "/a"})
    print(panel.port == port, panel.real_port)
try:
    run_program([sys.executable, "-c", "import time; time.sleep(600)"], 0.2)
except ProgramFailed as error:
    print(error)
"""


def test_a_com_port_is_no_path_and_a_program_is_ended():
    said = run(sys.executable, "-c", COM_PORT, env=HIDDEN).stdout
    assert said.splitlines() == [*["True com3"] * 3, "it did not end within 0.2 s"]
