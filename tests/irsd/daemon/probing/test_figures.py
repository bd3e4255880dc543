"""What the daemon says of the link, against what the radio reads."""

import signal
import sys
import threading

import numpy as np
import pytest

from irsd import Device, Refused
from irsd.background import in_background
from irsd.model.latency import received_dbm
from sim_hardware.world.choice import Choice
from sim_hardware.world.radio import Radio
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

BOARD = panel("irsp", "baud = 921600", keys="rows = 12\ncols = 12\nbits = 1\n")
ONE = (Device(),)


class Lab:
    """A room, and a radio that answers in the background while this is entered."""

    def __init__(self, rig, more="", mode="power", board=BOARD, devices=ONE, **options):
        self.bench = rig(f'{board}[sounding]\nmode = "{mode}"\nreadings = 64\n{more}\n', **options)
        self.room = Choice(self.bench.config, len(devices), 1, None, 0).room()
        self.radio = Radio(self.room, self.bench.surface, devices, pilots=4096)
        self.devices, self.spoil, self.ends = devices, lambda values: values, []
        self.status, self.metric = self.bench.client.status, self.bench.daemon.metric

    def read(self, states):
        return self.spoil(self.radio.read(states))

    def true_dbm(self, states=None):
        channel = self.radio.channel()
        reflection = self.bench.surface.reflection_of(np.array(states or self.bench.latched()))
        return received_dbm(channel.combined(reflection), self.bench.config.defaults.cell)

    def terminal(self):
        return irsd_cli("status", "-c", self.bench.path).stdout

    def __enter__(self):
        self._over = threading.Event()

        def answer():
            with self.bench.daemon.client() as client:
                self.ends.extend(
                    client.follow_rounds(self.read, reading_every_s=0.02, until=self._over.is_set)
                )

        self._answering = in_background(answer)
        wait_until(lambda: self.ends, "a round")
        return self

    def __exit__(self, *_):
        self._over.set()
        self._answering.result()


def device_gauges(lab):
    lines = lab.bench.daemon.scrape().splitlines()
    return [line for line in lines if line.startswith(("irsd_device_", "irsd_latency_"))]


@pytest.mark.parametrize("mode", ["power", "coherent", "unsynchronized"])
def test_a_decision_holds_until_another_pattern_is_set(rig, mode):
    with Lab(rig, mode=mode) as lab:
        decision = lab.ends[0]
        [device], cell = decision["devices"], lab.bench.config.defaults.cell
        assert decision["power_is_measured"]
        assert [device["power_dbm"]] == pytest.approx(lab.true_dbm(), abs=1)
        [direct_dbm] = received_dbm(lab.radio.channel().h_d, cell)
        assert device["no_irs_power_dbm"] in (None, pytest.approx(direct_dbm, abs=3))
        has_gauge = any(line.startswith("irsd_device_no_irs_p") for line in device_gauges(lab))
        assert has_gauge == (device["no_irs_power_dbm"] is not None)
        assert decision["measured_dbm"]["before"] == pytest.approx(lab.true_dbm([0] * 144), abs=1.5)
        assert lab.status()["decision_is_current"]
        assert f"{device['power_dbm']:.1f} dBm measured" in lab.terminal()
        assert device_gauges(lab)

        lab.bench.client.set([0, 1] * 72)
        status = lab.status()
        assert not status["decision_is_current"]
        assert status["decision_age_s"] > 0
        true_dbm = pytest.approx(lab.true_dbm(), abs=2)
        wait_until(lambda: (lab.status()["measured"] or {}).get("power_dbm") == true_dbm)
        assert "none holds now" in (shown := lab.terminal())
        assert f"{device['power_dbm']:.1f}" not in shown.split("sounding")[0]
        assert (device_gauges(lab), lab.metric("irsd_decision_is_current")) == ([], 0)


def test_an_estimates_power_is_called_predicted(rig):
    bench = rig()
    assert not bench.step()["power_is_measured"]
    assert bench.client.status()["measured"] is None
    assert "without, both predicted" in irsd_cli("status", "-c", bench.path).stdout


def test_readings_that_contradict_a_decision_withdraw_it(rig):
    with Lab(rig) as lab:
        lab.spoil = lambda dbm: dbm - 15
        wait_until(lambda: not lab.status()["decision_is_current"])
        assert lab.status()["measured"]["power_dbm"] == pytest.approx(lab.true_dbm() - 15, abs=2)
        lab.spoil = lambda dbm: dbm
        wait_until(lambda: lab.status()["decision_is_current"])


def test_one_measurement_that_contradicts_a_decision_withdraws_it(rig):
    lab = Lab(rig)
    with lab.bench.daemon.answered_by(lab.read):
        wait_until(lambda: lab.status()["decision_is_current"])
        lab.spoil = lambda dbm: dbm - 15
        lab.bench.client.measure()
        wait_until(lambda: lab.status()["mode"] == "steering")
        assert not lab.status()["decision_is_current"]


