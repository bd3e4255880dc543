"""A search of your own, beside irsd's round: python greedy_search.py [CONFIG]

With a config it uses that running daemon and its radio. With none, it starts an emulated bench.
"""

import contextlib
import sys

import numpy as np

import irsd
from sim_hardware import EmulatedBench


def greedy(measure, rows, cols):
    """Flip each column and then each row, twice over, and keep each flip that helps."""
    pattern = np.zeros((rows, cols), int)
    lines = [np.s_[:, col] for col in range(cols)] + [np.s_[row, :] for row in range(rows)]
    best_dbm = measure(pattern)[0]
    for line in 2 * lines:
        trial = pattern.copy()
        trial[line] ^= 1
        if (trial_dbm := measure(trial)[0]) > best_dbm:
            pattern, best_dbm = trial, trial_dbm
    return pattern, 1 + 2 * len(lines)


with contextlib.ExitStack() as stack:
    if sys.argv[1:]:
        client = stack.enter_context(irsd.Client.from_config(sys.argv[1]))
    else:
        client = stack.enter_context(EmulatedBench()).client
    [panel] = client.status()["panels"]

    with client.experiment():
        pattern, readings = greedy(client.measure, panel["rows"], panel["cols"])
    found = client.sound(wait=True, fresh=True)["states"]
    probes = client.status()["sounding"]["last"]["probes"]

    print(f"zeros:  {client.measure(0 * pattern, repeats=8)[0]:.1f} dBm")
    print(f"greedy: {client.measure(pattern, repeats=8)[0]:.1f} dBm, from {readings} readings")
    print(f"irsd:   {client.measure(found, repeats=8)[0]:.1f} dBm, from {probes} readings")
