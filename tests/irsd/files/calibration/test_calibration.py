"""Calibration tables, as labs save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsd.files.calibration import read_calibration
from irsd.model.codebook import states_warning
from tests.support.machine import outside_data


@pytest.mark.parametrize(
    "text",
    [
        "Freq [GHz]\tPhase 0\tPhase 1\n5.4\t170\t10\n5.6\t-170\t30\n",
        "Measured on 2 May, room 3\n\nf (MHz),s0 (°),s1 (°)\n5400,170,10\n5600,-170,30\n",
        "Frequenz;Phase 0;Phase 1\nGHz;deg;deg\n5,4;170,0;10,0\n5,6;-170,0;30,0\n",
        "Phase 0,Phase 1,Freq [GHz],Note\n170,10,5.4,first try\n-170,30,5.6,\n",
        "5.6e9 190 30\n5.4e9 170 10\n",
        "# GHz\n5.4 170 10\n5.6 190 30\n",
        "Freq [Hz],Phase state 1,Phase state 0\n5.4e9,10,170\n5.6e9,30,-170\n",
    ],
)
def test_each_form_of_a_calibration_reads_alike_across_the_wrap(saved, text):
    assert read_calibration(saved(text), 2, 5.5e9) == pytest.approx(
        np.exp(1j * np.radians([180, 20]))
    )


def test_the_form_that_a_lab_keeps():
    found = read_calibration(outside_data("forms") / "calibration.txt", 2, 5.5e9)
    assert found == pytest.approx(np.exp(1j * np.radians([-130, 90])))


def test_a_calibration_with_gains(saved):
    text = "f [GHz],mag 0 [dB],phase 0,mag 1 [dB],phase 1\n5,-10,0,0,90\n6,-30,0,0,90\n"
    assert read_calibration(saved(text), 2, 5.5e9) == pytest.approx([0.1, 1j])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("f [GHz],a,b\n2.4,0,180\n2.5,0,180\n", "outside the table"),
        ("f,a,b\n1,0,180\n9000,0,180\n", "unit cannot be told"),
        ("f [GHz],a,b\n5,0,180\n5.5,0,1B0\n6,0,180\n", "line 3"),
        ("f [GHz],a,b,c\n5,0,1,2\n6,0,1,2\n", "2 states"),
        ("nothing", "no row"),
    ],
)
def test_a_bad_calibration_names_its_cause(saved, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_calibration(saved(text), 2, 5.5e9)


@settings(max_examples=40)
@given(
    unit=st.sampled_from([("Hz", 1), ("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9)]),
    form=st.sampled_from(["RI", "MA", "DB"]),
    degrees=st.floats(-179, 179),
)
def test_touchstone_in_any_unit_and_format_reads_back(tmp_path_factory, unit, form, degrees):
    expected = np.array([0.8, -0.5]) * np.exp(1j * np.radians(degrees))
    paths = [tmp_path_factory.getbasetemp() / f"{state}.s1p" for state in range(2)]
    for path, value in zip(paths, expected, strict=True):
        size = abs(value) if form == "MA" else 20 * np.log10(abs(value))
        pair = (value.real, value.imag) if form == "RI" else (size, np.degrees(np.angle(value)))
        rows = "".join(f"{hz / unit[1]} {pair[0]:.9f} {pair[1]:.9f} ! x\n" for hz in (5e9, 6e9))
        path.write_text(f"! a cell\n# {unit[0]} S {form} R 50\n{rows}")
    assert read_calibration(paths, 2, 5.5e9) == pytest.approx(expected)
    with pytest.raises(ValueError, match="is one state"):
        read_calibration(paths[0], 2, 5.5e9)


@pytest.mark.parametrize(
    "text",
    [
        "FreqGHz,Phase0Rad,Gain0dB,Phase1Rad,Gain1dB\n5,1.570796327,0,0,-20\n6,1.570796327,0,0,-20\n",
        'Freq [GHz],C [pF],"mag(S(P:1,P:1)) []","ang_deg(S(P:1,P:1)) [deg]"\n'
        "5.5,0.2,1,90\n5.5,0.9,0.1,0\n",
        "state,phase_deg,gain_db\n1,0,-20\n0,90,0\n",
        "state,freq_ghz,phase_deg,mag_db\nON,5,0,-20\nOFF,5,90,0\nOFF,6,90,0\nON,6,0,-20\n",
        "f_MHz,Re 0,Im 0,Re 1,Im 1\n5000,0,1,0.1,0\n6000,0,1,0.1,0\n",
    ],
)
def test_more_forms_of_a_table(saved, text):
    assert read_calibration(saved(text), 2, 5.5e9) == pytest.approx([1j, 0.1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Freq [GHz],Re(S11),Im(S11)\n5,0,1\n6,1,0\n", "parts of one number"),
        ("Freq GHz,I,Q\n5,0,1\n6,1,0\n", "parts of one number"),
        ("freq_ghz,bias_v,phase_deg\n5,3,100\n6,3,100\n", "has 1 phase"),
        ("Freq(GHz),S11(DEG),S21(DEG)\n5,0,100\n6,1,100\n", "ports, not states"),
        ("# GHz S MA R 50\n5 1 2 3 4 5 6 7 8\n", "Ports are not states"),
    ],
)
def test_parts_and_ports_are_never_states(saved, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_calibration(saved(text), 2, 5.5e9)


@pytest.mark.parametrize(
    ("states", "doubt"), [([1, 1 + 0.07j], "radians"), ([0.01, -0.01], "-40 dB"), ([9, -1], "gain")]
)
def test_an_absurd_codebook_is_doubted(states, doubt):
    assert doubt in states_warning(np.array(states))
    assert states_warning(np.array([0.55, 0.9j])) is None


@pytest.mark.parametrize(
    "text",
    [
        "Freq,0,1\n5.4,,96\n5.6,-141,84\n",
        "f\tp0\tp1\n5.4\t\t96\n5.6\t-141\t84\n",
        "freq,p0,p1\n5.4,-118,\n5.6,-141,84\n",
        "5.4,-118,96\n5.6,-141,\n",
        "state,phase\n0,\n1,180\n",
    ],
)
def test_an_empty_cell_is_blamed_on_its_own_line(saved, text):
    with pytest.raises(ValueError, match="line 2:"):
        read_calibration(saved(text), 2, 5.5e9)
