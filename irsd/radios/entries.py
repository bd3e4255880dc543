"""Finds each device's entry in a `stream` radio's report, be that JSON or lines of text. No I/O.

A base station's report lists all its devices. In the config, `field` is the path to a device's
level in JSON, as `ue_list[].snr_db`, and `match` is a regular expression for it in text.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from irsd.config.radios import plain_key
from irsd.radios.instrument import as_number

# These keys name a device.
DEVICE_KEYS = ("pci", "rnti", "ue", "ue_id", "imsi", "mac")
# These may name one, as `ueIndex` or `src_addr`. They count only if their values take turns.
_POSSIBLE_DEVICE_KEY = re.compile(
    r"(?i)(?=.)((\w+_)?(ue|user|sta|station|dev|device|cell|node|client|sender|src|peer|tag|phone))?"
    r"[_-]?(id|idx|index|name|addr|address|mac|no|c?_?rnti|imsi|imei|ip)?"
)
# OpenAirInterface (OAI) logs a mean RSRP, and the count of measurements in that mean.
_MEASUREMENTS = re.compile(r"RSRP -?\d+ \((\d{1,12}) meas\)")
# An RNTI, which is a device's number in its cell, and the word after it.
_RNTI = re.compile(r"\brnti\W{1,3}(?:0x)?([0-9a-f]{1,5})\b\W*\w*", re.IGNORECASE)
# A message lists a document's fields down to this depth.
_MAX_LISTED_DEPTH = 16


class Entry(NamedTuple):
    """One device's part of a report."""

    values: Sequence[object]  # a level, or a real and an imaginary part. None if it has none
    keys: Mapping[str, object]  # whatever else the report says beside them
    device: str  # the keys that tell it from other devices, as `where` takes them
    measurements: int = 0  # how many its level is the mean of, if the report says

    @property
    def labels(self) -> list[str]:
        """All that may tell it from another device, each as `where` takes it."""
        labels = [self.device]
        for key, value in self.keys.items():
            if value not in self.values and _POSSIBLE_DEVICE_KEY.fullmatch(key):
                labels.append(spell_where({key: value}))
        return labels


def ways_to_choose(entries: Sequence[Entry]) -> list[str]:
    """Return a line `where = …` for each entry, by a key that tells them all apart, if any does.

    A key with a device's kind of name goes first, then one that holds text, then a whole number.
    """

    def rank(key: str) -> int | None:
        values = [entry.keys.get(key) for entry in entries]
        is_the_level = values == [entry.values[0] for entry in entries]
        if key == "hz" or is_the_level or None in values or len(set(values)) < len(values):
            return None
        if _POSSIBLE_DEVICE_KEY.fullmatch(key):
            return 0
        if all(isinstance(value, str) for value in values):
            return 1
        return 2 if all(isinstance(value, int) for value in values) else None

    ranks = {key: found for key in entries[0].keys if (found := rank(key)) is not None}
    if not ranks:
        return []
    key = min(ranks, key=ranks.__getitem__)
    return [f"where = {{ {spell_where({key: entry.keys[key]})} }}" for entry in entries[:8]]


def split_field(field: str) -> list[str]:
    """Return the steps of a path: `a[].b[2]` has "a", "[]", "b" and "[2]"."""
    return re.findall(r"\[\d*\]|[^.\[\]]+", field)


def entries_in_json(
    node: object, path: Sequence[str], outer_keys: Mapping[str, object]
) -> Iterator[Entry]:
    """Yield an entry for each value that a path leads to. "[]" means each item of a list.

    An entry's keys are the plain values of all the objects on the way to it.
    """
    keys = outer_keys
    if isinstance(node, dict):
        plain = {key: value for key, value in node.items() if not isinstance(value, dict | list)}
        keys = {**outer_keys, **{plain_key(key): value for key, value in plain.items()}}
    device = spell_where({key: value for key, value in keys.items() if key.lower() in DEVICE_KEYS})

    if not path:
        if not isinstance(node, dict | list | bool):
            yield Entry([node], keys, device)
    elif path[0].startswith("["):
        for item in _items_at(node, path[0][1:-1]):
            yield from entries_in_json(item, path[1:], keys)
    elif isinstance(node, dict):
        if path[0] in node:
            yield from entries_in_json(node[path[0]], path[1:], keys)
        elif len(path) == 1 and device:
            yield Entry([None], keys, device)  # it lacks only the level, so it is there


