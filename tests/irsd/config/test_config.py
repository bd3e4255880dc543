import re

import numpy as np
import pytest

from irsd.config import load_config
from tests.support.machine import ROOT
from tests.support.rig import WRITE_ONLY, panel

SMALL = "rows = 2\ncols = 3\nbits = 2\n"


@pytest.fixture
def load(tmp_path):
    def loaded(text, encoding="utf-8"):
        (tmp_path / "irsd.toml").write_text(text, encoding)
        return load_config(tmp_path / "irsd.toml")

    return loaded


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "[[panels]] is missing"),
        ("[panels]", "two brackets"),
        ("a = ", "not valid TOML"),
        ("version = 2\nnew_key = 1", "reads version 1"),
        ("[cel]\n" + panel(), "'cel'; the nearest known one is 'cell'"),
        ("[cell]\nnoise_db = 1\n" + panel(), "'noise_db'; the nearest known one is 'noise_dbm'"),
        ("carrier_hz = 5e9\n" + panel(), "'carrier_hz' here; it belongs in [cell]"),
        (panel(more="readings = 64"), "it belongs in [sounding]"),
        (panel() + "[cell]\npitch_m = [1, 1]", "it belongs in [[panels]]"),
        (panel() + "[solver]\noffset_db = 1", "it belongs in [[radios]]"),
        (panel() + "[cell]\ntask_bits = 1", "it belongs in [tasks] or [[devices]]"),
        (panel(more="version = 1"), "above every section"),
        ("[cell]\nedge_hz = nan\n" + panel(), "edge_hz"),
        ("[tasks]\ntask_bits = -1\n" + panel(), "negative"),
        ('[solver]\nname = "quick"\n' + panel(), "choose from fast"),
        (panel(more="bauds = 1"), "'baud'"),
        (panel(more="rows = 8"), "has 16 × 16"),
        (panel(more='ack = "OK"'), "unknown key 'ack'"),
        (panel("other", keys=""), "driver 'other' is unknown"),
        (panel(port="ftp://x"), "no ftp://"),
        (panel(port="socket://127.0.0.1"), "needs a number"),
        (panel() + '[estimates]\nsafe_pattern = "0xFF"', "safe_pattern"),
        (panel() * 2, "two panels have the port"),
        (panel("irsp", keys="rows = 200\ncols = 200\nbits = 1\n"), "past the limit"),
        (panel("text", keys=SMALL + 'ack = "OK"\n'), "command is missing"),
        (panel("text", keys=SMALL + 'ack = "OK"\ncommand = "{x}"\n'), "{hex}"),
        (
            panel("text", "read_back_every_push = true", keys=WRITE_ONLY),
            "needs a board with a read",
        ),
        (panel(more="phases_deg = [0]"), "expected 2"),
        (panel(more='calibration = "table.txt"'), "carrier_hz"),
        (panel(more="dead = [0]"), "1 to 256"),
        (panel(more="map = [1, 1]"), "once"),
        (panel(more="words = [0, 0]"), "once"),
        (panel() + '[sockets]\ncontrol = "tcp://0.0.0.0:1"', "allow_insecure"),
        (panel() + '[sockets]\nsecret_key = "a"', "allowed_clients"),
        (panel() + '[metrics]\nlisten = "0.0.0.0:1"', "allow_insecure"),
        (panel() + '[sounding]\nmode = "power"\nreadings = 31', "at least 32"),
    ],
)
def test_a_mistake_is_named(load, text, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        load(text)


STREAM = panel() + '[[radios]]\nkind = "stream"\nfield = "a"\n'


@pytest.mark.parametrize(
    "text",
    [
        panel() + '[sockets]\ncontrol = "tcp://192.0.2.1:1"\n@',
        panel() + '[edge]\nlisten = "tcp://192.0.2.1:1"\n@',
        panel() + '[metrics]\nlisten = "192.0.2.1:1"\n@',
        panel() + '[sockets]\nestimates_topic = "h"\n@',
        '@version = "1"\n' + panel(),
        STREAM + '@source = "localhost:55555"',
        STREAM + '@source = "irsd.toml"',
    ],
    ids=range(7),
)
def test_each_key_that_a_refusal_advises_loads(load, text):
    """The advice takes the place of the line that @ marks."""
    with pytest.raises(ValueError, match=": give ") as refusal:
        load(text.replace("@", ""))
    for way in str(refusal.value).rpartition(": give ")[2].split(" or "):
        assert load(re.sub("@.*", way, text)).panels


@pytest.mark.parametrize(
    "text",
    [
        "[[devices]]\nsuppress = true\n[solver]\n@",
        '[[devices]]\n[[devices]]\n[sounding]\nmode = "power"\n[cell]\n@access = "simultaneous"',
    ],
    ids=range(2),
)
def test_each_key_that_a_doubt_advises_ends_it(load, text):
    [doubt] = load(panel() + text.replace("@", "")).warnings()
    line, heading = re.search(r"give (.*) in (\[\w+\])$", doubt).groups()
    assert f"{heading}\n@" in text
    assert load(panel() + re.sub("@.*", line, text)).warnings() == []


def test_devices_that_are_known_by_their_powers_take_turns_by_default(load):
    sounding = panel() + '[sounding]\nmode = "power"\n[[devices]]\n'
    assert load(sounding + "[[devices]]").defaults.cell.is_scheduled
    assert not load(sounding).defaults.cell.is_scheduled


def test_a_config_from_windows_reads_as_the_clean_one(load):
    text = panel("text", 'name = "Süd"')
    assert load(text.replace("\n", "\r\n"), "utf-8-sig").panels == load(text).panels


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le"])
def test_a_config_in_utf_16_is_refused(load, encoding):
    with pytest.raises(ValueError, match="Save the file as UTF-8"):
        load(panel(), encoding)


@pytest.mark.parametrize(
    ("keys", "elements"),
    [
        ("", [1, 2, 3, 4, 5, 6]),
        ('order = "column-major"', [1, 4, 2, 5, 3, 6]),
        ('mirror = "horizontal"', [3, 2, 1, 6, 5, 4]),
        ('mirror = "vertical"', [4, 5, 6, 1, 2, 3]),
        ("serpentine = true", [1, 2, 3, 6, 5, 4]),
        ('order = "column-major"\nserpentine = true', [1, 4, 5, 2, 3, 6]),
        ("map = [2, 3, 1, 4, 6, 5]", [2, 3, 1, 4, 6, 5]),
        ("map = [0, 2, 3, 1, 0, 4, 6, 5]", [0, 2, 3, 1, 0, 4, 6, 5]),
        (
            "tiles = [{rows = 1, cols = 3, map = [3, 0, 2, 1]}, {rows = 2, cols = 1}]",
            [3, 6, 0, 0, 2, 5, 1, 4],
        ),
        (
            "tiles = [{rows = 2, cols = 3, serpentine = true}, {rows = 1, cols = 1, map = [1, 1]}]",
            [1, 1, 2, 2, 3, 3, 6, 6, 5, 5, 4, 4],
        ),
    ],
)
def test_wiring_order(load, keys, elements):
    wiring = (
        load(panel("irsp", keys, keys=SMALL.replace("bits = 2", "bits = 3"))).panels[0].wiring()
    )
    assert list(wiring.to_wire(np.arange(1, 7))) == elements
    assert wiring.from_wire(bytes(elements)).tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("map = [1, 2, 3, 4, 5, 0]", "lacks 6"),
        ("map = [1, 2, 3, 4, 5, 6, 6]", "6 more often"),
        ("map = [1, 2, 3, 4, 5, 6, 7]", "but has 7"),
        ("tiles = [{rows = 2, cols = 2}]", "multiply to 2 × 2"),
        ("serpentine = true\ntiles = [{rows = 2, cols = 3}]", "drop order"),
    ],
)
def test_a_wiring_that_cannot_be_is_refused(load, keys, cause):
    with pytest.raises(ValueError, match=cause):
        load(panel("irsp", keys, keys=SMALL))


