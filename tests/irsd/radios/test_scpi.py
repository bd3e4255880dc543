"""Analysers and VNAs, by the replies that they send, on a real socket."""

import contextlib
import termios

import numpy as np
import pytest

from irsd.radios.instrument import NoReading
from sim_hardware.daemon_process import free_addresses, own_loopback
from sim_hardware.instruments.analyser import Analyser
from sim_hardware.system import PtyCable
from tests.support.radios import advised, receiver, repeating

GAINS = 1e-3 * np.exp(1j * np.arange(40))
BAND = [5.5e9 + 1e6 * n for n in range(40)]
MARKER, TRACE = {"query": "CALC:MARK1:Y?"}, {"query": "CALC1:DATA? SDATA", "reply": "trace"}


@pytest.fixture
def analyser():
    host, port = free_addresses(1, own_loopback())[0].split(":")
    made = Analyser(lambda: GAINS * made.level, 0.0, (host, int(port)), 0, BAND)
    made.level, made.resource = 1, f"TCPIP::{host}::{port}::SOCKET"
    made.switch_on()
    yield made
    made.switch_off()


def test_a_slow_sweep_is_waited_for(analyser):
    analyser.sweep_s = 0.05
    with receiver("scpi", resource=analyser.resource, trigger=["INIT"], **MARKER) as radio:
        for analyser.level, dbm in ((1, -60), (0.1, -80), (10, -40)):
            assert radio.read()[0] == pytest.approx(dbm, abs=1.5)


@pytest.mark.parametrize(
    "setup", [[], ["FORM REAL,32"], ["FORM REAL,64", "FORM:BORD SWAP"], ["FORM:DATA REAL"]]
)
def test_a_trace_as_text_or_as_a_block(analyser, setup):
    with receiver("scpi", resource=analyser.resource, setup=setup, **TRACE) as radio:
        for _ in range(8):  # so that some block holds a line end
            assert radio.read()[1] == pytest.approx(GAINS, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "said", "cause"),
    [
        (MARKER, b"9.91E37\n", "no value"),
        (MARKER, b"-5", "no whole reply"),
        (MARKER, b"\xff hello\n", "not a power"),
        (TRACE, b"1,9.91E37\n", "9.91E37"),
        (TRACE, b"1,2,3\n", "no pairs"),
        (TRACE, b"#3100abc", "no whole reply"),
    ],
)
def test_nonsense_is_never_a_reading_and_passes(analyser, keys, said, cause):
    with receiver("scpi", 1, resource=analyser.resource, **keys) as radio:
        analyser.mishaps.append(said)
        with pytest.raises(NoReading, match=cause):
            radio.read()
        assert radio.read()[0] == pytest.approx(-60, abs=1.5)


def test_an_error_in_the_setup_is_named(analyser):
    with (
        receiver("scpi", resource=analyser.resource, setup=["NONSENSE"], **MARKER) as radio,
        pytest.raises(NoReading, match=r"setup.*Undefined header"),
    ):
        radio.read()


def test_it_is_read_again_after_an_error_and_a_restart(analyser):
    with receiver("scpi", 1, resource=analyser.resource, **MARKER) as radio:
        radio.read()
        analyser.errors.append('-221,"Overload"')
        for cause in ("Overload", "radio 1 .scpi"):
            with pytest.raises(NoReading, match=cause):
                radio.read()
            analyser.switch_off()
        analyser.switch_on()
        assert radio.read()[0] == pytest.approx(-60, abs=1.5)


def block(values, kind, end=b"\n"):
    data = np.array(values, kind).tobytes()
    return b"#%d%d%b%b" % (len(str(len(data))), len(data), data, end)


