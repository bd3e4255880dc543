"""A `Client` works after Ctrl-C at any moment. Each test runs a program that interrupts itself."""

import sys

from tests.support.machine import run
from tests.support.rig import panel

# Interrupts come at a random share of a call's own duration, so that a slow machine is no easier.
PRELUDE = """
import contextlib, faulthandler, random, signal, sys, time
import irsd
sys.unraisablehook = lambda _: None  # Python drops an interrupt that meets a finalizer
faulthandler.dump_traceback_later(240, exit=True)
signal.signal(signal.SIGALRM, signal.default_int_handler)
draw = random.Random(0)

def interrupt(call, within_s):
    '''Return the interrupt, which keeps alive whatever the call had made.'''
    try:
        signal.setitimer(signal.ITIMER_REAL, draw.uniform(1e-6, within_s))
        with contextlib.suppress(irsd.Superseded):
            call()
        signal.setitimer(signal.ITIMER_REAL, 0)
    except KeyboardInterrupt as error:
        return error

def duration_s(call):
    times_s = []
    for _ in range(5):
        began = time.perf_counter()
        call()
        times_s.append(time.perf_counter() - began)
    return min(times_s)
"""

STEERING = """
import numpy as np
channel = irsd.Channel(np.full((1, 1), 1e-5), np.full((1, 1, 256), 1e-7))

def check(client, bits):
    try:
        decision = client.send(channel, [{"id": "a", "task_bits": bits}], seq=7)
    except irsd.Superseded:  # by the interrupted estimate, which came on the old connection
        decision = client.send(channel, [{"id": "a", "task_bits": bits}], seq=7)
    assert decision["devices"][0]["task_bits"] == bits
    assert client.demand(None)["type"] == "decision"

with irsd.Client.from_config(sys.argv[1], timeout_s=30) as client:
    calls = [
        lambda: client.send(channel, [{"id": "a", "task_bits": 1.0}], seq=7),
        lambda: client.demand(None),
        client.status,
    ]
    spans_s = [duration_s(call) for call in calls]
    for count in range(1500):
        interrupt(calls[count % 3], spans_s[count % 3])
        check(client, 1000 + count)
    print(client.status()["estimates"]["rejected"])
"""

CONNECTING = """
def connect():
    with irsd.Client.from_config(sys.argv[1], timeout_s=30) as client:
        client.published()

span_s = duration_s(connect)
for count in range(300):
    with irsd.Client.from_config(sys.argv[1], timeout_s=30) as client:
        kept = interrupt(client.published, span_s)
        if count % 2:
            client.published()
            assert client._command("subscribed", mark=client._mark)["found"]
        kept = interrupt(client.close, span_s / 10), kept
print("closed")
"""

MEASURING = """
def experiment():
    with client.experiment():
        client.measure([1] * 256)

with irsd.Client.from_config(sys.argv[1], timeout_s=30) as client:
    calls = [experiment, lambda: client.measure([1] * 256), lambda: list(client.sweep([[1] * 256]))]
    span_s = duration_s(experiment)
    for count in range(90):
        interrupt(calls[count % 3], span_s)
        assert client.status()["mode"] != "sweeping"
    print(len(client.measure([1] * 256)))
"""


def output_of(program, config_path):
    return run(sys.executable, "-c", PRELUDE + program, config_path).stdout


def test_after_an_interrupt_each_answer_is_its_own_and_no_half_estimate_arrives(rig):
    assert output_of(STEERING, rig(panel()).path) == "0\n"


def test_a_client_that_is_interrupted_as_it_connects_or_closes_still_closes(rig):
    assert output_of(CONNECTING, rig(panel()).path) == "closed\n"


def test_an_interrupted_measurement_gives_the_surface_back(irsd_bench):
    assert output_of(MEASURING, irsd_bench.config_path) == "1\n"
