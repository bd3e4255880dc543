"""The unit that a log states for its powers, and their conversion to dBm."""

import re

import numpy as np

from irsd.errors import BadInput
from irsd.files.common.tables import words_of
from irsd.files.power_logs.choices import Choices, Undecided
from irsd.model.values import Floats, quoted

OFFERED_UNITS = ("dbm", "mw", "w", "amplitude")  # for levels that are never negative
_TO_MILLIWATTS_DB = {"dbw": 30, "w": 30, "uw": -30}

# "dB" with the letters that are joined to it, in a name such as PowerdBmAvg or rxdbuv.
_DECIBELS = re.compile(
    r"""(?: (?<![A-Za-z]) (?i: db | d[ _]b(?=[muµ]?[vw]?\b) )  # a tool may have split it: D Bw
          | (?i: db (?= (m|w|fs|[uµμm]?v)? (?-i: (?![a-z]|[A-Z]{2}) ) ) )  # not as in feedback
        )
        (?P<joined> (?: (?![A-Z][a-z]) [A-Za-zµμ] )* )  # up to the next word in camel case""",
    re.VERBOSE,
)
_DENSITY = re.compile(r"(/ |per )?[km]?hz\b")  # in the words that follow
_VOLTS = re.compile(r"[uµμm]?v\b")
# Plain dB and dBFS have no reference that irsd could know, so they are taken as they stand.
_UNIT_BY_REFERENCE = {"": "dbm", "m": "dbm", "mw": "dbm", "fs": "dbm", "w": "dbw"}
_LINEAR_SPELLINGS = {
    "mw": {"mw", "milliwatt", "milliwatts"},
    "uw": {"uw", "µw", "μw", "microwatt", "microwatts"},
    "w": {"w", "watt", "watts"},
}
_OTHER_LOGARITHMS = re.compile(r"\b(np|nepers?|bels?)\b")


def unknown_unit(what: str, unit: str) -> BadInput:
    """Return the refusal for a unit that irsd cannot convert."""
    return BadInput(
        f"{what} is in {quoted(unit.strip())}, a unit that irsd does not know. Convert it to dBm. "
        "If it differs from dBm by a constant that does not matter to you, give --unit dbm"
    )


def decibel_unit(text: str, what: str) -> str | None:
    """Return "dbm" or "dbw" if a name has a unit in decibels. Refuse any that is unknown."""
    units = []
    for found in _DECIBELS.finditer(text):
        rest = text[found.end() :].partition(",")[0]
        reference = _reference(found["joined"].lower(), rest.lower())
        if reference not in _UNIT_BY_REFERENCE:
            raise unknown_unit(what, found[0] + rest)
        units.append(_UNIT_BY_REFERENCE[reference])
    if len(set(units)) > 1:
        raise BadInput(f"{what} states two units of power. Say which is right, with --unit")
    return units[0] if units else None


def _reference(joined: str, rest: str) -> str | None:
    """Return what decibels are relative to, from the letters `joined` to dB and the `rest`."""
    following = " ".join(re.findall(r"[^\W_]+|/", rest))
    if _DENSITY.match(following):
        return None
    if joined:
        is_dbm_and_a_word = joined.startswith("m") and not joined.startswith(("mv", "mhz"))
        return "m" if is_dbm_and_a_word else joined
    if following.startswith("re "):
        return following.removeprefix("re ").removeprefix("1").strip()
    if following in ("w", "mw"):
        return following
    # "dB W RIS" may be watts or "with", where "dB w/ RIS" is plain.
    is_doubtful = following.startswith("w ") and not following.startswith("w /")
    return None if is_doubtful or _VOLTS.match(following) else ""


def stated_unit(text: str, what: str) -> str | None:
    """Return the unit of power in a column's name and its cells' units, or None if it has none."""
    unit = decibel_unit(text, what)
    if unit is not None:
        return unit
    name = re.sub(r"\bw/o?", "", words_of(text))  # "with" and "without" are no watts
    if other := _OTHER_LOGARITHMS.search(name):
        raise unknown_unit(what, other[0])
    words = set(re.findall("[a-zµμ]+", re.sub(r"\bu w\b", "uw", name)))
    for unit, spellings in _LINEAR_SPELLINGS.items():
        if words & spellings:
            return unit
    if words & {"lin", "linear"}:
        return "mw" if "power" in words else None
    return "dbm" if words & {"rssi", "decibel", "decibels"} else None


def in_dbm(values: Floats, unit: str | None, what: str) -> Floats:
    """Return levels in dBm. With no unit they are that already, if some are negative."""
    if unit is None and values.size and values.min() >= 0:
        problem = f"{what} states no unit, and is never negative. Say which, with one of"
        raise Undecided(problem, [Choices(unit=offered) for offered in OFFERED_UNITS])
    if unit not in (None, "dbm", "dbw"):
        with np.errstate(all="ignore"):
            values = (20 if unit == "amplitude" else 10) * np.log10(values)
    return np.asarray(values + _TO_MILLIWATTS_DB.get(unit or "", 0))


def trace_level(trace: Floats, unit: str | None) -> float:
    """Return the level, in the same unit, of a trace's mean power."""
    if unit in ("dbm", "dbw") or (unit is None and trace.min() < 0):
        return float(10 * np.log10(np.mean(10 ** (trace.clip(-400, 400) / 10))))
    if unit == "amplitude":
        return float(np.mean(trace**2) ** 0.5)
    return float(trace.mean())
