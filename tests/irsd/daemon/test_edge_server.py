"""What the daemon makes of an edge server, and of the tasks that it reports."""

import pytest

from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

SERVER = {"policy": "turns", "functions": [], "workers": 2}
ONLY_B = [{"id": "b", "task_bits": 2e6}]


@pytest.fixture
def bench(rig):
    bench = rig('[[devices]]\nid = "a"\n[[devices]]\nid = "b"\n' + panel())
    bench.client.send(bench.draw()[0])
    return bench


def terminal(bench, *command):
    return irsd_cli(*command, "-c", bench.path).stdout


def test_a_server_that_has_gone_is_a_fault_and_its_demand_lapses(bench):
    client = bench.client
    assert "irsd_edge_up" not in bench.daemon.scrape()
    for_both = client.status()["states"]
    client.announce_edge(SERVER)
    assert client.demand(ONLY_B)["states"] != for_both
    assert bench.daemon.metric("irsd_edge_up") == 1

    wait_until(lambda: client.status()["demand"] is None)
    wait_until(
        lambda: all(device["task_bits"] for device in client.status()["decision"]["devices"])
    )
    assert "the edge server" in [fault["part"] for fault in client.status()["faults"]]
    assert bench.daemon.metric("irsd_edge_up") == 0
    assert "DOWN: it has stopped" in terminal(bench, "status")

    client.demand(ONLY_B)  # of the user's own scheduler, so it stays
    assert "edge server is down" in terminal(bench, "watch", "--seconds", 0.3)
    assert client.status()["demand"] is not None
    assert "the edge server" not in str(client.announce_edge(SERVER)["faults"])


def test_the_rate_is_that_at_which_tasks_end_now(bench):
    for age_s in (2, 0, 4, 1, 3):  # out of order
        bench.client.report_task("a", 0.1, age_s=age_s)
    for age_s in (61, 60):
        bench.client.report_task("b", 0.1, age_s=age_s)
    tasks = bench.client.status()["tasks"]
    assert tasks["a"]["rate_hz"] == pytest.approx(1, rel=0.3)
    assert tasks["b"]["rate_hz"] == 0


def test_measured_tasks_take_the_place_of_the_predicted_latency(bench):
    assert "latency    predicted" in terminal(bench, "status")
    bench.client.report_task("a", 0.227, deadline_s=0.2)
    shown = terminal(bench, "status")
    assert "latency    predicted" not in shown
    assert shown.index("227") < shown.index("dBm")