FDATA = b"-6.45000000000E+001,+0.00000000000E+000,-6.45000000000E+001,+0.00000000000E+000\n"
LEVELS = b"-6.450000E+01,-6.450000E+01,-6.450000E+01,-6.450000E+01\n"
LIBRE = b"[5.5e+09,0.0006,-0.0008],[5.501e+09,-0.0008,0.0006]\n"
PARTS = [6e-4, -8e-4, -8e-4, 6e-4, 28e-5, 96e-5]
REPLIES = {
    "formatted data as parts": ("trace", FDATA, 'give reply = "db-pairs"'),
    "formatted data": ("db-pairs", FDATA, -64.5),
    "formatted data as levels": ("dbm-trace", FDATA, 'give reply = "db-pairs"'),
    "levels as parts": ("trace", LEVELS, 'give reply = "dbm-trace"'),
    "levels as a marker": ("dbm", LEVELS, '4 numbers.*"dbm-trace"'),
    "levels": ("dbm-trace", LEVELS, -64.5),
    "levels add as watts": ("dbm-trace", b"-60,-200\n", -63.01),
    "parts as levels": ("dbm-trace", b"6e-4,-8e-4,1e-4,3e-4\n", 'give reply = "trace"'),
    "parts as formatted data": ("db-pairs", b"6e-4,-8e-4,1e-4,3e-4\n", 'give reply = "trace"$'),
    "watts as dBm": ("dbm", b"3.548E-10\n", 'give reply = "watts"'),
    "a linear marker": ("dbm", b"+2.0E-002,+0.0\n", "looks linear.*give unit"),
    "linear formatted data": ("db-pairs", b"0.02,0,0.021,0\n", "not in dB"),
    "strong parts as levels": ("dbm-trace", b"0.02,-0.013,0.018,-0.015\n", "not in dB"),
    "watts as parts": ("trace", b"3.5e-10,3.6e-10,3.4e-10,3.5e-10\n", "like watts"),
    "text in a block": ("dbm-trace", b"#9000000020-6.45e+01, -6.45e+01\n", -64.5),
    "watts": ("watts", b"3.548E-10\n", -64.5),
    "dBm as watts": ("watts", b"-64.5\n", 'give reply = "dbm"'),
    "a VNA's marker": ("dbm", b"-64.5,+0.0\n", -64.5),
    "a polar marker": ("dbm", b"-0.001,+0.002\n", '2 numbers.* reply = "trace"$'),
    "a marker with its unit": ("dbm", b"-64.5 dBm\r\n", -64.5),
    "a LibreVNA": ("trace", LIBRE, -60),
    "a line for each point": (
        "trace",
        b" 6.0E-04,-8.0E-04\n-8.0E-04, 6.0E-04\n 0, 2E-03\n",
        -56.99,
    ),
    "one point": ("trace", b"6e-4,-8e-4\n", -60),
    "a block with no line end": (
        "trace",
        block(PARTS * 2 + [0, 1e-3, 352e-6, 936e-6], ">f4", b""),
        -60,
    ),
    "a marker as a double": ("dbm", block([-64.53], ">f8"), -64.53),
    "a block that could be either": ("dbm", block([-64.5], ">f8"), '">f4" or block = ">f8"'),
    "a block with no value": ("dbm", block([9.91e37], "<f8"), "no value"),
}


@pytest.mark.parametrize("name", REPLIES)
def test_a_reply_is_read_rightly_or_refused_with_its_key(analyser, name):
    reply, said, outcome = REPLIES[name]
    analyser.mishaps.extend([said] * 40)
    with receiver("scpi", resource=analyser.resource, **TRACE | {"reply": reply}) as radio:
        for _ in range(2):
            if isinstance(outcome, str):
                with pytest.raises(NoReading, match=outcome):
                    radio.read()
            else:
                assert radio.read().power_dbm == pytest.approx(outcome, abs=0.01)


