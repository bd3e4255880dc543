"""The emulated link, against what was measured on srsRAN 4G. Its clock is the test's."""

import numpy as np
import pytest

from irsd import Cell
from irsd.errors import BadInput
from sim_hardware.world.adaptation import Quick, Slow
from sim_hardware.world.link import CellularLink, table_bps
from sim_hardware.world.mahimahi import DeliveryTrace
from sim_hardware.world.phone import Attachment, Phone
from tests.support.machine import sim_cli
from tests.support.rig import panel

LTE = Cell(bandwidth_hz=2.8e6, max_bits_per_hz=3.33)


class Cellular:
    def __init__(self, *snr_db, **options):
        self.snr_db = np.array(snr_db, float)
        self.link = CellularLink(lambda: self.snr_db, LTE, **options)

    def mbps(self, seconds, *snr_db, senders=None):
        """Return what all carry together, in the mean over that time."""
        if snr_db:
            self.snr_db = np.array(snr_db, float)
        senders = range(len(self.snr_db)) if senders is None else senders
        slots = [self.link.carry(0.001, senders, ()) for _ in range(round(1000 * seconds))]
        return sum(sum(slot.up.values()) for slot in slots) / seconds / 1e6


def test_the_table_has_the_steps_of_5g_up_to_the_cells_top_rate():
    rates = [table_bps(snr_db, Cell(14e6)) for snr_db in (-20, -16.7, 0.2, 10, 40)]
    assert rates == pytest.approx([0, 0.18e6, 7.2e6, 22.92e6, 66.6e6])
    measured_mbps = {3: 2.19, 5: 2.73, 8: 3.62, 10: 4.52, 13: 6.52, 18: 9.32, 25: 9.3}
    for snr_db, mbps in measured_mbps.items():
        assert table_bps(snr_db, LTE) == pytest.approx(1e6 * mbps, rel=0.04)


def test_two_phones_carry_more_together_than_one_alone():
    assert Cellular(15.0, 13.4).mbps(0.1) == pytest.approx(8.85, rel=0.01)
    assert Cellular(15.0, 13.4).mbps(0.1, senders=[1]) == pytest.approx(6.5, rel=0.01)


def test_the_rate_follows_a_step_up_late_and_stalls_after_a_step_down():
    phone = Cellular(8)
    assert phone.mbps(0.02, 18) < 7
    phone.mbps(0.04)
    assert phone.mbps(0.1) == pytest.approx(9.32, rel=0.01)
    assert phone.mbps(0.06, 3) == 0
    phone.mbps(0.04)
    assert phone.mbps(0.1) == pytest.approx(2.19, rel=0.04)


def test_after_a_spell_in_a_null_the_rate_is_not_back_in_a_second_and_a_half():
    phone = Cellular(-6)
    phone.mbps(2)
    phone.mbps(0.3, 18)
    assert phone.mbps(0.7) == pytest.approx(5.5, rel=0.15)  # 5.0 and 6.3 were measured
    assert phone.mbps(0.5) < 7
    phone.mbps(5)
    assert phone.mbps(0.1) == pytest.approx(9.32, rel=0.01)


def test_the_slow_adaptation_takes_over_a_second_and_forgets_while_idle():
    for adaptation, least_mbps, most_mbps in ((Slow, 3, 4.5), (Quick, 9.2, 9.4)):
        phone = Cellular(18, adaptation=adaptation)
        for _ in range(2):
            assert least_mbps < phone.mbps(1) < most_mbps
            phone.mbps(0.5)
            assert phone.mbps(0.1) == pytest.approx(9.32, rel=0.01)
            phone.mbps(2, senders=[])


def test_a_phone_drops_in_a_null_and_comes_back_only_under_a_better_pattern():
    link = Cellular(-12)
    assert link.mbps(0.3) > 0
    link.mbps(0.2)
    assert link.mbps(5, -6) == 0
    assert link.mbps(0.9, 18) == 0
    assert link.mbps(10) > 4

    phones = [Phone(seed) for seed in range(50)]
    for phone in phones:
        phone.live(0.5, -12)
        phone.live(1.0, 10)
    assert 8 < sum(phone.state is Attachment.REJECTED for phone in phones) < 22


def test_the_downlink_has_a_speed_that_phones_share():
    link = Cellular(8, 8).link
    assert link.carry(1, (), [0]).down == {0: pytest.approx(3.9 * 12 / 14 * 2.8e6)}
    assert sum(link.carry(1, (), [0, 1]).down.values()) == link.carry(1, (), [0]).down[0]


@pytest.mark.parametrize("form", ["{}\n", "{}\r\n", " {} \n\n", "{}\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_a_trace_gives_the_top_speed_again_and_again(tmp_path, form, mark):
    # Two packets in each of the first 100 ms, and then none until 200 ms.
    times_ms = [*(ms for ms in range(1, 101) for _ in range(2)), 200]
    (path := tmp_path / "t.up").write_bytes((mark + "".join(map(form.format, times_ms))).encode())
    trace = DeliveryTrace.of_file(path)
    strong = Cellular(25, trace=trace)
    for _ in range(3):
        assert [strong.mbps(0.1), strong.mbps(0.1)] == pytest.approx([24, 0.12], abs=0.25)
    assert Cellular(8, trace=trace).mbps(1) == pytest.approx(12.06 * 3.55 / 9.32, rel=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no time after 0 ms"),
        ("0\n0\n", "no time after 0 ms"),
        ("1\n2.5\n", "line 2: '2.5' is no time in whole milliseconds"),
        ("time\n1\n", "line 1"),
        ("1 12.5\n", "line 1"),
        ("5\n3\n", "line 2: the time goes back"),
        ("1798881140047\n1798881140048\n", "Count its times from 0"),
    ],
)
def test_what_is_no_trace_is_refused(tmp_path, text, cause):
    (path := tmp_path / "t").write_text(text)
    with pytest.raises(BadInput, match=cause):
        DeliveryTrace.of_file(path)


def test_the_uplinks_options_are_refused_without_it(tmp_path):
    (path := tmp_path / "c.toml").write_text(panel())
    for flags in (("--trace", path), ("--rate-adaptation", "oai")):
        assert "need --uplink" in sim_cli("run", path, *flags, status=2).stderr
    assert "line 1" in sim_cli("run", path, "--uplink", "--trace", path, status=2).stderr
