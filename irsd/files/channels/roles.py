"""Finds which of a file's arrays is h_d, h_r, G or cascade: by a flag, or by its usual name.

Shapes are never used for that, since arrays in the wrong roles often fit as well as in the right
ones. Throughout, `chosen` has the names that the user gave with `--array`, by role.
"""

from collections.abc import Mapping

from irsd.errors import BadInput
from irsd.files.channels.contents import describe_contents, has_plain_name, template
from irsd.files.common.containers import Stored
from irsd.model.channel import AXES, FORMS


def find_names(stored: Mapping[str, Stored], chosen: Mapping[str, str]) -> dict[str, str]:
    """Return the stored name for each role of one form of channel."""
    for role, name in chosen.items():
        if name not in stored:
            raise BadInput(f"--array {role}={name} names no array. {describe_contents(stored)}")
    candidates = _candidates(stored, chosen)
    forms = complete_forms(stored, chosen)
    if len(forms) == 1 and all(len(candidates[role]) == 1 for role in forms[0]):
        return {role: candidates[role][0] for role in forms[0]}
    problem = f"cannot tell which arrays are the channel. {describe_contents(stored)}"
    unnamed = [dict.fromkeys(form, "NAME") for form in reversed(FORMS)]
    raise BadInput(
        f"{problem}.\n{template(unnamed)}\n"
        "h_d is from the devices to the access point, h_r from the devices to the surface, and G "
        "from the surface to the access point. With no direct path, save zeros as h_d"
    )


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
