import re

from tests.support.machine import ROOT
from tests.support.rig import panel


def test_the_page_of_metrics_has_those_of_the_code(rig):
    bench = rig(panel("irsp") + '[recording]\npath = "run.irsd"\n')
    bench.step()
    bench.client.report_task("ue1", 0.3, predicted_s=0.25)
    found = set(re.findall(r"(?m)^# TYPE irsd_(\w+)", bench.daemon.scrape()))
    for path in (ROOT / "irsd/daemon").rglob("*.py"):  # gauges that appear with their first value
        found |= set(
            re.findall(r'"((?:sounding|meter|solver|quantization)_\w+)",\s+"', path.read_text())
        )
    page = (ROOT / "docs/reference/metrics.md").read_text("utf-8").partition("## Alerts")[0]
    assert found == set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (.*?) \|", page))))
