"""The channel between devices, surface and access point."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.values import Bools, Complexes, frozen_complex, numeric_array

AXES = {"h_d": "MK", "h_r": "NK", "G": "MN", "cascade": "MKN"}
FORMS = (("h_d", "cascade"), ("h_d", "h_r", "G"))
LIMITS = {"F": 4096, "M": 256, "K": 64, "N": 16_384}
MAX_ENTRIES = 2**23
MAX_GAIN = 1e30


def check_shapes(shapes: Mapping[str, Sequence[int]], wideband: bool = False) -> dict[str, int]:
    """Return M, K and N, and F if wideband, of either channel form, from its shapes alone."""
    form = next((form for form in FORMS if set(form) == set(shapes)), None)
    if form is None:
        raise BadInput(
            f"the arrays must be h_d with either cascade, or h_r and G; got {sorted(shapes)}"
        )
    sizes: dict[str, int] = {}
    for name in form:
        axes, shape = "F" * wideband + AXES[name], list(shapes[name])
        if not _fits(shape, axes, sizes):
            expected = ", ".join(f"{a}={sizes[a]}" if a in sizes else a for a in axes)
            hint = ". Is it transposed?" if _fits(shape[::-1], axes, sizes) else ""
            raise BadInput(f"{name} has shape {shape}, expected [{expected}]{hint}")
        for axis, size in zip(axes, shape, strict=True):
            if not 1 <= size <= LIMITS[axis]:
                raise BadInput(
                    f"{name} has shape {shape}: {axis}={size} is outside "
                    f"the limit of 1 to {LIMITS[axis]}"
                )
            sizes[axis] = size
    if (entries := math.prod(sizes.values())) > MAX_ENTRIES:
        product = "F·" * wideband + "M·K·N"
        raise BadInput(f"{form[-1]}: {product} = {entries} is past the limit of {MAX_ENTRIES}")
    return sizes


def _fits(shape: Sequence[int], axes: str, sizes: Mapping[str, int]) -> bool:
    return len(shape) == len(axes) and all(
        sizes.get(axis, size) == size for axis, size in zip(axes, shape, strict=True)
    )


class Channel:
    """Amplitude gains with path loss: `H = h_d + cascade @ reflection`.

    `h_d` is [M, K] and `cascade` is [M, K, N], for M antennas, K devices and N elements.
    A `wideband` channel has F subcarriers as a leading axis. The arrays are copied.
    """

    def __init__(self, h_d: ArrayLike, cascade: ArrayLike) -> None:
        self._adopt({"h_d": h_d, "cascade": cascade}, wideband=False)

    @classmethod
    def from_links(cls, h_d: ArrayLike, h_r: ArrayLike, G: ArrayLike) -> "Channel":
        """Build `H = h_d + G @ diag(reflection) @ h_r` from `h_r` [N, K] and `G` [M, N]."""
        return cls.from_arrays({"h_d": h_d, "h_r": h_r, "G": G}, wideband=False)

    @classmethod
    def wideband(
        cls,
        h_d: ArrayLike,
        cascade: ArrayLike | None = None,
        *,
        h_r: ArrayLike | None = None,
        G: ArrayLike | None = None,
    ) -> "Channel":
        """Build from either form, with F subcarriers as the leading axis of each array."""
        given = {"h_d": h_d, "cascade": cascade, "h_r": h_r, "G": G}
        return cls.from_arrays({k: v for k, v in given.items() if v is not None}, wideband=True)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike], wideband: bool = False) -> "Channel":
        """Build from either form, by the arrays' names."""
        channel = cls.__new__(cls)
        channel._adopt(arrays, wideband)
        return channel

    def like(self, **arrays: ArrayLike) -> "Channel":
        """Return a channel of other arrays, which is wideband if this one is."""
        return self.from_arrays(arrays, self.is_wideband)

    def of_devices(self, chosen: Bools) -> "Channel":
        """Return the channel of some devices [K] alone."""
        arrays = dict(self.arrays)
        for name in arrays.keys() - {"G"}:
            arrays[name] = arrays[name].compress(chosen, axis=-2 if name == "cascade" else -1)
        return self.like(**arrays)

    def _adopt(self, arrays: Mapping[str, ArrayLike], wideband: bool) -> None:
        given = {name: numeric_array(name, value) for name, value in arrays.items()}
        sizes = check_shapes({name: array.shape for name, array in given.items()}, wideband)
        self.is_wideband, self.subcarriers = wideband, sizes.get("F", 1)
        self.antennas, self.devices, self.elements = sizes["M"], sizes["K"], sizes["N"]
        self.arrays: dict[str, Complexes] = {}
        peaks = {}
        for name, array in given.items():
            self.arrays[name], peaks[name] = frozen_complex(name, array, MAX_GAIN)
        self.h_d = self.arrays["h_d"]
        # The order of the largest entry of the cascade, and of the largest that H can reach.
        self.peak_element_gain = (
            peaks["cascade"] if "cascade" in peaks else peaks["G"] * peaks["h_r"]
        )
        self.peak_gain = peaks["h_d"] + self.elements * self.peak_element_gain

    @cached_property
    def cascade(self) -> Complexes:
        # On first use, since most estimates of a flood are never solved.
        if "cascade" in self.arrays:
            return self.arrays["cascade"]
        cascade = self.arrays["G"][..., None, :] * self.arrays["h_r"].mT[..., None, :, :].copy()
        cascade.flags.writeable = False
        return cascade

    def combined(self, reflection: Complexes) -> Complexes:
        """Return H, shaped as `h_d`, under a reflection [N]."""
        if "G" in self.arrays:
            return self.h_d + (self.arrays["G"] * reflection) @ self.arrays["h_r"]
        reflected = self.cascade.reshape(-1, self.elements) @ reflection
        return self.h_d + reflected.reshape(self.h_d.shape)

    def __repr__(self) -> str:
        band = f"F={self.subcarriers}, " * self.is_wideband
        return f"Channel({band}M={self.antennas}, K={self.devices}, N={self.elements})"