def _items_at(node: object, index: str) -> list[object]:
    """Return a list's item with that index, if it has one, or all its items for an empty index."""
    if not isinstance(node, list):
        return []
    if not index:
        return node
    return node[int(index) : int(index) + 1]


def entries_in_text(
    lines: Iterable[str], pattern: re.Pattern[str], value_groups: Sequence[int]
) -> list[Entry]:
    """Return an entry for each line that the pattern fits.

    An entry's keys are the line's RNTI, and the named groups that are not among `value_groups`.
    """
    entries = []
    seen_beginnings = set()
    for line in lines:
        keys: dict[str, object] = {}
        if rnti := _RNTI.search(line):
            beginning = line[: rnti.end()]
            if beginning in seen_beginnings:
                continue  # it is in the old tail of a file that is rewritten in place
            seen_beginnings.add(beginning)
            keys["rnti"] = rnti[1]

        match = pattern.search(line)
        if match is None:
            continue
        for name, group in pattern.groupindex.items():
            if group not in value_groups:
                keys[plain_key(name)] = match[group]
        device = spell_where({key: value for key, value in keys.items() if key != "hz"})

        has_left = "out-of-sync" in line  # OAI goes on listing it, with its last level
        values = [None if has_left else match[group] for group in value_groups]
        count = _MEASUREMENTS.search(match[0])
        entries.append(Entry(values, keys, device, int(count[1]) if count else 0))
    return entries


def field_paths(node: object, path: str = "", depth: int = 0) -> Iterator[str]:
    """Yield the path to each value in a JSON document, as `field` takes it. Some come twice."""
    if isinstance(node, dict) and depth < _MAX_LISTED_DEPTH:
        for key, value in node.items():
            yield from field_paths(value, f"{path}.{key[:40]}".lstrip("."), depth + 1)
    elif isinstance(node, list) and node and depth < _MAX_LISTED_DEPTH:
        for value in node[:4]:
            yield from field_paths(value, f"{path}[]", depth + 1)
    else:
        yield path


def rnti_of(value: object) -> int | None:
    """Return the RNTI that a value means, if any. JSON has it as a number, and logs in hex."""
    if isinstance(value, str) and re.fullmatch(r"(?i)(0x)?[0-9a-f]{1,8}", value):
        return int(value, 16)
    if type(value) is int and 0 <= value < 2**32:
        return value
    return None


def is_same_value(key: str, reported: object, wanted: object) -> bool:
    """Tell whether a report's value for a key is the one that `where` asks for."""
    if key == "rnti" and isinstance(reported, str) and isinstance(wanted, int):
        digits = reported.lower().removeprefix("0x").lstrip("0")
        return digits in (f"{wanted:x}", str(wanted))
    if key == "rnti" and isinstance(wanted, str) and wanted.lower().startswith("0x"):
        return rnti_of(reported) == rnti_of(wanted)
    if str(reported).lower() == str(wanted).lower():
        return True
    return not isinstance(wanted, str) and as_number(reported) == as_number(wanted)


def spell_where(keys: Mapping[str, object]) -> str:
    """Spell keys as the config's `where` takes them: `rnti = 0x4601, pci = 2`."""
    pairs = []
    for key, value in keys.items():
        if key == "rnti" and (rnti := rnti_of(value)):
            pairs.append(f"rnti = {rnti:#x}")
        else:
            pairs.append(f"{key} = {json.dumps(value)[:40]}")
    return ", ".join(pairs)
