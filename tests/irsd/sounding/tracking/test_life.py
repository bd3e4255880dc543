"""A device's track through any order of absences, jumps, walks, holds and outages."""

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from irsd.model.latency import received_dbm
from sim_hardware.studies.bench.stand import BOARD, Stand, draw_room
from sim_hardware.world.room import standing

PANEL = BOARD._replace(rows=12, cols=12)
NOTICED_S = 0.3  # of readings, after which a loss is known
MOVES = {
    "Resting": {"Following"},
    "Following": {"Resting", "Searching"},
    "Searching": {"Verifying"},
    "Verifying": {"Following", "Searching"},
}


class Watched(Stand):
    """It checks each change of state against the table."""

    last = "Resting"

    def measure(self, probe):
        for track in self.tracker.now.tracks:
            name = type(track.phase).__name__
            assert name == self.last or name in MOVES[self.last], (self.last, name)
            self.last = name
        return super().measure(probe)


class Life(RuleBasedStateMachine):
    @initialize(seed=st.integers(0, 3))
    def sound(self, seed):
        self.room = draw_room((13, seed), PANEL, distance_m=3)
        self.stand = Watched(self.room.at, seed, PANEL)
        self.stand.sound(64)

    @rule(seconds=st.sampled_from([0.03, 0.2, 1.0]))
    def run(self, seconds):
        """Each run ends abruptly, as at an outage."""
        self.stand.run_tracker(seconds)

    @rule(seconds=st.sampled_from([0.5, 60, 86_400]))
    def hold(self, seconds):
        self.stand.now_s += seconds

    @rule()
    def jump(self):
        self.room.jump(0, self.stand.now_s)

    @rule()
    def walk(self):
        self.room.walk(0, self.stand.now_s, 1.0)
        self.stand.run_tracker(0.5)
        self.room.routes[0] = standing(self.room.routes[0](self.stand.now_s))

    @precondition(lambda self: not self.stand.is_away)
    @rule()
    def leave(self):
        self.stand.is_away = True
        self.stand.run_tracker(NOTICED_S)
        self.reports = len(self.stand.reports)

    @precondition(lambda self: self.stand.is_away)
    @rule()
    def come_back(self):
        self.stand.is_away = False

    @invariant()
    def nothing_is_said_of_an_absent_device(self):
        if self.stand.is_away:
            assert self.stand.tracker.state == "searching"
            assert len(self.stand.reports) == self.reports

    @invariant()
    def the_reported_channel_gives_the_true_power(self):
        for channel, states, seen, _ in self.stand.reports[-1:]:
            told = channel.combined(self.stand.codebook.reflection(states))
            assert abs(received_dbm(told, self.stand.cell) - seen.power_dbm) < 9

    def teardown(self):
        if hasattr(self, "stand"):
            self.stand.is_away = False
            self.stand.run_tracker(4)
            assert self.stand.tracker.state != "searching"
            assert self.stand.loss_db(self.stand.served) < 3


TestLife = Life.TestCase
TestLife.settings = settings(max_examples=8, stateful_step_count=8, phases=[Phase.generate])
