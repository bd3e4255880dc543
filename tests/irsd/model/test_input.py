import numpy as np
import pytest

import irsd
from irsd import Cell, Channel, Codebook, Device

CHANNEL = Channel(np.ones((2, 1)), np.ones((2, 1, 3)))
ONE_BIT = Codebook.uniform(1)


def solving(**changes):
    arguments = {"channel": CHANNEL, "devices": [Device()], "cell": Cell(), "codebook": ONE_BIT}
    return lambda: irsd.solve(**arguments | changes)


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: Channel(np.ones(2), np.ones((2, 1, 3))), "h_d"),
        (lambda: Channel(np.ones((2, 1)), np.ones((3, 1, 3))), "cascade"),
        (lambda: Channel(np.ones((2, 1)), np.full((2, 1, 3), np.nan)), "cascade"),
        (lambda: Channel([[1, complex(0, np.nan)]], np.ones((1, 2, 3))), "h_d"),
        (lambda: Channel([["a"]], np.ones((1, 1, 3))), "h_d"),
        (lambda: Channel.from_links(np.ones((2, 1)), np.ones((3, 1)), np.ones((3, 2))), "G"),
        (lambda: Channel(np.ones((1, 1)), np.ones((1, 1, 16_385))), "limit"),
        (lambda: Device(task_bits=-1), "task_bits"),
        (lambda: Device(local_hz=0), "local_hz"),
        (lambda: Device(id=5), "id"),
        (lambda: Cell(bandwidth_hz="1e6"), "bandwidth_hz"),
        (lambda: Cell(noise_dbm=np.nan), "noise_dbm"),
        (lambda: Codebook.uniform(5), "bits"),
        (lambda: Codebook([]), "reflections"),
        (lambda: Codebook([1, np.inf]), "reflections"),
        (solving(devices=[]), "devices"),
        (solving(devices=Device()), "devices"),
        (solving(channel=None), "channel"),
        (solving(cell=None), "cell"),
        (solving(codebook=2), "codebook"),
        (solving(codebook=Codebook(np.ones((4, 2)))), "codebook"),
        (solving(solver="quick"), "solver"),
        (solving(start=[0, 2, 0]), "start"),
        (solving(start=[0, 1]), "start"),
        (solving(deadline_s=-1), "deadline_s"),
        (solving(effort=0.5), "effort"),
        (solving(fixed={3: 0}), "fixed"),
        (solving(fixed={0: 2}), "fixed"),
        (solving(groups=[0]), "groups"),
    ],
)
def test_bad_input_names_the_argument(attempt, named):
    with pytest.raises(ValueError, match=named):
        attempt()


def test_both_forms_are_one_channel_with_no_conjugate():
    h_d, h_r, g = np.array([[1j]]), np.array([[2j], [3]]), np.array([[5j, 7j]])
    channel, reflection = Channel.from_links(h_d=h_d, h_r=h_r, G=g), np.array([1j, -1])
    assert channel.combined(reflection) == h_d + g @ np.diag(reflection) @ h_r
    assert channel.combined(reflection) == Channel(h_d, channel.cascade).combined(reflection)


def test_a_channel_keeps_its_own_copy():
    h_d = np.ones((1, 1), complex)
    channel = Channel(h_d, np.ones((1, 1, 1)))
    h_d[:] = np.nan
    assert channel.h_d == 1


def test_uniform_states_go_anticlockwise():
    assert Codebook.uniform(2).reflections.tolist() == [1, 1j, -1, -1j]
