"""Channel files: one realisation or many, under the names and axes that people use."""

import contextlib
import itertools
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsd.errors import Advised, BadInput, about
from irsd.files.channels import axes
from irsd.files.common.containers import Stored, open_arrays
from irsd.files.common.saving import save_arrays
from irsd.model.channel import AXES, FORMS, Channel, check_shapes
from irsd.model.values import numeric_array, quoted
from irsd.throttle import warn_once
from irsd.wire.header import Json

log = logging.getLogger(__name__)

FORMAT_KEY = "irsd_channel_format"
NARROWBAND_VERSION, WIDEBAND_VERSION = 1, 2
MAX_ARRAY_ENTRIES = 2**28
ALIKE = 0.3  # with less correlation, an axis may be no band
MAX_SUGGESTIONS, MAX_LISTED, MAX_GUESSED = 6, 40, 12

# In lower case, and without underscores.
PLAIN_NAMES = {
    "h_d": ("hd", "hdirect"),
    "h_r": ("hr",),
    "G": ("g",),
    "cascade": ("cascade", "cascaded", "hcascade", "hcascaded"),
}


@dataclass(frozen=True)
class ChannelFile:
    """Arrays [T, ...] by role. One with T = 1 serves every realisation."""

    arrays: dict[str, NDArray[Any]]
    wideband: bool
    taken: Json

    def __len__(self) -> int:
        return max(len(array) for array in self.arrays.values())

    def __iter__(self) -> Iterator[Channel]:
        for index in range(len(self)):
            try:
                yield Channel.from_arrays(
                    {role: array[index % len(array)] for role, array in self.arrays.items()},
                    self.wideband,
                )
            except BadInput as error:
                raise BadInput(f"realisation {index + 1}: {error}") from error


def read_channels(
    path: Path, flags: Sequence[str] = (), hermitian: bool = False, conjugate: Sequence[str] = ()
) -> ChannelFile:
    """Read a channel file. Each of `flags` is `ROLE=NAME[:AXES]`.

    With `hermitian` the file means `h_dᴴ + h_rᴴ·diag(reflection)·G`, and G is [N, M].
    `conjugate` names roles to conjugate, for any other convention.
    """
    chosen, stated = _parse_flags(flags)
    with contextlib.ExitStack() as stack:
        stored = stack.enter_context(open_arrays(path, thorough=False))
        if not _forms(stored, chosen) or not set(chosen.values()) <= set(stored):
            stored = stack.enter_context(open_arrays(path, thorough=True))
        try:
            version, names = _version(stored), _find_names(stored, chosen)
            if version is not None:
                stated = {
                    role: "F" * (version == WIDEBAND_VERSION) + AXES[role] + "T" for role in names
                } | stated
            if hermitian and "cascade" in names:
                raise BadInput("--hermitian is about h_r and G. For a cascade, use --conjugate")
            if unknown := set(conjugate) - set(names):
                raise BadInput(f"--conjugate takes one of {list(names)}, not {sorted(unknown)}")
            transposed = {"G"} - set(stated) if hermitian else set()
            shapes = {role: list(stored[name].shape) for role, name in names.items()}
            given, (stored, stated) = stated, _one_axis_of_realisations(stored, names, stated)
            layout = _find_layout(stored, names, stated, transposed)
            wideband = "F" in "".join([*stated.values(), *(m.letters for m in layout.values())])
            arrays = _load(stored, names, layout, wideband)
        except BadInput as error:
            raise about(path, error) from error
    conjugated = set(conjugate) ^ ({"h_d", "h_r"} if hermitian else set())
    for role in conjugated:
        arrays[role] = arrays[role].conj()
    taken = {
        role: {
            "name": name,
            "shape": shapes[role],
            "axes": given[role] if given.get(role) != stated.get(role) else layout[role].letters,
            "conjugated": role in conjugated,
        }
        for role, name in names.items()
    }
    return ChannelFile(arrays, wideband, taken)


