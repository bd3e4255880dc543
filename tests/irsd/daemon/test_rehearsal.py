"""When the loop keeps itself warm, on a clock that the test sets."""

import math
from types import SimpleNamespace

import pytest

from irsd import Cell, Device
from irsd.daemon import rehearsal
from irsd.daemon.inbox import Arrival
from irsd.wire.inbound import Defaults
from tests.support.bad_messages import estimate


@pytest.mark.parametrize(
    ("gap_s", "work_s", "mode", "solves"),
    [
        (0.02, 0.001, "steering", 1),
        (0.02, 0.001, "held", 0),
        (0.02, 0.005, "steering", 0),  # it would be in the next one's way
        (0.004, 0.001, "steering", 0),  # nothing has gone cold
    ],
)
def test_quick_work_is_rehearsed_once_before_it_is_due(monkeypatch, gap_s, work_s, mode, solves):
    clock, solved = SimpleNamespace(now=0.0), []
    monkeypatch.setattr(rehearsal, "time", SimpleNamespace(monotonic=lambda: clock.now))
    steering = SimpleNamespace(
        intent=SimpleNamespace(mode=mode),
        config=SimpleNamespace(defaults=Defaults(Cell(), Device())),
        solve=lambda again: solved.append(again.seq),
    )
    warm = rehearsal.Rehearsal(steering)
    for number in (0, 1, 2, 9, 10, 11):  # one long pause changes nothing
        clock.now = number * gap_s
        warm.plan(Arrival(None, estimate(), clock.now, clock.now), work_s)
    warm.step()
    assert not solved
    assert not solves or warm.wait_s(1) == pytest.approx(gap_s - rehearsal.LEAD_S)
    clock.now += gap_s
    warm.step()
    warm.step()
    assert (solved, warm.wait_s(math.inf)) == ([17] * solves, math.inf)
