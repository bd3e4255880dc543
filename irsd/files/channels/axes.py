"""Works out from shapes alone which axis of each stored array is which. No I/O.

The axes are F subcarriers, M antennas, K devices, N elements and T realisations. An array's *role*
is h_d, h_r, G or cascade. Files drop and add axes of length 1, so only the longer ones are named.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from irsd.model.channel import AXES, LIMITS

Shapes: TypeAlias = Mapping[str, Sequence[int]]  # by role
Orders: TypeAlias = Mapping[str, str]  # the letters of the axes by role, such as {"G": "NM"}

# The sets of arrays that files commonly hold transposed.
_ONLY_G = frozenset({"G"})
_DEVICE_LINKS = frozenset({"h_d", "h_r"})
_ALL_LINKS = _ONLY_G | _DEVICE_LINKS


class Match(NamedTuple):
    """One way to read an array: the letters of its axes that are longer than 1."""

    letters: str
    literal: bool  # no axis but a trailing one had to be added or dropped


Layout: TypeAlias = dict[str, Match]  # one way to read all the arrays, by role


def likely_layouts(
    shapes: Shapes, stated: Orders, transposed: set[str], cells: Mapping[str, str]
) -> list[Layout]:
    """Return the plausible layouts. More than one means that the file is ambiguous.

    The user has `stated` some orders, and the `transposed` roles are known to be so. `cells` has
    "vector" or "matrix" for the roles that were MATLAB's cells.
    """
    usual = _reversed({role: AXES[role] for role in shapes}, transposed)
    if "vector" in cells.values():  # one for each device, so that K is the last axis
        of_cells = {role: "MNK" if role == "cascade" else AXES[role] for role in cells}
        stated = {**of_cells, **stated}
    subcarriers_first = {role: "F" + order for role, order in usual.items()}

    stated_wideband = [order for order in stated.values() if "F" in order]
    if stated_wideband:
        # The other arrays most likely have their subcarriers at the same end.
        subcarriers_last = {role: order + "F" for role, order in usual.items()}
        likelier, other = subcarriers_first, subcarriers_last
        if all(order.rstrip("T").endswith("F") for order in stated_wideband):
            likelier, other = other, likelier
        return _best_layouts(shapes, stated, likelier) or _best_layouts(shapes, stated, other)

    narrowband = _narrowband_layouts(shapes, stated, usual, transposed)
    if narrowband:
        return narrowband
    return [
        layout
        for layout in _best_layouts(shapes, stated, subcarriers_first)
        if all(match.literal and "F" in match.letters for match in layout.values())
    ]


def sizes_of(role: str, shape: Sequence[int], match: Match) -> dict[str, int]:
    """Return the length of each axis of a role, and of F and T, by its letter."""
    long_sizes = (size for size in shape if size != 1)
    return dict.fromkeys(AXES[role] + "FT", 1) | dict(zip(match.letters, long_sizes, strict=True))


def orders_of(layout: Layout) -> dict[str, str]:
    """Return a layout's letters by role."""
    return {role: match.letters for role, match in layout.items()}


def _reversed(orders: Orders, roles: set[str] | frozenset[str]) -> dict[str, str]:
    return {role: order[::-1] if role in roles else order for role, order in orders.items()}


def _narrowband_layouts(
    shapes: Shapes, stated: Orders, usual: Orders, transposed: set[str]
) -> list[Layout]:
    """Return the layouts in the usual order, and those with transposed arrays that rival them."""
    open_roles = set(shapes) - set(stated) - transposed

    def with_transposed(roles: frozenset[str]) -> list[Layout]:
        if not roles <= open_roles:
            return []
        return _best_layouts(shapes, stated, _reversed(usual, roles))

    found = _best_layouts(shapes, stated, usual)
    are_matrices = max(map(len, shapes.values())) <= 2
    if not found:
        found = list(filter(_has_only_literal_realisations, with_transposed(_ONLY_G)))
        if found:  # where G is transposed, the others may be too
            found += filter(_is_literal, with_transposed(_ALL_LINKS))
    elif are_matrices and any(map(_varying_count, found)):
        # Matrices alone may as well be one realisation, with an array the other way round.
        for roles in (_ONLY_G, _DEVICE_LINKS, _ALL_LINKS):
            for layout in with_transposed(roles):
                if not _varying_count(layout) and _has_few_devices(shapes, layout):
                    found.append(layout)
    return _distinct(found)