@pytest.mark.parametrize(
    "name", [n for n, (*_, end) in REPLIES.items() if "=" in str(end) or "give" in str(end)]
)
def test_each_key_that_a_refusal_advises_gives_a_reading(analyser, name):
    reply, said, _ = REPLIES[name]
    keys = TRACE | {"reply": reply, "resource": analyser.resource}
    analyser.mishaps.extend([said] * 80)
    with receiver("scpi", **keys) as radio, pytest.raises(NoReading) as refusal:
        radio.read()
    for way in advised(refusal.value):
        with receiver("scpi", **keys | way) as radio:
            assert -100 < radio.read().power_dbm < 1


@pytest.mark.parametrize("kind", [">f8", "<f8", ">f4", "<f4"])
@pytest.mark.parametrize("points", [1, 2])
def test_a_short_blocks_type_holds_for_the_connection(analyser, kind, points):
    generator = np.random.default_rng(0)
    for size in [1e-3, 0.3] * 4:
        parts = size * generator.standard_normal((60, 2 * points))
        analyser.mishaps.clear()
        analyser.mishaps.extend(block(sweep, kind) for sweep in parts)
        with receiver(
            "scpi", resource=analyser.resource, setup=["FORM:DATA REAL"], **TRACE
        ) as radio:
            for _ in range(30):
                gains = radio.read().gains
                assert gains == pytest.approx(
                    parts[-len(analyser.mishaps) - 1].view(complex), rel=1e-6
                )


def test_a_vna_that_does_not_wait_needs_its_sweep_time(analyser):
    analyser.waits, analyser.sweep_s = False, 0.05
    analyser.identity = b"Rigol Technologies,RSA5065N,RSA5F0001,00.03.06"
    with (
        receiver("scpi", resource=analyser.resource, **TRACE) as radio,
        pytest.raises(NoReading, match="give sweep_s"),
    ):
        radio.read()
    with receiver("scpi", resource=analyser.resource, sweep_s=0.06, **TRACE) as radio:
        for analyser.level, dbm in ((1, -60), (0.1, -80), (10, -40)):
            assert radio.read().power_dbm == pytest.approx(dbm, abs=0.1)


def test_no_trigger_sends_none(analyser):
    heard, execute = [], analyser.execute
    analyser.execute = lambda text: heard.append(text.strip()) or execute(text)
    with receiver(
        "scpi", resource=analyser.resource, trigger=[], setup=["INIT"], sweep_s=0.01, **MARKER
    ) as radio:
        radio.read()
    assert set(heard) == {"INIT", "SYST:ERR?", MARKER["query"]}


def test_frequencies_come_from_the_reply(analyser):
    with receiver("scpi", resource=analyser.resource, **TRACE) as radio:
        analyser.mishaps.append(LIBRE)
        assert radio.read().frequencies_hz.tolist() == [5.5e9, 5.501e9]


def test_frequencies_come_from_their_query(analyser):
    with receiver(
        "scpi", resource=analyser.resource, frequency_query="SENS:FREQ:DATA?", **TRACE
    ) as radio:
        assert radio.read().frequencies_hz.tolist() == BAND


def test_a_serial_instrument_gets_its_baud(analyser, tmp_path):
    port, speeds = tmp_path / "sa.tty", []

    def serve():
        for line in cable.read(0.01).decode().splitlines():
            speeds.append(termios.tcgetattr(cable._slave)[4])
            cable.write(analyser.execute(line))

    keys = {"resource": f"ASRL{port}::INSTR", "baud": 57_600, **MARKER}
    with (
        contextlib.closing(PtyCable(port)) as cable,
        repeating(serve),
        receiver("scpi", **keys) as radio,
    ):
        assert radio.read().power_dbm == pytest.approx(-60, abs=1.5)
    assert set(speeds) == {termios.B57600}


def test_a_hislip_instrument_that_is_off_logs_nothing(caplog):
    host, port = free_addresses(1, own_loopback())[0].split(":")
    with (
        receiver("scpi", 1, resource=f"TCPIP::{host}::hislip0,{port}::INSTR", **MARKER) as radio,
        pytest.raises(NoReading, match="connecting"),
    ):
        radio.read()
    assert not caplog.records
