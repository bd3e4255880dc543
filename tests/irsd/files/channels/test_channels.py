import re
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from irsd.errors import Advised
from irsd.files.channels import read_channels, save_channel
from sim_hardware.world.scenario import Scenario, complex_normal
from tests.support.machine import program, run

M, K, N, T = 4, 2, 6, 3
H_D, H_R, G = (
    complex_normal(np.random.default_rng(0), shape) for shape in ((M, K, T), (N, K, T), (M, N))
)
CASCADE = np.einsum("mn,nkt->mknt", G, H_R)


def save_matlab_hdf5(path, arrays):
    """As `save -v7.3` does: a header block, axes reversed, complex as a compound type."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            parts = np.ascontiguousarray(array.T).view([("real", "<f8"), ("imag", "<f8")])
            file[name] = parts
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.create_group("run").update(arrays)


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": savemat,
    "struct.mat": lambda path, arrays: savemat(path, {"channels": arrays}),
    "v73.mat": save_matlab_hdf5,
    "a.h5": save_hdf5,
}
FORMS = {
    "links": ({"h_d": H_D, "h_r": H_R, "G": G}, {}),
    "cascade": ({"h_d": H_D, "cascade": CASCADE}, {}),
    "plain names": ({"Hd": H_D, "hr": H_R, "G": G}, {}),
    "realisations first": (
        {"h_d": np.moveaxis(H_D, 2, 0), "cascade": np.moveaxis(CASCADE, 3, 0)},
        {},
    ),
    "G turned": ({"h_d": H_D, "h_r": H_R, "G": G.T}, {}),
    "hermitian": ({"h_d": H_D.conj(), "h_r": H_R.conj(), "G": G.T}, {"hermitian": True}),
    "conjugated": ({"h_d": H_D, "h_r": H_R, "G": G.conj()}, {"conjugate": ["G"]}),
}


def assert_is_the_channel(channels):
    assert np.stack([c.h_d for c in channels], -1) == pytest.approx(H_D)
    assert np.stack([c.cascade for c in channels], -1) == pytest.approx(CASCADE)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("form", FORMS)
def test_every_container_and_form_reads_alike(tmp_path, name, form):
    arrays, options = FORMS[form]
    SAVERS[name](tmp_path / name, arrays)
    assert_is_the_channel(read_channels(tmp_path / name, **options))


@pytest.mark.parametrize("option", ["-v7", "-hdf5"])
def test_files_from_real_octave(tmp_path, option):
    savemat(tmp_path / "in.mat", FORMS["links"][0])
    run(program("octave-cli"), "--eval", f"load in.mat; save {option} out h_d h_r G", cwd=tmp_path)
    assert_is_the_channel(read_channels(tmp_path / "out"))


def test_other_names_and_axes_by_flag(tmp_path):
    savemat(tmp_path / "a.mat", {"a": H_D.T, "b": H_R, "G_sig": G.T})
    with pytest.raises(ValueError, match=r"(?s)G_sig \[6, 4\].*--array h_d=NAME"):
        read_channels(tmp_path / "a.mat")
    assert_is_the_channel(read_channels(tmp_path / "a.mat", ["h_d=a:TKM", "h_r=b", "G=G_sig:NMT"]))


def test_arrays_are_never_given_roles_by_their_shapes(tmp_path):
    """With their leading axis of length 1, these also fit with h_r and G swapped."""
    arrays = {"H1": H_D[None, ..., 0], "H2": H_R[None, ..., 0], "hBSRIS": G.T}
    savemat(path := tmp_path / "a.mat", arrays)
    with pytest.raises(ValueError, match=r"(?s)H2 \[1, 6, 2\].*h_r=NAME:AXES") as refusal:
        read_channels(path)
    assert not re.search("=(H1|H2|hBSRIS)", str(refusal.value))
    (channel,) = read_channels(path, ["h_d=H1:MK", "h_r=H2:NK", "G=hBSRIS:NM"])
    assert channel.cascade == pytest.approx(CASCADE[..., 0])


def test_shapes_that_disagree_get_a_template_with_their_names(tmp_path):
    savemat(path := tmp_path / "a.mat", {"hd": H_D.swapaxes(0, 1), "h_r": H_R, "G": G.T})
    with pytest.raises(ValueError, match=r"(?s)shapes disagree.*--array h_d=hd:AXES"):
        read_channels(path)
    assert_is_the_channel(read_channels(path, ["h_d=hd:KMT", "h_r=h_r:NKT", "G=G:NM"]))


def test_dropped_axes_real_arrays_and_single_precision(tmp_path):
    np.savez(tmp_path / "a.npz", h_d=np.ones(4, np.float32), h_r=np.arange(6), G=G.astype("c8"))
    (channel,) = read_channels(tmp_path / "a.npz")
    assert channel.cascade[:, 0] == pytest.approx(G * np.arange(6), rel=1e-6)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"h_d": np.ones((3, 3, 3)), "cascade": np.ones((3, 3, 3, 3))}, "more than one way"),
        ({"h_d": H_D, "h_r": H_R, "G": G, "cascade": CASCADE}, "cannot tell which"),
        ({"h_d": H_D[:, :1, 0].T, "h_r": H_R[:, :1, 0].T, "G": G.T}, "G=G:AXES"),
        ({"h_d": H_D[..., 0].T, "h_r": H_R[..., 0].T, "G": G}, "h_d=h_d:AXES"),
        ({"Hd": H_D, "h_d": H_D, "cascade": CASCADE}, "cannot tell which"),
        ({"h_d": np.array([[{}]]), "cascade": np.ones((1, 1, 5))}, "pickle"),
        ({"h_d": np.ones((0, 1)), "cascade": np.ones((0, 1, 5))}, "empty"),
        ({"h_d": H_D, "cascade": CASCADE, "irsd_channel_format": 3}, "later irsd"),
    ],
)
def test_nothing_is_guessed(tmp_path, arrays, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        read_channels(tmp_path / "a.npz")


@pytest.mark.parametrize("name", SAVERS)
def test_a_cut_file_is_named(tmp_path, name):
    SAVERS[name](path := tmp_path / name, FORMS["links"][0])
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match=name):
        read_channels(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize(
    "sizes", [(1, 1, 1), (1, 1, 5), (3, 1, 3), (1, 3, 3), (3, 3, 1), (3, 3, 3)]
)
def test_a_saved_channel_reads_back(tmp_path, name, sizes):
    drawn, _ = Scenario.sized(*sizes).draw(0)
    save_channel(tmp_path / name, type(drawn)(drawn.h_d, drawn.cascade))
    (channel,) = read_channels(tmp_path / name)
    assert np.array_equal(channel.cascade, drawn.cascade)


@pytest.mark.parametrize("kind", ["cells", "structs", "cascades"])
def test_a_cell_or_a_struct_for_each_device(tmp_path, kind):
    def cells(parts):
        made = np.empty((1, K), object)
        made[0, :] = list(parts)
        return made

    h_d, h_r = (cells(a[:, k, :1] for k in range(K)) for a in (H_D, H_R))
    arrays = {
        "cells": {"Hd": h_d, "Hr": h_r, "G": G},
        "structs": {"ue": np.rec.fromarrays([h_d, h_r], names="hd,hr"), "G": G},
        "cascades": {"Hd": h_d, "cascade": cells(CASCADE[:, k, :, 0] for k in range(K))},
    }
    savemat(tmp_path / "a.mat", arrays[kind])
    (channel,) = read_channels(tmp_path / "a.mat")
    assert channel.cascade == pytest.approx(CASCADE[..., 0])


def test_a_workspace_lists_what_could_be_a_channel(tmp_path):
    scalars = {f"s{n}": n for n in range(50)} | {"note": "text"}
    savemat(tmp_path / "a.mat", scalars | {"a": H_D[..., 0], "b": H_R[..., 0], "c": G})
    with pytest.raises(ValueError, match=r"are: c \[4, 6\], b \[6, 2\], a \[4, 2\], besides 50 s"):
        read_channels(tmp_path / "a.mat")


def test_text_and_empty_arrays_of_v73_are_no_numbers(tmp_path):
    save_matlab_hdf5(tmp_path / "a.mat", {"x": G})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file.create_dataset("note", data=np.ones((7, 1), "u2")).attrs["MATLAB_class"] = b"char"
        file.create_dataset("unused", data=np.zeros(2, "u8")).attrs["MATLAB_empty"] = 1
    with pytest.raises(ValueError, match=r"arrays are: x \[4, 6\]\."):
        read_channels(tmp_path / "a.mat")


def test_pytorchs_format_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.writestr("archive/data.pkl", b"")
    with pytest.raises(ValueError, match=r"PyTorch.*numpy\.savez"):
        read_channels(tmp_path / "a.pt")


@settings(max_examples=40)
@given(
    sizes=st.lists(st.integers(1, 4), min_size=5, max_size=5),
    order=st.permutations("FMKNT"),
    name=st.sampled_from(list(SAVERS)),
)
def test_any_order_of_axes_reads_back_by_its_flags(tmp_path_factory, sizes, order, name):
    cascade, letters = complex_normal(np.random.default_rng(0), tuple(sizes)), "".join(order)
    direct = letters.replace("N", "")
    arrays = {
        "h_d": np.einsum(f"FMKNT->{direct}", cascade),
        "cascade": np.einsum(f"FMKNT->{letters}", cascade),
    }
    SAVERS[name](path := tmp_path_factory.getbasetemp() / name, arrays)
    prefix = {"struct.mat": "channels.", "a.h5": "run/"}.get(name, "")
    found = read_channels(path, [f"h_d={prefix}h_d:{direct}", f"cascade={prefix}cascade:{letters}"])
    assert np.stack([channel.cascade for channel in found], -1) == pytest.approx(cascade)


def test_one_flag_says_where_all_arrays_have_their_subcarriers(tmp_path):
    np.savez(tmp_path / "a.npz", h_d=H_D, cascade=CASCADE)
    (channel,) = read_channels(tmp_path / "a.npz", ["h_d=h_d:MKF"])
    assert channel.cascade == pytest.approx(np.moveaxis(CASCADE, 3, 0))


def unrelated_setups(count):
    """Return the arrays of setups that are drawn anew, on a first axis, with T slots each."""
    cascade = complex_normal(np.random.default_rng(1), (count, M, K, N, T))
    return {"h_d": cascade[:, :, :, 0], "cascade": cascade}


@pytest.mark.parametrize("count", [2, 3])
def test_a_few_unrelated_setups_are_refused_until_their_axes_are_named(tmp_path, count):
    np.savez(tmp_path / "a.npz", **unrelated_setups(count))
    with pytest.raises(ValueError, match=r"(?s)not alike.*a second T.*cascade=cascade:AXES"):
        read_channels(tmp_path / "a.npz")
    setups, band = (
        read_channels(tmp_path / "a.npz", [f"h_d=h_d:{first}MKT", f"cascade=cascade:{first}MKNT"])
        for first in "TF"
    )
    assert (len(setups), setups.wideband) == (count * T, False)
    assert (len(band), band.wideband) == (T, True)


def test_a_few_unrelated_setups_are_refused_also_if_one_array_has_no_slots(tmp_path):
    draw = np.random.default_rng(1)
    shapes = {"h_d": (3, M, K, 5), "h_r": (3, N, K, 5), "G": (3, M, N)}
    np.savez(tmp_path / "a.npz", **{role: complex_normal(draw, shapes[role]) for role in shapes})
    with pytest.raises(Advised, match="not alike") as refusal:
        read_channels(tmp_path / "a.npz")
    (way,) = refusal.value.ways
    assert read_channels(tmp_path / "a.npz", way[1::2]).wideband


def test_a_few_subcarriers_that_are_alike_need_no_flag(tmp_path):
    arrays = {role: array.repeat(2, axis=0) for role, array in unrelated_setups(1).items()}
    np.savez(tmp_path / "a.npz", **arrays)
    assert read_channels(tmp_path / "a.npz").wideband


def test_more_unlike_subcarriers_are_read_with_a_warning(tmp_path, caplog):
    np.savez(tmp_path / "a.npz", **unrelated_setups(7))
    assert read_channels(tmp_path / "a.npz").wideband
    assert "taken for 7 subcarriers" in caplog.text
