"""Send one channel estimate, and use its decision.

python send_estimate.py [ESTIMATES DECISIONS CONTROL]
"""

import sys

import numpy as np

import irsd

F, M, K, N = 16, 4, 2, 256  # subcarriers, antennas, devices, elements
generator = np.random.default_rng(0)


def estimate(*shape: int, gain: float) -> np.ndarray:
    """Stands in for your radio: amplitude gains, with path loss."""
    return gain * (generator.normal(size=shape) + 1j * generator.normal(size=shape))


channel = irsd.Channel(h_d=estimate(M, K, gain=1e-6), cascade=estimate(M, K, N, gain=5e-8))
devices = [irsd.Device(id="camera", task_bits=400_000), irsd.Device(id="drone")]

with irsd.Client(*sys.argv[1:]) as client:
    decision = client.send(channel, devices)
    # An OFDM radio puts its F subcarriers first. One pattern then serves them all.
    wide = irsd.Channel.wideband(estimate(F, M, K, gain=1e-6), estimate(F, M, K, N, gain=5e-8))
    over_band = client.send(wide, devices, detector=False)

print("confirmed by the boards:", decision["confirmed"])
for device in decision["devices"]:
    print("{id} offloads {offload_bits} bits, and is done in {latency_s:.4f} s".format(**device))
print(f"over {F} subcarriers:", [round(d["power_dbm"], 1) for d in over_band["devices"]], "dBm")