def save_channel(path: Path, channel: Channel) -> None:
    """Write a .npz or .mat file that `read_channels` reads."""
    version = WIDEBAND_VERSION if channel.is_wideband else NARROWBAND_VERSION
    save_arrays(path, {FORMAT_KEY: version, **channel.arrays})


def _version(stored: Mapping[str, Stored]) -> int | None:
    if FORMAT_KEY not in stored:
        return None
    found = stored[FORMAT_KEY].load().ravel().tolist()
    if found not in ([NARROWBAND_VERSION], [WIDEBAND_VERSION]):
        raise BadInput("a later irsd saved it, in a format that this one does not know")
    return int(found[0])


def _parse_flags(flags: Sequence[str]) -> tuple[dict[str, str], dict[str, str]]:
    chosen, stated = {}, {}
    for flag in flags:
        match = re.fullmatch(r"(h_d|h_r|G|cascade)=([^:]+)(?::([A-Za-z]+))?", flag)
        if match is None:
            raise BadInput(
                f"--array {quoted(flag)} is not ROLE=NAME[:AXES], with a role among {list(AXES)}"
            )
        role, chosen[match[1]], letters = match[1], match[2], (match[3] or "").upper()
        if len(set(own := letters.replace("T", ""))) != len(own) or not set(letters) <= set(
            AXES[role] + "FT"
        ):
            raise BadInput(
                f"--array {flag}: the axes of {role} are F{AXES[role]}T, each once but T"
            )
        if letters:
            stated[role] = letters
    return chosen, stated


def _one_axis_of_realisations(
    stored: Mapping[str, Stored], names: Mapping[str, str], stated: Mapping[str, str]
) -> tuple[dict[str, Stored], dict[str, str]]:
    """Join several T, such as setups and their slots, into a last one."""
    stored, stated = dict(stored), dict(stated)
    for role, letters in stated.items():
        if letters.count("T") < 2:
            continue
        array, stated[role] = stored[names[role]], letters.replace("T", "") + "T"
        shape = (
            array.shape if len(array.shape) == len(letters) else [n for n in array.shape if n != 1]
        )
        if len(shape) != len(letters):
            raise BadInput(f"{names[role]} is {list(array.shape)}, which is not {letters}")
        order = sorted(range(len(letters)), key=lambda axis: letters[axis] == "T")
        sizes = [shape[axis] for axis in order]
        joined = (*sizes[: -letters.count("T")], math.prod(sizes[-letters.count("T") :]))
        stored[names[role]] = Stored(joined, partial(_rearranged, array, shape, order, joined))
    return stored, stated


def _rearranged(
    array: Stored, shape: Sequence[int], order: list[int], joined: tuple[int, ...]
) -> NDArray[Any]:
    return array.load().reshape(shape).transpose(order).reshape(joined)


def _not_scalars(stored: Mapping[str, Stored]) -> list[str]:
    """Return their names, the largest first."""
    sizes = {name: math.prod(array.shape) for name, array in stored.items()}
    return sorted((name for name in sizes if sizes[name] > 1), key=lambda name: -sizes[name])


def _contents(stored: Mapping[str, Stored]) -> str:
    names = _not_scalars(stored)
    listed = [f"{name} {list(stored[name].shape)}" for name in names[:MAX_LISTED]]
    listed += [f"{len(names) - MAX_LISTED} smaller ones"] * (len(names) > MAX_LISTED)
    rest = f", besides {len(stored) - len(names)} single or empty" * (len(stored) > len(names))
    return f"The file's numeric arrays are: {', '.join(listed) or 'none'}{rest}"


def _forms(stored: Mapping[str, Stored], chosen: Mapping[str, str]) -> list[tuple[str, ...]]:
    return [
        f for f in FORMS if set(chosen) <= set(f) and all(_candidates(r, stored, chosen) for r in f)
    ]


