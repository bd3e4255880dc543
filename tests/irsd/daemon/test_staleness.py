"""When something stops, nothing goes on claiming the last good figures."""

import csv
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np

from irsd.files.recordings.history import read_history
from tests.irsd.daemon.probing.test_figures import Lab, device_gauges
from tests.support.machine import irsd_cli, wait_until

TRACKED = (
    'track = true\ntimeout_s = 0.5\n[estimates]\nidle_after_s = 1\n[recording]\npath = "run.irsd"'
)


def failed(lab):
    return [fault["part"] for fault in lab.status()["faults"]]


def test_a_lost_board_and_a_stopped_analyser_each_end_the_decision_and_are_blamed(rig):
    with Lab(rig, TRACKED) as lab:
        withdrawn, [board] = lab.bench.listen("withdrawn"), lab.status()["panels"]
        assert board["emulated"]
        wait_until(lambda: "tracking" in lab.ends[-1])
        lab.bench.board.unplug()
        assert withdrawn()["reason"] == "a board is out of reach"
        wait_until(lambda: lab.status()["decision_age_s"] > 3)
        status = lab.status()
        assert (status["decision_is_current"], status["measured"]) == (False, None)
        assert (failed(lab), device_gauges(lab)) == ([board["name"]], [])

        lab.bench.board.plug()
        wait_until(lambda: lab.status()["decision_is_current"])
        lab.spoil = lambda values: values * np.nan
        wait_until(lambda: lab.status()["withdrawn"] == "the radio is silent")
        assert (failed(lab), device_gauges(lab)) == (["the radio"], [])
        assert "gives no usable reading" in lab.terminal()


def test_a_recording_has_its_events_and_the_gap_of_a_killed_daemon(rig):
    with Lab(rig, TRACKED) as lab:
        wait_until(lambda: len(lab.ends) > 15)
    bench, path = lab.bench, lab.bench.path.with_name("run.irsd")
    bench.client.hold()
    bench.daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: lab.metric("irsd_reloads_total", outcome="applied"))
    bench.daemon.process.kill()
    bench.daemon.stop()
    bench.daemon.start()
    bench.daemon.stop()
    rows = list(read_history(path))
    events = [row for kind, row in rows if kind == "event"]
    names = [row["event"] for row in events if row["event"] not in ("outage", "recovery")]
    assert names == ["start", "round", "hold", "reload", "gap", "start", "stop"]
    assert [row["mode"] for kind, row in rows if kind == "mode"].count("stopped") == 2
    assert sum(kind == "decision" for kind, _ in rows) >= len(lab.ends)

    held_at = datetime.fromtimestamp(
        next(e["time_s"] for e in events if e["event"] == "hold") - 1e-3
    )
    out = path.with_name("events.csv")
    irsd_cli("export", path, "--events", "--from", held_at.isoformat(), "--out", out)
    assert next(csv.DictReader(out.read_text().splitlines()))["event"] == "hold"
    late = irsd_cli("export", path, "--from", "2999-01-01T00:00", "--out", out, status=2)
    assert "It runs from" in late.stderr
    assert "gap  nothing was recorded" in irsd_cli("plot", path).stderr


def test_clients_that_come_and_go_at_once_are_no_dropped_peers(rig):
    bench = rig()

    def ask(_):
        with bench.daemon.client() as client:
            return [client.status() for _ in range(100)]

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(ask, range(6)))
    assert bench.client.status()["dropped_peers"]["oversize"] == 0
