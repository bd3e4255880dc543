"""`irsd calibrate`, and a late meter, through the daemon."""

import contextlib
import json
import tomllib

import numpy as np
import pytest

from irsd import Device
from irsd.background import in_background
from irsd.model.layout import Bearing, WireLayout, positions_m
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.world import room
from sim_hardware.world.benches import Bench
from sim_hardware.world.meter import Flaws
from sim_hardware.world.radio import Radio
from sim_hardware.world.truth import best_gain
from tests.support.machine import irsd_cli, wait_until
from tests.support.rig import panel

KEYS = "rows = 8\ncols = 8\nbits = 1\nbaud = 2000000\npitch_m = [0.025, 0.025]\n"
REST = '[cell]\ncarrier_hz = 5.5e9\n[sounding]\nmode = "power"\nreadings = 96\ntimeout_s = 20\n'
ACCESS_POINT, DEVICE, ELSEWHERE = Bearing(-50, 14, 1), Bearing(-8, 9, 1.5), Bearing(-10, -25, 2)


def flag(place):
    return ",".join(map(str, place))


def room_at(config, device):
    route, positions = room.standing(room.place(device)), positions_m(config.placements)
    furnishing = room.Furnishing(direct=0.3)
    return room.Room(positions, [route], 0, furnishing, room.place(ACCESS_POINT))


@contextlib.contextmanager
def lab(rig, bench):
    daemon, is_over = rig(panel("irsp", keys=KEYS) + REST, plugged=False), False
    with EmulatedSurface(daemon.config, bench=bench) as daemon.surface:
        radio = Radio(room_at(daemon.config, DEVICE), daemon.surface, [Device()])

        def answer():
            with daemon.daemon.client() as client:
                for _ in client.follow_rounds(radio.read, until=lambda: is_over):
                    pass

        answering = in_background(answer)
        try:
            wait_until(lambda: daemon.client.status()["sounding"]["last"])
            yield daemon
        finally:
            is_over = True
            answering.result()


def test_a_late_meter_and_a_wrong_wiring_are_found_and_then_aim_is_right(rig, tmp_path):
    wiring = WireLayout("column-major", serpentine=True)
    with lab(rig, Bench(Flaws(late_readings=1), wiring=wiring)) as daemon:
        irsd_cli("set", "0x00FF00FF00FF00FF", "-c", daemon.path)
        held, picture = daemon.latched(), tmp_path / "phases.png"
        places = ("--from", flag(ACCESS_POINT), "--to", flag(DEVICE))
        text = irsd_cli(
            "calibrate", "-c", daemon.path, "--wiring", *places, "--plot", picture
        ).stdout
        wait_until(lambda: daemon.client.status()["mode"] == "held")
        assert daemon.latched() == held
        assert daemon.daemon.metric("irsd_meter_settle_readings") == 1
        assert "settles in 1 reading" in irsd_cli("status", "-c", daemon.path).stdout
    assert "The meter is 1 reading late" in text
    assert picture.read_bytes().startswith(b"\x89PNG")
    keys = text.rsplit("\n\n", 1)[1]
    assert tomllib.loads(keys) == {"order": "column-major", "mirror": "none", "serpentine": True}

    daemon.path.write_text(panel("irsp", keys=KEYS + keys) + REST)
    aim = ("aim", "-c", daemon.path, "--from", flag(ACCESS_POINT), "--to", flag(ELSEWHERE))
    states = json.loads(irsd_cli(*aim, "--dry-run", "--json").stdout)["states"]
    channel, codebook = room_at(daemon.config, ELSEWHERE).at(0), daemon.config.codebook
    gain = abs(channel.combined(codebook.reflection(np.array(states))).item())
    assert 20 * np.log10(best_gain(channel, codebook, codebook.reflection) / gain) < 2


def test_the_json_has_the_meter_and_no_wiring_without_places(rig):
    with lab(rig, Bench(Flaws(noise_db=1))) as daemon:
        shown = irsd_cli("sound", "--wait", "--fresh", "-c", daemon.path)
        report = json.loads(irsd_cli("calibrate", "-c", daemon.path, "--wiring", "--json").stdout)
    assert "round 2: " in shown.stdout
    meter = report["meter"]
    assert meter["noise_db"] == pytest.approx(1.04, abs=0.2)
    assert (meter["settle_readings"], meter["settle_s"], report["panels"]) == (0, 0, [None])
    assert {"order": "row-major", "mirror": "none", "serpentine": False} in report["alike"][0]


def test_with_no_radio_it_says_so(rig):
    daemon = rig(panel("irsp", keys=KEYS) + REST.replace("= 20", "= 0.05"))
    assert "no radio is connected" in irsd_cli("calibrate", "-c", daemon.path, status=1).stderr
    assert daemon.client.status()["mode"] == "steering"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("calibrate", "--wiring", "--from", "0,0"), "go together"),
        (("calibrate", "--from", "0,0", "--to", "0,0"), "need --wiring"),
        (("calibrate", "--wiring", "--from", "0,0", "--to", "9,9"), "5.5 GHz is 5.5e9"),
        (("aim", "--dry-run", "--from", "0,0", "--to", "9,9"), "5.5 GHz is 5.5e9"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_measured(tmp_path, flags, cause):
    (path := tmp_path / "irsd.toml").write_text(panel() + "[cell]\ncarrier_hz = 5.5\n")
    assert cause in irsd_cli(*flags, "-c", path, status=2).stderr