def _fitting_names(stored: Mapping[str, Stored], chosen: Mapping[str, str]) -> list[list[str]]:
    """Return flags for the arrays whose shapes, as they stand, would make a channel."""
    found: list[list[str]] = []
    for form in reversed(FORMS):
        options = [
            _candidates(r, stored, chosen) or _not_scalars(stored)[:MAX_GUESSED] for r in form
        ]
        for own in itertools.islice(itertools.product(*options), MAX_GUESSED**3):
            names = dict(zip(form, own, strict=True))
            shapes = {role: stored[name].shape for role, name in names.items()}
            if (
                len(set(own)) == len(own)
                and len(found) < MAX_GUESSED
                and axes.fit_as_they_stand(shapes)
            ):
                ways = _ways_to_read(stored, names, {}, set())
                ways += [
                    other for way in ways[:1] * (len(ways) == 1) for other in _swapped(way, shapes)
                ]
                found += [_flags(names, {} if len(ways) == 1 else way) for way in ways]
    return sorted(
        found, key=lambda flags: sum(":" in own and "T" in own.rpartition(":")[2] for own in flags)
    )[:MAX_SUGGESTIONS]


def _swapped(way: Mapping[str, str], shapes: axes.Shapes) -> Iterator[dict[str, str]]:
    """Yield the readings that differ in the order of two axes of one length."""
    for role, letters in way.items() if "T" not in "".join(way.values()) else ():
        sizes = dict(zip(letters, (size for size in shapes[role] if size != 1), strict=True))
        for first, second in itertools.combinations(letters, 2):
            if sizes[first] == sizes[second]:
                yield {
                    **way,
                    role: letters.translate(str.maketrans(first + second, second + first)),
                }


def _flags(names: Mapping[str, str], letters: Mapping[str, str]) -> list[str]:
    values = (f"{role}={name}:{letters.get(role, '')}".rstrip(":") for role, name in names.items())
    return [word for value in values for word in ("--array", value)]


def _ways_to_read(
    stored: Mapping[str, Stored],
    names: Mapping[str, str],
    stated: Mapping[str, str],
    transposed: set[str],
) -> list[dict[str, str]]:
    """Return each plausible reading's axes. What passes for F beside a T may be setups."""
    layouts = _likely_layouts(stored, names, stated, transposed)
    ways = [{role: match.letters for role, match in layout.items()} for layout in layouts]
    if len(ways) != 1 or stated or not all("F" in own for own in ways[0].values()):
        return ways
    last, letters = names[role := list(names)[-1]], ways[0][role]
    has_one_rank = len({"T" in own for own in ways[0].values()}) == 1
    if not has_one_rank or math.prod(stored[last].shape) > MAX_ARRAY_ENTRIES:
        return ways
    rows = numeric_array(last, stored[last].load()).reshape(stored[last].shape[0], -1)
    rows = np.nan_to_num(rows / (np.abs(rows).max() + 1e-300))
    # Neighbouring subcarriers are alike, where setups are drawn anew.
    is_band = abs(np.vdot(rows[1:], rows[:-1])) > ALIKE * np.vdot(rows, rows).real
    if is_band or "T" not in letters:
        return ways
    if all(_is_plain(role, name) for role, name in names.items()):
        warn_once(
            log,
            f"the first axis of {last} is taken for {len(rows)} subcarriers, though they are not "
            f"alike. If they are setups, name each array's axes, as in "
            f"--array {role}={last}:{letters.replace('F', 'T')}",
        )
        return ways
    return [{role: own.replace("F", "T") for role, own in ways[0].items()}, *ways]


def _likely_layouts(
    stored: Mapping[str, Stored],
    names: Mapping[str, str],
    stated: Mapping[str, str],
    transposed: set[str],
) -> list[axes.Layout]:
    shapes = {role: stored[name].shape for role, name in names.items()}
    cells = {role: kind for role, name in names.items() if (kind := stored[name].of_cells)}
    return axes.likely_layouts(shapes, stated, transposed, cells)