def _best_layouts(shapes: Shapes, stated: Orders, usual: Orders) -> list[Layout]:
    """Return the most literal layouts with those orders of axes, and T last or first."""
    realisations_last = {role: [stated.get(role) or usual[role] + "T"] for role in shapes}
    realisations_first = {role: [stated.get(role) or "T" + usual[role]] for role in shapes}
    found = [
        *_consistent_layouts(shapes, realisations_last),
        *_consistent_layouts(shapes, realisations_first),
    ]
    # A transposed G also reads as one element in N realisations, which nobody means.
    found = [layout for layout in found if not _has_lost_its_elements(layout, stated)]
    if not found:
        return []
    most = max(map(_literal_count, found))
    best = [layout for layout in found if _literal_count(layout) == most]
    # [M, T] with K dropped also reads as one [M, K] that serves every realisation.
    if any(0 < _varying_count(layout) < len(shapes) for layout in best):
        best += [layout for layout in found if _varying_count(layout) == len(shapes)]
    return _distinct(best)


def _consistent_layouts(shapes: Shapes, orders: Mapping[str, list[str]]) -> Iterator[Layout]:
    """Yield each layout, within those orders, in which the arrays agree on every length."""
    choices = []
    for role, shape in shapes.items():
        matches: set[Match] = set()
        for order in orders[role]:
            matches.update(_matches(shape, order))
        choices.append(sorted(matches))
    for chosen in itertools.product(*choices):
        layout = dict(zip(shapes, chosen, strict=True))
        if _lengths_agree(shapes, layout):
            yield layout


def _matches(shape: Sequence[int], order: str) -> Iterator[Match]:
    """Yield each way to name an array's long axes with letters of `order`, in that order."""
    long_axes = [axis for axis, size in enumerate(shape) if size != 1]
    # An array may have no realisation axis.
    in_place = order.removeprefix("T") if len(shape) < len(order) else order
    literal_letters = "".join(in_place[axis : axis + 1] for axis in long_axes)
    for chosen in itertools.combinations(order, len(long_axes)):
        letters = "".join(chosen)
        yield Match(letters, letters == literal_letters)


def _lengths_agree(shapes: Shapes, layout: Layout) -> bool:
    sizes_by_array = [sizes_of(role, shapes[role], match) for role, match in layout.items()]
    for axis in "FMKN":
        if len({sizes[axis] for sizes in sizes_by_array if axis in sizes}) != 1:
            return False
    # An array with one realisation serves them all.
    return len({sizes["T"] for sizes in sizes_by_array} - {1}) <= 1


def _has_lost_its_elements(layout: Layout, stated: Orders) -> bool:
    """Tell whether a layout has a single element, because it guesses an axis to be T."""
    of_surface = {role: match for role, match in layout.items() if "N" in AXES[role]}
    if any("N" in match.letters for match in of_surface.values()):
        return False
    return any(
        "T" in match.letters and not match.literal and role not in stated
        for role, match in of_surface.items()
    )


def _has_few_devices(shapes: Shapes, layout: Layout) -> bool:
    sizes = sizes_of("h_d", shapes["h_d"], layout["h_d"])
    return sizes["K"] <= min(sizes["M"], LIMITS["K"]) and sizes["M"] <= LIMITS["M"]


def _is_literal(layout: Layout) -> bool:
    return all(match.literal for match in layout.values())


def _has_only_literal_realisations(layout: Layout) -> bool:
    return all(match.literal for match in layout.values() if "T" in match.letters)


def _literal_count(layout: Layout) -> int:
    return sum(match.literal for match in layout.values())


def _varying_count(layout: Layout) -> int:
    """Return how many of the arrays have more than one realisation."""
    return sum("T" in match.letters for match in layout.values())


def _distinct(layouts: list[Layout]) -> list[Layout]:
    by_letters = {tuple(orders_of(layout).values()): layout for layout in layouts}
    return list(by_letters.values())
