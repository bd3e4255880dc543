"""Be the radio for one sounding round, for a daemon with `mode = "power"` in [sounding].

python answer_probes.py [ESTIMATES DECISIONS CONTROL]
"""

import sys

import numpy as np

import irsd


def measure(states: np.ndarray) -> list[float]:
    """Return the received power of each device, in dBm. Read your own receiver here."""
    cascade = 1e-6 * np.exp(0.1j * np.arange(len(states)) ** 2)
    return [20 * np.log10(abs(5e-6 + cascade @ (1 - 2 * states)))]


with irsd.Client(*sys.argv[1:]) as client:
    before = measure(np.array(client.status()["states"]))
    decision = client.answer_probes(measure)

print(f"from {before[0]:.1f} dBm to {measure(np.array(decision['states']))[0]:.1f} dBm")
