import json
import re
import shutil
import subprocess
import sys
import urllib.parse
import urllib.request

from sim_hardware.daemon_process import free_addresses, own_loopback
from tests.support.machine import ROOT, background, program, run, wait_until
from tests.support.rig import panel

PROMETHEUS = ROOT / "configs/prometheus"
DASHBOARD = ROOT / "configs/grafana/dashboards/irsd.json"


def test_the_dashboard_is_what_its_builder_prints():
    assert run(sys.executable, ROOT / "tools/build_dashboard.py").stdout == DASHBOARD.read_text()


def test_every_alert_passes_its_unit_test():
    run(program("promtool"), "check", "config", "prometheus.yml", cwd=PROMETHEUS)
    run("promtool", "test", "rules", "irsd-alerts.test.yml", cwd=PROMETHEUS)
    rules, tests = ((PROMETHEUS / f"irsd-alerts{end}.yml").read_text() for end in ("", ".test"))
    assert set(re.findall(r"alert: (\w+)", rules)) == set(re.findall(r"alertname: (\w+)", tests))


def test_every_query_returns_data_from_a_real_prometheus(rig, tmp_path):
    server, bench = program("prometheus"), rig(panel("irsp"))
    instance, (address,) = bench.config.metrics.listen, free_addresses(1, own_loopback())
    shutil.copy(PROMETHEUS / "irsd-alerts.yml", tmp_path)
    scrape = (PROMETHEUS / "prometheus.yml").read_text().replace("127.0.0.1:9470", instance)
    (tmp_path / "prometheus.yml").write_text(scrape.replace("5s", "500ms"))
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [target["expr"] for each in panels for target in each.get("targets", [])]
    queries += set(re.findall(r"irsd_\w+", (PROMETHEUS / "irsd-alerts.yml").read_text()))
    queries.remove("irsd_missing")  # which needs a base station, and is scraped in its tests
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def has_data(query):
        bench.step()
        bench.client.report_task("ue1", 0.3, predicted_s=0.25, steered=False, deadline_s=0.4)
        bench.client.announce_edge({"policy": "auto", "functions": [], "workers": 1})
        query = query.replace("$instance", instance).replace("$__rate_interval", "1m")
        try:
            url = f"http://{address}/api/v1/query?" + urllib.parse.urlencode({"query": query})
            with direct.open(url) as reply:
                result = json.load(reply)["data"]["result"]
        except OSError:  # not up yet
            return False
        return result and all(series["value"][1] != "NaN" for series in result)

    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    flags += [f"--web.listen-address={address}"]
    with background(server, *flags, cwd=tmp_path, stderr=subprocess.DEVNULL):
        for query in queries:
            wait_until(lambda query=query: has_data(query), query)
    assert len(queries) > 20
    assert run("promtool", "check", "metrics", input=bench.daemon.scrape()).stderr == ""
