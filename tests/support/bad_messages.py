"""Estimates that must be refused, each with words that its reason must hold."""

import json

import numpy as np

ELEMENTS = 40


def estimate(arrays=None, frames=None, **changes):
    values = {"h_d": np.full((3, 2), 1e-6 + 0j), "cascade": np.full((3, 2, ELEMENTS), 1e-8j)}
    values = arrays or values
    listed = [{"name": n, "dtype": "complex128", "shape": a.shape} for n, a in values.items()]
    header = {"v": 1, "type": "estimate", "seq": 17, "arrays": listed} | changes
    if "listed" in header:
        header["arrays"] = header.pop("listed")
    raw = [array.astype("<c16").tobytes() for array in values.values()]
    return [json.dumps(header).encode(), *(raw if frames is None else frames(raw))]


def _declared(**shapes):
    return [{"name": name, "dtype": "complex64", "shape": shape} for name, shape in shapes.items()]


def _holding(value):
    return estimate({"h_d": np.full((3, 2), value), "cascade": np.zeros((3, 2, ELEMENTS))})


BAD = {
    "not JSON": ([b"\xff\x00"], "not valid JSON"),
    "empty": ([b""], "not valid JSON"),
    "a list": ([b"[1]"], "not a JSON object"),
    "nested": ([b"[" * 5000], "nested"),
    "long": ([b" " * 100_000], "past the limit"),
    "version": (estimate(v=2), "unknown version"),
    "version true": (estimate(v=True), "unknown version"),
    "type": (estimate(type="other"), "unknown type"),
    "no seq": (estimate(seq=None), "seq is missing"),
    "seq text": (estimate(seq="1"), "seq must be a number"),
    "dtype": (estimate(listed=[{"name": "h_d", "dtype": "object", "shape": [1, 1]}]), "dtype"),
    "missing frame": (estimate(frames=lambda raw: raw[:1]), "missing frames"),
    "extra frame": (estimate(frames=lambda raw: [*raw, b""]), "extra frames"),
    "short frame": (estimate(frames=lambda raw: [raw[0], raw[1][:-1]]), "too short"),
    "no cascade": (estimate({"h_d": np.zeros((3, 2))}), "either cascade"),
    "transposed": (
        estimate(listed=_declared(h_d=[5, 2], h_r=[40, 2], G=[40, 5])),
        "G has shape [40, 5], expected [M=5, N=40]. Is it transposed?",
    ),
    "other surface": (estimate(listed=_declared(h_d=[1, 1], cascade=[1, 1, 41])), "surface has 40"),
    "other devices": (estimate(devices=[{}, {}, {}]), "devices lists 3"),
    "huge": (estimate(listed=_declared(h_d=[10**9, 2], cascade=[10**9, 2, 40])), "limit"),
    "huge product": (
        estimate(listed=_declared(h_d=[256, 64], cascade=[256, 64, 16384])),
        "past the limit",
    ),
    "NaN": (_holding(np.nan), "NaN"),
    "infinity": (_holding(-np.inf), "infinity"),
    "overflow": (_holding(1e200), "overflow"),
    "absurd SNR": (_holding(1e20), "overflow"),
    "negative task": (estimate(devices=[{"task_bits": -1}, {}]), "task_bits = -1 is negative"),
    "NaN task": (estimate(devices=[{"local_hz": float("nan")}, {}]), "local_hz"),
    "task list": (estimate(devices=[{"weight": [1]}, {}]), "weight must be a number"),
    "repeated id": (estimate(devices=[{"id": "a"}, {"id": "a"}]), "'a' is repeated"),
    "no weight": (estimate(devices=[{"weight": 0}, {"weight": 0}]), "every weight is 0"),
    "noise": (estimate(noise_dbm=1e9), "noise_dbm"),
}
