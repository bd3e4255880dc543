"""What this release's manual shows. It starts a bench of its own."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import irsd
from sim_hardware import EmulatedBench

with EmulatedBench(bench="ideal", seed=0) as bench:
    client, config = bench.client, bench.config_path
    assert (
        client.sound(fresh=True, wait=True)["measured_dbm"]["after"][0] > bench.best_power_dbm() - 3
    )
    with client.experiment():
        assert client.measure(np.zeros((16, 16)), repeats=2).shape == (1,)
    assert len(list(client.sweep(["0x" + "F0" * 32, [0] * 256], traces=False))) == 2
    assert {"decision_is_current", "decision_age_s", "measured", "stored"} <= set(client.status())
    assert irsd.beam_db(bench.states, config, (0, 0), [0, 30]).shape == (2,)
    for line in (
        f"save beams.txt --name door -c {config}",
        f"set beams.txt --pick door -c {config}",
        f"sweep beams.txt --out log.csv --tag angle_deg=0 --repeats 2 -c {config}",
        "plot log.csv --x angle_deg --where pattern=door --size column --out log.png",
    ):
        subprocess.run([sys.executable, "-m", "irsd", *line.split()], check=True)
    assert Path("log.png").exists()
