"""Finds which of a file's arrays is h_d, h_r, G or cascade, or refuses with flags that may fit.

Throughout, `chosen` has the names that the user gave with `--array`, by role.
"""

import itertools
from collections.abc import Iterator, Mapping

from irsd.errors import Advised, BadInput
from irsd.files.channels import axes
from irsd.files.channels.contents import describe_contents, has_plain_name, largest_first
from irsd.files.channels.layout import MAX_SUGGESTIONS, ChannelArrays, as_flags, ways_to_read
from irsd.files.common.containers import Stored
from irsd.model.channel import AXES, FORMS

MAX_GUESSED = 12  # arrays that are tried in each role, and guesses after which the search ends


def find_names(stored: Mapping[str, Stored], chosen: Mapping[str, str]) -> dict[str, str]:
    """Return the stored name for each role of one form of channel."""
    for role, name in chosen.items():
        if name not in stored:
            raise BadInput(f"--array {role}={name} names no array. {describe_contents(stored)}")
    candidates = _candidates(stored, chosen)
    forms = complete_forms(stored, chosen)
    if len(forms) == 1 and all(len(candidates[role]) == 1 for role in forms[0]):
        return {role: candidates[role][0] for role in forms[0]}
    raise _cannot_tell(stored, candidates)


def complete_forms(
    stored: Mapping[str, Stored], chosen: Mapping[str, str]
) -> list[tuple[str, ...]]:
    """Return the forms of channel that use all that was chosen, and have an array for each role."""
    candidates = _candidates(stored, chosen)
    return [
        form
        for form in FORMS
        if set(chosen) <= set(form) and all(candidates[role] for role in form)
    ]


def _candidates(stored: Mapping[str, Stored], chosen: Mapping[str, str]) -> dict[str, list[str]]:
    """Return for each role the name that was chosen, or else those that are usual for it."""
    free = [name for name in stored if name not in chosen.values()]
    candidates = {}
    for role in AXES:
        if role in chosen:
            candidates[role] = [chosen[role]]
        else:
            candidates[role] = [name for name in free if has_plain_name(role, name)]
    return candidates


def _cannot_tell(stored: Mapping[str, Stored], candidates: Mapping[str, list[str]]) -> BadInput:
    contents = describe_contents(stored)
    problem = f"cannot tell which arrays are the channel. {contents}.\nName them with"
    after = "where h_d is device to access point, h_r device to surface, G surface to access point"
    if any(candidates.values()) and not candidates["h_d"]:
        after += ". With no direct path, save zeros as h_d"

    guesses = _guess_flags(stored, candidates)
    if guesses:
        if len(set(map(_without_axes, guesses))) < len(guesses):
            after += ". Axes of equal length hide their order, so each order is listed"
        return Advised(f"{problem} one of", guesses, after)

    names = {role: found[0] if len(found) == 1 else "NAME" for role, found in candidates.items()}
    templates = []
    for form in reversed(FORMS):
        templates.append(" ".join(f"--array {role}={names[role]}" for role in form))
    return BadInput(f"{problem}\n  " + "\nor\n  ".join(templates) + f"\n{after}")


def _guess_flags(
    stored: Mapping[str, Stored], candidates: Mapping[str, list[str]]
) -> list[list[str]]:
    """Return the flags for each set of arrays whose shapes, as they stand, would make a channel."""
    guesses: list[list[str]] = []
    for names in _assignments(stored, candidates):
        if len(guesses) >= MAX_GUESSED:
            break
        arrays = ChannelArrays(stored, names)
        if not axes.fit_as_they_stand(arrays.shapes):
            continue
        ways = ways_to_read(arrays)
        if len(ways) == 1:
            ways.extend(_swapped(ways[0], arrays.shapes))
        if len(ways) == 1:
            guesses.append(as_flags(names, {}))  # the names are enough
        else:
            guesses += [as_flags(names, way) for way in ways]
    return sorted(guesses, key=_count_varying)[:MAX_SUGGESTIONS]


def _assignments(
    stored: Mapping[str, Stored], candidates: Mapping[str, list[str]]
) -> Iterator[dict[str, str]]:
    """Yield ways to give each role its own array. A role with no candidate tries the largest."""
    largest = largest_first(stored)[:MAX_GUESSED]
    for form in reversed(FORMS):
        options = [candidates[role] or largest for role in form]
        for names in itertools.islice(itertools.product(*options), MAX_GUESSED**3):
            if len(set(names)) == len(names):
                yield dict(zip(form, names, strict=True))


def _swapped(orders: axes.Orders, shapes: axes.Shapes) -> Iterator[dict[str, str]]:
    """Yield the readings of one realisation that differ in the order of two axes of one length."""
    if any("T" in order for order in orders.values()):
        return
    for role, order in orders.items():
        long_sizes = (size for size in shapes[role] if size != 1)
        sizes = dict(zip(order, long_sizes, strict=True))
        for first, second in itertools.combinations(order, 2):
            if sizes[first] == sizes[second]:
                swap = str.maketrans(first + second, second + first)
                yield {**orders, role: order.translate(swap)}


def _without_axes(flags: list[str]) -> tuple[str, ...]:
    return tuple(word.partition(":")[0] for word in flags)


def _count_varying(flags: list[str]) -> int:
    """Return how many of the flags name an axis of realisations."""
    return sum(":" in word and "T" in word.rpartition(":")[2] for word in flags)