def test_gray_words(load):
    wiring = load(panel("irsp", 'words = "gray"', keys=SMALL)).panels[0].wiring()
    assert list(wiring.to_wire(np.array([0, 1, 2, 3, 0, 0]))) == [0, 1, 3, 2, 0, 0]


def test_each_panel_has_its_measured_codebook(load, tmp_path):
    (tmp_path / "table.txt").write_text("f [GHz],a,b\n5,0,80\n6,0,100\n")
    config = load(
        "[cell]\ncarrier_hz = 5.5e9\n"
        + panel(more='calibration = "table.txt"')
        + panel(more="phases_deg = [0, -90]\ngains_db = [-20, 0]", port="2.tty")
    )
    assert config.codebook.reflections[[0, 256]] == pytest.approx(np.array([[1, 1j], [0.1, -1j]]))


def test_a_ports_path_starts_beside_the_config(load, tmp_path):
    assert load(panel()).panels[0].port == str(tmp_path / "panel.tty")


def test_the_shipped_configs_load_and_show_the_defaults(load):
    bare = load(panel())
    for path in [*ROOT.glob("configs/*.toml"), *ROOT.glob("examples/*.toml")]:
        config = load_config(path)
        assert config.defaults.cell == bare.defaults.cell or path.name == "offload.toml"
        assert config.tasks == bare.tasks
        assert config.metrics == bare.metrics
        assert config.warnings() == []


