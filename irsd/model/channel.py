"""The channel between K devices, a surface of N elements, and an access point of M antennas.

It comes in two forms. Both have the direct path `h_d`. One has `h_r`, from the devices to the
surface, and `G`, from the surface to the access point. The other has only their product for each
element, `cascade`, which is what can be measured.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

from numpy.typing import ArrayLike

from irsd.errors import BadInput
from irsd.model.values import Bools, Complexes, frozen_complex, numeric_array

# The axes of each array, by their letters. A wideband channel has F subcarriers in front.
AXES = {"h_d": "MK", "h_r": "NK", "G": "MN", "cascade": "MKN"}
# The arrays of each form.
FORMS = (("h_d", "cascade"), ("h_d", "h_r", "G"))
# The largest size of each axis.
LIMITS = {"F": 4096, "M": 256, "K": 64, "N": 16_384}
# The largest product of all axes: the entries of the cascade.
MAX_ENTRIES = 2**23
# The largest amplitude gain, so that no product overflows.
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
        axes = "F" + AXES[name] if wideband else AXES[name]
        shape = list(shapes[name])
        if not _fits(shape, axes, sizes):
            expected = [f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in axes]
            hint = ". Is it transposed?" if _fits(shape[::-1], axes, sizes) else ""
            raise BadInput(f"{name} has shape {shape}, expected [{', '.join(expected)}]{hint}")
        for axis, size in zip(axes, shape, strict=True):
            if not 1 <= size <= LIMITS[axis]:
                raise BadInput(
                    f"{name} has shape {shape}: {axis}={size} is outside "
                    f"the limit of 1 to {LIMITS[axis]}"
                )
            sizes[axis] = size
    entries = math.prod(sizes.values())
    if entries > MAX_ENTRIES:
        product = "F·M·K·N" if wideband else "M·K·N"
        raise BadInput(f"{form[-1]}: {product} = {entries} is past the limit of {MAX_ENTRIES}")
    return sizes


def _fits(shape: Sequence[int], axes: str, sizes: Mapping[str, int]) -> bool:
    """Tell whether a shape has these axes, with the sizes that are known so far."""
    return len(shape) == len(axes) and all(
        sizes.get(axis, size) == size for axis, size in zip(axes, shape, strict=True)
    )


class Channel:
    """Amplitude gains with path loss: `H = h_d + cascade @ reflection`.

    `h_d` is [M, K] and `cascade` is [M, K, N], for M antennas, K devices and N elements.
    A `wideband` channel has F subcarriers as a leading axis. The arrays are copied.
    """

    def __init__(self, h_d: ArrayLike, cascade: ArrayLike) -> None:
        self._check_and_copy({"h_d": h_d, "cascade": cascade}, wideband=False)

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
        arrays = {name: array for name, array in given.items() if array is not None}
        return cls.from_arrays(arrays, wideband=True)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike], wideband: bool = False) -> "Channel":
        """Build from either form, by the arrays' names."""
        channel = cls.__new__(cls)
        channel._check_and_copy(arrays, wideband)
        return channel

    def like(self, **arrays: ArrayLike) -> "Channel":
        """Return a channel of other arrays, which is wideband if this one is."""
        return self.from_arrays(arrays, self.is_wideband)

    def of_devices(self, chosen: Bools) -> "Channel":
        """Return the channel of some devices [K] alone."""
        arrays = dict(self.arrays)
        for name in arrays.keys() - {"G"}:
            device_axis = -2 if name == "cascade" else -1
            arrays[name] = arrays[name].compress(chosen, axis=device_axis)
        return self.like(**arrays)

    def _check_and_copy(self, arrays: Mapping[str, ArrayLike], wideband: bool) -> None:
        given = {name: numeric_array(name, value) for name, value in arrays.items()}
        sizes = check_shapes({name: array.shape for name, array in given.items()}, wideband)
        self.is_wideband = wideband
        self.subcarriers = sizes.get("F", 1)
        self.antennas = sizes["M"]
        self.devices = sizes["K"]
        self.elements = sizes["N"]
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
        """The gain by way of each element: [M, K, N], or [F, M, K, N].

        From h_r and G it is computed on first use, as most estimates of a flood are never solved.
        """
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
        band = f"F={self.subcarriers}, " if self.is_wideband else ""
        return f"Channel({band}M={self.antennas}, K={self.devices}, N={self.elements})"