def _find_names(stored: Mapping[str, Stored], chosen: Mapping[str, str]) -> dict[str, str]:
    """Return the stored name for each role of one channel form."""
    for role, name in chosen.items():
        if name not in stored:
            raise BadInput(f"--array {role}={name} names no array. {_contents(stored)}")
    candidates = {role: _candidates(role, stored, chosen) for role in AXES}
    forms = _forms(stored, chosen)
    if len(forms) == 1 and all(len(candidates[role]) == 1 for role in forms[0]):
        return {role: candidates[role][0] for role in forms[0]}
    flags = {
        role: f"--array {role}={found[0] if len(found) == 1 else 'NAME'}"
        for role, found in candidates.items()
    }
    templates = [" ".join(flags[role] for role in form) for form in reversed(FORMS)]
    problem = f"cannot tell which arrays are the channel. {_contents(stored)}.\nName them with"
    after = "where h_d is device to access point, h_r device to surface, G surface to access point"
    if any(candidates.values()) and not candidates["h_d"]:
        after += ". With no direct path, save zeros as h_d"
    if ways := _fitting_names(stored, chosen):
        if len({tuple(own.partition(":")[0] for own in way) for way in ways}) < len(ways):
            after += ". Axes of equal length hide their order, so each order is listed"
        raise Advised(f"{problem} one of", ways, after)
    raise BadInput(f"{problem}\n  " + "\nor\n  ".join(templates) + f"\n{after}")


def _candidates(role: str, stored: Mapping[str, Stored], chosen: Mapping[str, str]) -> list[str]:
    if role in chosen:
        return [chosen[role]]
    return [name for name in stored if name not in chosen.values() and _is_plain(role, name)]


def _is_plain(role: str, name: str) -> bool:
    return re.split("[./]", name)[-1].lower().replace("_", "") in PLAIN_NAMES[role]


def _find_layout(
    stored: Mapping[str, Stored],
    names: Mapping[str, str],
    stated: Mapping[str, str],
    transposed: set[str],
) -> axes.Layout:
    shapes = {role: stored[name].shape for role, name in names.items()}
    for role, shape in shapes.items():
        if 0 in shape:
            raise BadInput(f"{names[role]} is empty. {_contents(stored)}")
    ways = _ways_to_read(stored, names, stated, transposed)
    if len(ways) == 1:
        return _likely_layouts(stored, names, stated, transposed)[0]
    if not ways and any("F" in letters for letters in stated.values()):
        raise BadInput(f"the shapes disagree. {_contents(stored)}. Name the axes of each, F too")
    problem = "the axes can be read in more than one way" if ways else "the shapes disagree"
    usual = ", ".join(f"{role} [{', '.join(AXES[role])}]" for role in names)
    ways = ways or [
        {role: match.letters for role, match in layout.items()}
        for layout in axes.possible_layouts(shapes)
        if axes.is_within_limits(shapes, layout)
    ]
    suggestions = [_flags(names, way) for way in ways[:MAX_SUGGESTIONS]]
    raise Advised(
        f"{problem}. {_contents(stored)}.\nExpected {usual} for M antennas, K devices and "
        "N elements, with T realisations first or last, and any F subcarriers named by a flag."
        + (" But --hermitian makes G [N, M]: is it meant?" if transposed else "")
        + ("\nSay which axis is which, with one of" if suggestions else ""),
        suggestions,
    )


def _load(
    stored: Mapping[str, Stored], names: Mapping[str, str], layout: axes.Layout, wideband: bool
) -> dict[str, NDArray[Any]]:
    sizes = {role: axes.sizes_of(role, stored[names[role]].shape, layout[role]) for role in names}
    band = "F" * wideband
    check_shapes(
        {role: [sizes[role][axis] for axis in band + AXES[role]] for role in names}, wideband
    )
    arrays = {}
    for role, name in names.items():
        if math.prod(stored[name].shape) > MAX_ARRAY_ENTRIES:
            raise BadInput(f"{name} has more than {MAX_ARRAY_ENTRIES} entries: split the file")
        wanted, letters = "T" + band + AXES[role], layout[role].letters
        array = numeric_array(name, stored[name].load()).squeeze()
        array = array.transpose([letters.index(axis) for axis in wanted if axis in letters])
        arrays[role] = array.reshape([sizes[role][axis] for axis in wanted])
    return arrays
