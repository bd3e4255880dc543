"""A calibration on a simulated clock, against the emulator's truth."""

import numpy as np
import pytest

from irsd.model.layout import Bearing, Placement, WireLayout, positions_m
from irsd.sounding.calibration.survey import survey
from irsd.sounding.calibration.wiring import Scene, best_wirings
from irsd.sounding.probing import drive
from sim_hardware.studies.bench.flawed_benches import stand_on
from sim_hardware.world import room
from sim_hardware.world.benches import Bench
from sim_hardware.world.meter import Flaws
from sim_hardware.world.truth import random_dbm

ENDS = [Bearing(-35, 14, 2.0), Bearing(8, 9, 3.0)]
PANEL = Placement(16, 16, (0.013, 0.020), (0, 0))
SERPENTINE = WireLayout(serpentine=True)


def surveyed(stand):
    return drive(survey(stand.plan(64), stand.codebook, 0, lambda _: None), stand.measure)


@pytest.mark.parametrize(
    ("flaws", "mode"),
    [
        (Flaws(), "power"),
        (Flaws(noise_db=1.5, late_readings=2, floor_db=5), "power"),
        (Flaws(late_s=0.2, keeps=0.5), "power"),
        (Flaws(keeps=0.7, averages_watts=True, reading_s=1), "power"),
        (Flaws(period_s=0.1), "power"),
        (Flaws(keeps=0.6, late_readings=1), "coherent"),
    ],
)
def test_the_meter_is_measured(flaws, mode):
    stand = stand_on(Bench(flaws), (31, 0), mode)
    found = surveyed(stand)
    meter, lag_s = found.meter, flaws.late_s + flaws.period_s
    assert (found.response.moves, found.response.is_still) == (True, True)
    assert meter.delay_readings == flaws.late_readings
    assert 0.9 * lag_s <= meter.delay_s <= 1.4 * lag_s
    assert meter.memory == pytest.approx(flaws.keeps, abs=0.05)
    assert (meter.scale == "watts") == flaws.averages_watts
    assert meter.reading_s == pytest.approx(stand.reading_s + flaws.reading_s)
    assert found.probe_s == pytest.approx(meter.reading_s)
    if mode == "power":  # one survey's noise is good to 5%
        others = [surveyed(stand_on(Bench(flaws), (31, seed), mode)).meter for seed in (1, 2)]
        noise_db = np.mean([each.noise_db for each in (meter, *others)])
        assert noise_db == pytest.approx(np.hypot(flaws.noise_db, 12**-0.5), abs=0.13)
    floor_dbm = flaws.floor_db and random_dbm(stand.world(0), stand.cell)[0] + flaws.floor_db
    assert meter.floor_dbm == pytest.approx(floor_dbm, abs=1)


def test_a_strong_direct_path_is_no_floor_and_the_little_that_the_surface_adds_is_told():
    found = surveyed(stand_on(Bench(room=room.Furnishing(direct=30)), (31, 0)))
    assert (found.response.moves, found.meter.floor_dbm) == (True, None)
    assert 1 < found.response.levels_dbm[0] - found.typical_dbm < 3.5


def test_a_restless_scene_is_told():
    passing = Bench(Flaws(wander_db=1.5), room.Furnishing(passers_by=0.7))
    assert not surveyed(stand_on(passing, (31, 0))).response.is_still


def test_a_deaf_radio_is_told():
    assert not surveyed(stand_on(Bench(Flaws(floor_db=60)), (31, 0))).response.moves


def cascade_by_wire(panel, layout, ends=ENDS):
    places = [room.place(end) for end in ends]
    scene = room.Room(positions_m([panel]), [room.standing(places[1])], access_point=places[0])
    return scene.at(0).cascade[0, 0][layout.wire_order(panel.rows, panel.cols)]


@pytest.mark.parametrize(
    ("shape", "layout"),
    [
        ((16, 16), WireLayout()),
        ((16, 16), WireLayout("column-major", "vertical")),
        ((16, 16), WireLayout(mirror="both")),
        ((16, 16), WireLayout("column-major", serpentine=True)),
        ((16, 16), WireLayout(tiles=(2, 2))),
        ((12, 20), WireLayout(mirror="horizontal")),
        ((20, 12), WireLayout()),
    ],
)
def test_the_wiring_is_found_from_either_conjugate(shape, layout):
    true = Placement(*shape, (0.013, 0.020), (0, 0))
    configured = true._replace(rows=min(shape), cols=max(shape))
    by_wire, scene = cascade_by_wire(true, layout), Scene(ENDS, room.CARRIER_HZ, True)
    for cascade in (by_wire, by_wire.conj()):
        [best] = best_wirings(cascade, configured, scene)
        assert (best.shape, best.order.tolist()) == (shape, layout.wire_order(*shape).tolist())


def test_with_no_scene_all_turns_and_mirrors_are_alike():
    alike = best_wirings(cascade_by_wire(PANEL, SERPENTINE), PANEL, None)
    assert SERPENTINE in [candidate.layout for candidate in alike]
    assert len(alike) == 8
    assert {candidate.layout.serpentine for candidate in alike} == {True}


def test_a_scrambled_cascade_has_no_wiring():
    scrambled = np.random.default_rng(0).permutation(cascade_by_wire(PANEL, SERPENTINE))
    assert best_wirings(scrambled, PANEL, Scene(ENDS, room.CARRIER_HZ, True)) == []


def test_level_antennas_do_not_tell_up_from_down():
    level = [end._replace(elevation_deg=0) for end in ENDS]
    by_wire = cascade_by_wire(PANEL, SERPENTINE, level)
    alike = best_wirings(by_wire, PANEL, Scene(level, 5.5e9, True))
    assert {candidate.layout.mirror for candidate in alike} == {"none", "vertical"}


def test_the_wiring_of_a_panel_beside_the_origin():
    panel, layout = Placement(16, 16, (0.013, 0.020), (0.5, 0.2)), WireLayout("column-major")
    [best] = best_wirings(cascade_by_wire(panel, layout), panel, Scene(ENDS, room.CARRIER_HZ, True))
    assert best.layout == layout