def test_a_lost_device_has_no_figures(rig):
    noise = np.random.default_rng(0)
    with Lab(rig, "track = true") as lab:
        lab.spoil = lambda _: noise.normal(-100, 1, 1)
        wait_until(lambda: lab.status()["sounding"]["tracking"]["losses"])
        assert lab.metric("irsd_tracking_state", state="searching")
        decisions, probes = (lab.status()[key] for key in ("decision", "sounding"))
        wait_until(
            lambda: lab.metric("irsd_tracking_probes_total") > probes["tracking"]["probes"] + 300
        )
        status = lab.status()
        assert (status["decision"], status["decision_is_current"]) == (decisions, False)
        assert status["measured"] is status["sounding"]["tracking"]["measured_dbm"] is None
        assert device_gauges(lab) == []
        lab.spoil = lambda dbm: dbm
        count = len(lab.ends)
        found = wait_until(lambda: lab.ends[count + 3 :])[0]
        assert [found["devices"][0]["power_dbm"]] == pytest.approx(
            lab.true_dbm(found["states"]), abs=2
        )


def test_a_kept_round_reports_what_it_measured_of_both_patterns(rig):
    lab = Lab(rig, '[solver]\nobjective = "power"', devices=(Device(), Device(suppress=True)))
    first = lab.bench.client.answer_probes(lab.read, lab.devices)["states"]
    deeper = np.array([6, -30])
    kept = lab.bench.client.answer_probes(
        lambda states: lab.read(states) + deeper * (states.tolist() == first), lab.devices
    )
    assert (kept["states"], lab.status()["sounding"]["last"]["outcome"]) == (first, "kept")
    powers = [device["power_dbm"] for device in kept["devices"]]
    assert powers == pytest.approx(kept["measured_dbm"]["after"])
    assert powers == pytest.approx(lab.true_dbm() + deeper, abs=1)
    assert kept["measured_dbm"]["rejected"][1] > powers[1] + 10
    assert "the new pattern measured" in lab.terminal()


def test_a_long_interval_does_not_cancel_the_retry_of_a_failed_round(rig):
    sooner = "import irsd.daemon.probing.schedule as s; s.RETRY_S = 0.1"
    lab = Lab(rig, "interval_s = 3600", program=patched(sooner))
    lab.spoil = lambda dbm: dbm if lab.ends else np.array([-60.0])
    with lab:
        wait_until(lambda: len(lab.ends) == 2)
    assert [end["type"] for end in lab.ends] == ["reject", "decision"]


def patched(code):
    return (
        sys.executable,
        "-c",
        f"{code}\nimport runpy; runpy.run_module('irsd', run_name='__main__')",
    )


def test_an_exception_while_a_round_is_published_fails_only_that_round(rig):
    broken = "from irsd.daemon.steering import Steering; Steering._describe = lambda *a, **k: 1 / 0"
    lab = Lab(rig, program=patched(broken))
    with pytest.raises(Refused, match="irsd itself failed: ZeroDivisionError"):
        lab.bench.client.answer_probes(lab.read)
    assert lab.status()["sounding"]["last"]["outcome"] == "failed"
    lab.bench.await_latched([0] * 144)


def test_a_reloaded_codebook_starts_a_round_and_the_tracker_anew(rig, tmp_path):
    (tmp_path / "states.txt").write_text("Freq [GHz],Phase 0,Phase 1\n5.4,0,180\n5.6,100,280\n")
    board = f'[cell]\ncarrier_hz = 5.4e9\n{BOARD}calibration = "states.txt"\n'
    with Lab(rig, "track = true", board=board) as lab:
        lab.bench.path.write_text(lab.bench.path.read_text().replace("5.4e9", "5.6e9"))
        lab.bench.daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: lab.ends[-1].get("round") == 2 and "tracking" in lab.ends[-1])
        assert lab.true_dbm(lab.ends[-1]["states"]) > lab.true_dbm(lab.ends[0]["states"]) - 2


def test_drift_starts_a_round_while_tracking(rig):
    with Lab(rig, "track = true\ndrift_db = 2") as lab:
        wait_until(lambda: lab.status()["sounding"]["drift_db"] is not None)
        assert lab.status()["sounding"]["round"] == 1
        lab.spoil = lambda dbm: dbm + 4
        wait_until(lambda: lab.status()["sounding"]["round"] == 2)


def test_a_failed_round_is_tried_again_while_the_tracker_has_found_nothing(rig):
    sooner = "import irsd.daemon.probing.schedule as s; s.RETRY_S = 0.1"
    lab = Lab(rig, "track = true", program=patched(sooner))
    lab.spoil = lambda dbm: np.array([-60.0])
    with lab:
        wait_until(lambda: lab.status()["sounding"]["round"] >= 2)


FAULTY_TRACKER = """
from irsd.sounding.tracking.track import Track
after, calls = Track.after, []
Track.after = lambda *given: [][0] if len(calls.append(0) or calls) == 20 else after(*given)
"""


def test_a_fault_in_the_tracker_is_logged_and_counted_and_a_fresh_one_finds_the_device(rig):
    lab = Lab(rig, "track = true\n", program=patched(FAULTY_TRACKER))
    with lab:
        wait_until(lambda: lab.bench.daemon.metric("irsd_faults_total") == 1)
        count = len(lab.ends)
        wait_until(lambda: len(lab.ends) > count + 2 and "tracking" in lab.ends[-1])
    log = lab.bench.daemon.log()
    assert "Traceback" in log
    assert "IndexError" in log