RADIO = '[[radios]]\nkind = "scpi"\nquery = "Y?"\nresource = "{}"\n'


@pytest.mark.parametrize(
    ("more", "doubt"),
    [
        ("[cell]\ncarrier_hz = 5.5", "5.5 GHz is 5.5e9"),
        ("[cell]\ncarrier_hz = 5500", "5.5 GHz is 5.5e9"),
        ("[cell]\nbandwidth_hz = 20", "20 MHz is 20e6"),
        ("[cell]\nedge_hz = 50", "edge_hz"),
        ("[cell]\ntx_power_dbm = 100", "100 mW is 20"),
        ("[cell]\ntx_power_dbm = 0.001", "100 mW is 20"),
        ("[cell]\nnoise_dbm = -174", "over the whole band"),
        ("[cell]\nnoise_dbm = 1e-12", "noise_dbm"),
        ("[tasks]\ntask_bits = 300", "task_bits"),
        ("[[devices]]\nlocal_hz = 0.5", "[[devices]] #1 local_hz"),
        ('[sounding]\nmode = "power"\nsettle_s = 10', "10 ms is 0.01"),
        ('[sounding]\nmode = "power"\ntimeout_s = 500', "[sounding] timeout_s"),
        ("pitch_m = [1.3, 2]", "13 mm is 0.013"),
        ("pitch_m = [0.5, 0.5]\n[cell]\ncarrier_hz = 5.5e9", "13 mm is 0.013"),
        ("centre_m = [160, 0]", "centre_m"),
        ("gains_db = [1, 0.8]", "look like amplitudes"),
        ("phases_deg = [0, 3.14]", "radians"),
        (RADIO.format("192.168.1.20"), "no VISA address"),
        (RADIO.format("tcp://192.168.1.20:5025"), "no VISA address"),
        (RADIO.format("TCPIP::192.168.1.20::5025"), "no VISA address"),
        (RADIO.format("TCPIP::192.168.1.20::SOCKET"), "no VISA address"),
    ],
)
def test_a_value_in_the_wrong_unit_or_form_is_doubted(load, more, doubt):
    [found] = load(panel(more=more)).warnings()
    assert doubt in found


def test_a_wide_band_with_the_default_noise_is_doubted(load):
    text = panel(more="[cell]\nbandwidth_hz = 20e6")
    [found] = load(text).warnings()
    assert found.endswith("give noise_dbm = -94 in [cell]")
    assert load(text + "noise_dbm = -94").warnings() == []


@pytest.mark.parametrize(
    "resource",
    [
        "TCPIP0::analyser.lab::5025::SOCKET",
        "TCPIP::192.168.1.20",
        "TCPIP::192.168.1.20::INSTR",
        "TCPIP0::192.168.1.20::hislip0,4880::INSTR",
        "USB0::0x0AAD::0x0119::102030::INSTR",
        "GPIB0::20::INSTR",
        "ASRL/dev/ttyUSB0::INSTR",
        "ASRL3::INSTR",
    ],
)
def test_an_address_that_pyvisa_parses_is_not_doubted(load, resource):
    pytest.importorskip("pyvisa.rname").parse_resource_name(resource)
    assert load(panel(more=RADIO.format(resource))).warnings() == []
