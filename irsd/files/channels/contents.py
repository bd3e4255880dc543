"""What a channel file holds: the names that irsd knows, and the text of refusals."""

import math
import re
from collections.abc import Mapping, Sequence

from irsd.files.common.containers import Stored
from irsd.model.channel import AXES

MAX_LISTED = 40  # arrays that a refusal names

# The names that need no flag, by role: in lower case, and without underscores.
PLAIN_NAMES = {
    "h_d": ("hd", "hdirect"),
    "h_r": ("hr",),
    "G": ("g",),
    "cascade": ("cascade", "cascaded", "hcascade", "hcascaded"),
}


def has_plain_name(role: str, name: str) -> bool:
    """Tell whether an array's name is a usual one for a role, in whatever struct or group."""
    last_part = re.split("[./]", name)[-1]
    return last_part.lower().replace("_", "") in PLAIN_NAMES[role]


def _largest_first(stored: Mapping[str, Stored]) -> list[str]:
    """Return the names of the arrays that have more than one entry, the largest first."""
    sizes = {name: math.prod(array.shape) for name, array in stored.items()}
    return sorted((name for name in sizes if sizes[name] > 1), key=lambda name: -sizes[name])


def describe_contents(stored: Mapping[str, Stored]) -> str:
    """Return a sentence that lists a file's arrays with their shapes."""
    names = _largest_first(stored)
    listed = [f"{name} {list(stored[name].shape)}" for name in names[:MAX_LISTED]]
    if len(names) > MAX_LISTED:
        listed.append(f"{len(names) - MAX_LISTED} smaller ones")
    text = f"The file's numeric arrays are: {', '.join(listed) or 'none'}"
    if len(stored) > len(names):
        text += f", besides {len(stored) - len(names)} single or empty"
    return text


def template(forms: Sequence[Mapping[str, str]]) -> str:
    """Return `--array` flags for the user to fill in. Each form has a name for each role."""
    lines = [
        "  " + " ".join(f"--array {role}={name}:AXES" for role, name in names.items())
        for names in forms
    ]
    roles = dict.fromkeys(role for names in forms for role in names)
    usual = ", ".join(f"{AXES[role]} for {role}" for role in roles)
    return (
        "Fill in these flags from what you know of the file:\n" + "\nor\n".join(lines) + "\n"
        "AXES has a letter for each axis that is longer than 1, in the file's order: M antennas, "
        f"K devices, N elements, F subcarriers, T realisations. The usual order is {usual}."
    )
