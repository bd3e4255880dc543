"""A user's own algorithm: measure, experiment, sound and the beam, on the emulated bench."""

import contextlib
import inspect
import signal
import subprocess
import sys

import numpy as np
import pytest

import irsd
from irsd.config import load_config
from irsd.daemon.probing import sweeping
from irsd.model import beam, layout
from irsd.model.pattern import as_states
from tests.support.machine import background, irsd_cli, wait_until
from tests.support.rig import panel

STRIPES = np.tile([1, 1, 1, 1, 0, 0, 0, 0], 32)


def truth_dbm(bench, states):
    return bench._power_dbm(np.asarray(states))


@pytest.fixture
def forms(tmp_path):
    """STRIPES in each form that a pattern may have."""
    word = "0x" + "F0" * 32
    path = tmp_path / "one.txt"
    path.write_text(word)
    grid = STRIPES.reshape(16, 16) * 1.0
    return [STRIPES, grid, STRIPES > 0, list(STRIPES), word, [word], path, str(path)]


def test_every_form_of_a_pattern_is_measured_and_the_surface_goes_back(irsd_bench, forms):
    client = irsd_bench.client
    assert client.measure() == pytest.approx(irsd_bench.true_power_dbm(), abs=1.5)
    assert len(irsd_bench._surface.boards[0].history) == 1  # a hold is kept
    for form in forms:
        assert client.measure(form, repeats=4) == pytest.approx(
            truth_dbm(irsd_bench, STRIPES), abs=0.8
        )
        assert not irsd_bench.states.any()


def test_every_form_of_a_pattern_is_swept_and_set(irsd_bench, forms):
    client = irsd_bench.client
    assert {tuple(row["states"]) for row in client.sweep(forms)} == {tuple(STRIPES)}
    assert {tuple(client.set(form)["states"]) for form in forms} == {tuple(STRIPES)}


def test_calls_that_are_refused_leave_a_hold_as_it_is(irsd_bench, forms):
    client = irsd_bench.client
    client.set(STRIPES)
    with (
        contextlib.closing(client.sweep(forms)) as rows,
        pytest.raises(ValueError, match="mid-sweep"),
    ):
        for _ in rows:
            client.measure()
    for bad in ([0, 1], None, "0xFF", [{}], np.zeros((8, 30)), [[0] * 255, [0]]):
        with pytest.raises(ValueError, match=r"256|pattern"):
            client.set(bad)
    assert (client.status()["mode"], irsd_bench.states.tolist()) == ("held", STRIPES.tolist())


def test_the_measure_command_prints_the_power_and_leaves_a_hold_as_it_is(irsd_bench):
    client = irsd_bench.client
    client.set(STRIPES)
    done = irsd_cli("measure", "0x" + "00" * 32, "--repeats", 3, "-c", irsd_bench.config_path)
    power_dbm = float(done.stdout.removesuffix(" dBm\n"))
    assert power_dbm == pytest.approx(truth_dbm(irsd_bench, 0 * STRIPES)[0], abs=1)
    assert (client.status()["mode"], irsd_bench.states.tolist()) == ("held", STRIPES.tolist())


@pytest.mark.parametrize(
    "irsd_bench",
    [{"bench": name} for name in ("late", "behind", "averaging")],
    indirect=True,
    ids=str,
)
def test_a_late_meter_is_waited_out_before_any_round(irsd_bench):
    client, patterns = irsd_bench.client, np.random.default_rng(0).integers(2, size=(8, 256))
    client.set(STRIPES)
    assert client.measure() == pytest.approx(irsd_bench.true_power_dbm(), abs=1.5)
    with client.experiment():
        errors = [
            client.measure(states)[0] - truth_dbm(irsd_bench, states)[0] for states in patterns
        ]
    assert np.median(np.abs(errors)) < 1.3  # 0.2 to 0.9 was measured, with readings in whole dB


def test_an_experiment_keeps_the_surface_until_it_ends_or_is_ended(irsd_bench):
    client = irsd_bench.client
    with (
        client.experiment(),
        irsd.Client.from_config(irsd_bench.config_path) as other,
    ):
        client.measure(STRIPES)
        assert client.measure() == pytest.approx(irsd_bench.true_power_dbm(), abs=1.5)
        assert irsd_bench.states.tolist() == STRIPES.tolist()
        with pytest.raises(irsd.Refused, match="has the surface") as refusal:
            other.measure()
        assert refusal.value.code == "busy"
        other.hold()
        wait_until(client._has_waiting)
        for _ in range(2):  # trying again does not overrule the operator
            with pytest.raises(irsd.Refused, match="operator") as refusal:
                client.measure(STRIPES)
            assert refusal.value.code == "held"


