import contextlib
import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsd import Cell, Device
from irsd.wire.devices import Defaults
from irsd.wire.encoding import encode_estimate, encode_reading
from irsd.wire.inbound import BadMessage, decode
from sim_hardware.world.scenario import Scenario
from tests.support.bad_messages import BAD, ELEMENTS, estimate

DEFAULTS = Defaults(Cell(), Device(task_bits=1000), ELEMENTS)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=6,
)


@pytest.mark.parametrize("case", BAD)
def test_a_bad_estimate_is_refused_with_its_cause(case):
    frames, cause = BAD[case]
    decode(estimate(), DEFAULTS)  # whose layout is remembered
    with pytest.raises(BadMessage, match=re.escape(cause)):
        decode(frames, DEFAULTS)


def test_an_estimate_round_trips():
    channel, devices = Scenario.sized(3, 2, ELEMENTS).draw(0)
    decoded = decode(encode_estimate(5, channel, devices, noise_dbm=-90, time=12.5), DEFAULTS)
    assert (decoded.seq, decoded.time, decoded.cell.noise_dbm) == (5, 12.5, -90)
    assert decoded.devices == devices
    assert np.array_equal(decoded.channel.cascade, channel.cascade)


def test_matlabs_habits_and_unknown_keys_are_understood():
    g = (np.arange(2 * ELEMENTS).reshape(2, ELEMENTS) * 1e-6j).astype("<c8")
    arrays = [
        {"name": "G", "dtype": "complex64", "shape": [2, ELEMENTS], "order": "F"},
        {"name": "h_r", "dtype": "complex64", "shape": ELEMENTS},
        {"name": "h_d", "dtype": "complex64", "shape": [2]},
    ]
    header = {
        "v": 1,
        "type": "estimate",
        "seq": 3.0,
        "arrays": arrays,
        "devices": {"id": 7},
        "x": 1,
    }
    frames = [json.dumps(header).encode(), g.tobytes("F"), bytes(8 * ELEMENTS), bytes(16)]
    decoded = decode(frames, DEFAULTS)
    assert np.array_equal(decoded.channel.arrays["G"], g)
    assert decoded.devices == [Device(task_bits=1000, id="7")]


def test_default_ids_avoid_those_that_are_given():
    decoded = decode(estimate(devices=[{}, {"id": "ue1"}]), DEFAULTS)
    assert [device.id for device in decoded.devices] == ["ue1'", "ue1"]


def test_readings_round_trip():
    assert decode(encode_reading(4, [-61.0, -70]), DEFAULTS).values.tolist() == [-61, -70]
    assert decode(encode_reading(4, [[1e-6j]]), DEFAULTS).values.tolist() == [[1e-6j]]


@given(st.lists(st.binary(max_size=80), min_size=1, max_size=4))
def test_arbitrary_bytes_are_refused(frames):
    with pytest.raises(BadMessage):
        decode(frames, DEFAULTS)


@given(st.data())
def test_any_value_in_any_field_is_refused_or_decoded_safely(data):
    first, *frames = estimate(devices=[{"id": "a"}, {}])
    header = json.loads(first)
    table, keys = data.draw(
        st.sampled_from(
            [
                (header, ["v", "type", "seq", "arrays", "devices", "time", "noise_dbm", "sender"]),
                (header["arrays"][1], ["name", "dtype", "shape", "order"]),
                (header["devices"][0], ["id", "task_bits", "cycles_per_bit", "local_hz", "weight"]),
            ]
        )
    )
    table[data.draw(st.sampled_from(keys))] = data.draw(JSON)
    with contextlib.suppress(BadMessage):
        decoded = decode([json.dumps(header).encode(), *frames], DEFAULTS)
        assert (decoded.channel.elements, len(decoded.devices)) == (ELEMENTS, 2)
