"""Files as each release stored them. They must open in every later one, so never change them."""

import tomllib
from pathlib import Path

import pytest

from irsd import Cell, Device
from irsd.config import load_config
from irsd.files.sources import Source

HERE = Path(__file__).parent
CASCADE = [[[1e-7j, 2e-7, -3e-7, 4e-7j]]]


def test_config_1():
    config = load_config(HERE / "config-1.toml")
    stored = tomllib.loads((HERE / "config-1.toml").read_text())
    for section in ("cell", "tasks", "solver", "sockets", "metrics", "estimates", "raw"):
        assert {key: getattr(getattr(config, section), key) for key in stored[section]} == stored[
            section
        ]
    assert list(config.panels[0].wiring().to_wire(config.safe_states)) == [1, 2, 3, 0]
    assert (config.dead, config.sounding_plan.readings) == ({1: 1}, 30)


@pytest.mark.parametrize("name", ["channel-1.npz", "channel-1.mat", "recording-1.irsd"])
def test_channel_1_and_recording_1(name):
    (estimate,) = Source(HERE / name).estimates(Cell(), Device())
    assert (estimate.channel.h_d.item(), estimate.channel.cascade.tolist()) == (1e-6, CASCADE)
    if "recording" in name:
        assert (estimate.seq, estimate.cell) == (7, Cell(noise_dbm=-110))
        assert estimate.devices == [Device(id="camera", task_bits=1000)]