def test_an_experiment_may_sound_and_set_and_what_it_set_stays(irsd_bench):
    client = irsd_bench.client
    with contextlib.suppress(ZeroDivisionError), client.experiment():
        client.measure(STRIPES, repeats=np.int64(2))
        decision = client.sound(wait=True)
        client.measure(STRIPES)
        client.set(decision["states"])
        client.measure(STRIPES)
        raise ZeroDivisionError
    assert (client.status()["mode"], irsd_bench.states.tolist()) == ("held", decision["states"])
    told_dbm = decision["devices"][0]["power_dbm"]
    assert irsd_bench.true_power_dbm()[0] == pytest.approx(told_dbm, abs=1)
    with pytest.raises(irsd.Refused, match="held"):
        client.sound()


def test_a_grid_is_read_by_the_panels_shapes():
    flat, shapes = np.arange(12), [(2, 3), (2, 3)]
    panels = flat.reshape(2, 2, 3)
    for form in (panels, flat.reshape(2, 6)[:, None], np.vstack(panels), flat[:, None]):
        assert as_states(form, None, shapes.copy).tolist() == flat.tolist()
    unlike = [flat[:4].reshape(2, 2), flat[4:].reshape(2, 4)]
    for form in (unlike, np.hstack(unlike)):
        assert as_states(form, None, [(2, 2), (2, 4)].copy).tolist() == flat.tolist()


@pytest.mark.parametrize(("rows", "cols"), [(3, 4), (4, 4)])
def test_a_grid_of_another_shape_than_the_panels_is_refused(rows, cols):
    with pytest.raises(ValueError, match=f"4 × 3, and the panels are {rows} × {cols}"):
        as_states(np.arange(12).reshape(4, 3), None, [(rows, cols)].copy)


THINKER = """
import sys, time, irsd
client = irsd.Client.from_config(sys.argv[1])
with client.experiment():
    client.measure([1] * 256)
    time.sleep(float(sys.argv[2]))
    print(flush=True)
    time.sleep(600)
"""


def test_a_caller_may_think_for_long_but_not_die(irsd_bench):
    command = (sys.executable, "-c", THINKER, irsd_bench.config_path, sweeping.MAX_IDLE_S + 1)
    with background(*command, stdout=subprocess.PIPE) as caller:
        caller.stdout.readline()
        assert irsd_bench.states.all()
        caller.send_signal(signal.SIGKILL)
        wait_until(lambda: not irsd_bench.states.any())


def test_every_public_method_has_a_docstring():
    methods = inspect.getmembers(irsd.Client, callable)
    assert not [name for name, method in methods if name[0] != "_" and not method.__doc__]


def test_with_no_radio_a_measurement_and_a_round_fail_with_the_cause(rig):
    bench = rig(panel() + '[sounding]\nmode = "power"\ntimeout_s = 0.02\n')
    assert "no radio" in irsd_cli("measure", "-c", bench.path, status=1).stderr
    with pytest.raises(irsd.Refused, match="no radio"):
        bench.client.sound(wait=True)


def test_a_beam_agrees_with_the_sum_over_elements(tmp_path):
    second = panel("irsp", port="b", more="pitch_m = [0.02, 0.03]\ncentre_m = [0.4, 0.1]")
    (path := tmp_path / "c.toml").write_text("[cell]\ncarrier_hz = 5.5e9\n" + panel() + second)
    config, source = load_config(path), layout.Bearing(-20, 5, 2)
    states, positions = (
        np.random.default_rng(0).integers(2, size=296),
        layout.positions_m(config.placements),
    )
    incident = layout.wave(positions, source, 5.5e9)
    for distance_m in (np.inf, 3):
        places = [layout.Bearing(azimuth, 10, distance_m) for azimuth in (-50, 0, 35)]
        expected = beam.gains_db(
            positions, incident * config.codebook.reflection(states), places, 5.5e9
        )
        assert irsd.beam_db(states, path, source, [-50, 0, 35], 10, distance_m) == pytest.approx(
            expected
        )
    cascade = 1e-6j * incident * layout.wave(positions, layout.Bearing(35, 10), 5.5e9)
    channel = irsd.Channel(np.zeros((1, 1)), cascade[None, None])
    seen = irsd.beam_db(channel, path, source, np.arange(-90, 91), 10)
    assert (seen.argmax() - 90, seen.max()) == (35, pytest.approx(0, abs=0.1))
