import re

from sim_hardware import EmulatedBench
from sim_hardware.bench_config import BOARD
from sim_hardware.world.scenario import Scenario
from tests.support.machine import ROOT, wait_until


def test_the_page_of_metrics_has_those_of_the_daemon_and_no_others():
    page = (ROOT / "docs/reference/metrics.md").read_text("utf-8").partition("## Alerts")[0]
    listed = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (.*?) \|", page))))
    with EmulatedBench(BOARD + '[recording]\npath = "run.irsd"\n') as bench:
        client = bench.client
        client.sound(wait=True)
        client.resume()
        client.report_task("ue1", 0.3, predicted_s=0.25)

        def has_drift():
            client.send_reading(bench.true_power_dbm())
            return client.status()["sounding"]["drift_db"] is not None

        def served():
            client.send(*Scenario.sized(2, 2, 256).draw(0))
            client.announce_edge({"policy": "auto", "functions": [], "workers": 1})
            return set(re.findall(r"(?m)^# TYPE irsd_(\w+)", bench._daemon.scrape()))

        wait_until(has_drift)
        wait_until(lambda: "quantization_loss_ratio" in served())
        assert served() == listed
