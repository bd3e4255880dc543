"""Each rule of a track, on scripted levels and a follower that only does as it is told."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from irsd import Cell, Device
from irsd.sounding.probing import Observation
from irsd.sounding.tracking.follower import Purpose, Sample
from irsd.sounding.tracking.phases import Following, Resting, Searching, Verifying
from irsd.sounding.tracking.track import Track

USUAL_DB, READING_S, PATTERN = -60.0, 0.01, np.zeros(4, int)


@dataclass(frozen=True)
class Scripted:
    has_moved: bool = False
    short_db: float = 0.0

    def after(self, sample):
        return self

    def woken(self, time_s, gain_db=0.0):
        return self

    def shortfall_db(self, states):
        return self.short_db

    apart_db = shortfall_db

    def aim_away(self):
        return PATTERN


class Fruitless:
    is_over = False

    def after(self, sample):
        return self

    def found(self, sample):
        return None


def track_in(phase, follower=Scripted()):
    return Track(phase, lambda *_: Fruitless(), follower, USUAL_DB, USUAL_DB)


def following(**script):
    return track_in(Following(Scripted(**script), 0.0))


def fed(track, changes_db, purposes=(Purpose.BEAM,), **options):
    for n, change_db in enumerate(changes_db):
        seen = Observation(np.zeros(1), [Device()], Cell(), (n + 1) * READING_S)
        sample = Sample(purposes[n % len(purposes)], PATTERN, seen, USUAL_DB + change_db, 0.4)
        track = track.after(sample, **options)
    return track


@pytest.mark.parametrize(
    ("changes_db", "wakes"),
    [
        ([-0.4] * 200, False),
        ([-1.0] * 6, True),
        ([-30, 0, 0, 0] * 5, False),
        ([6] * 20, False),
    ],
    ids=["within the tolerance", "a slight fade that lasts", "drop-outs", "a rise"],
)
def test_only_a_fade_that_lasts_ends_a_rest(changes_db, wakes):
    assert fed(track_in(Resting(USUAL_DB, 16)), changes_db).is_resting != wakes


def test_a_null_is_given_up_only_for_a_deep_fade():
    resting = track_in(Resting(USUAL_DB, 16))
    assert fed(resting, [-2.5] * 50, has_nulls=True).is_resting
    assert not fed(resting, [-5] * 4, has_nulls=True).is_resting


def test_an_idle_device_is_woken_by_a_rise_too():
    assert not fed(track_in(Resting(USUAL_DB, 16)), [6] * 4, [Purpose.OFF_BEAM]).is_resting


@pytest.mark.parametrize(
    ("changes_db", "is_lost"),
    [([-9] * 4, True), ([9] * 4, True), ([-9, -9, -9, 0, 0, 0, 0] * 2, False), ([-6] * 80, True)],
    ids=["a collapse", "a leap", "short dips", "weak for long"],
)
def test_when_a_device_is_lost(changes_db, is_lost):
    track = following()
    was_lost = []
    for change_db in changes_db:
        track = fed(track, [change_db])
        was_lost.append(track.is_lost)
    assert any(was_lost) == is_lost


def test_a_squint_excuses_a_weak_reading_but_not_any():
    assert not fed(following(short_db=7), [-10] * 8).is_lost
    assert fed(following(short_db=20), [-20] * 4).is_lost


def test_a_walker_may_grow_weaker_by_degrees():
    fading_db = np.linspace(0, -7, 600)
    assert not fed(following(has_moved=True, short_db=9), fading_db - 8).is_lost
    assert fed(following(short_db=9), fading_db - 8).is_lost


def test_it_stands_after_a_while_with_no_move():
    assert not fed(following(), [0] * 70).is_still
    assert fed(following(), [0] * 90).is_still
    assert not fed(following(has_moved=True), [0] * 90).is_still


def test_it_walks_once_it_has_left_beams_behind():
    assert not fed(following(has_moved=True, short_db=5), [-5] * 9).walks
    assert fed(following(has_moved=True, short_db=9), [-8] * 2).walks


def test_the_last_beam_is_tried_again_only_if_it_reads_high():
    assert isinstance(fed(track_in(Searching()), [-3.5]).phase, Searching)
    assert isinstance(fed(track_in(Searching()), [-2]).phase, Verifying)


@pytest.mark.parametrize(("off_db", "phase"), [(-15, Following), (0, Searching)])
def test_a_level_that_no_pattern_changes_is_no_device(off_db, phase):
    track, turns = track_in(Verifying(Scripted(), Searching())), (Purpose.BEAM, Purpose.OFF_BEAM)
    while isinstance(track.phase, Verifying):
        track = fed(track, [0, off_db], turns)
    assert isinstance(track.phase, phase)


def test_a_search_that_ends_lower_lowers_what_is_hoped_for():
    track = replace(track_in(Verifying(Scripted(), Searching())), peak_db=USUAL_DB + 4)
    track = fed(track, [0, -15] * 4, (Purpose.BEAM, Purpose.OFF_BEAM))
    assert track.peak_db == pytest.approx(USUAL_DB + 2.6)
