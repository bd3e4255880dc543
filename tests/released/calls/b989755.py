"""What this release's manual shows. It starts a bench of its own."""

from zlib import crc32

from sim_hardware import EmulatedBench

CONFIG = """
[[panels]]
driver = "open-source-ris"
port = "panel.tty"
[sounding]
mode = "power"
readings = 128
[[devices]]
id = "ue1"
[[devices]]
id = "ue2"
[edge]
function = "zlib:crc32"
workers = 1
"""

with EmulatedBench(CONFIG) as bench:
    client = bench.client
    client.sound(wait=True)
    client.resume()
    decision = client.demand([{"id": "ue2", "task_bits": 8e6}])
    assert decision["devices"][1]["offload_bits"] > 0 and decision["latency_s"] > 0
    client.demand(None)
    client.report_task("ue2", 0.42)
    assert client.status()["tasks"]["ue2"]["count"] == 1

    frames = [bytes([n]) * 16_000 for n in range(6)]
    edge = bench.offloader(device=0)
    assert edge.map(crc32, frames) == list(map(crc32, frames))
    assert "{latency_s:.2f} s, {offloaded} of {items}".format(**edge.last).endswith("of 6")
