"""What a report says of one device, by a `stream` radio's `field`, `match` and `where`. No I/O."""

import json
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from irsd.config.radios import StreamRadio
from irsd.radios.instrument import (
    MAX_DB,
    Measured,
    NothingFits,
    as_dbm,
    as_number,
    of_levels,
    shown,
    with_fields,
)

log = logging.getLogger(__name__)

DEVICE_KEYS = ("pci", "rnti", "ue", "ue_id", "imsi", "mac")
# Other keys that may name a device. They count only if their values take turns.
_MAYBE_DEVICE = re.compile(
    r"(?i)(?=.)((\w+_)?(ue|user|sta|station|dev|device|cell|node|client|sender|src|peer|tag|phone))?"
    r"[_-]?(id|idx|index|name|addr|address|mac|no|c?_?rnti|imsi|imei|ip)?"
)
MAX_FIELDS, SATURATED_DB = 80, 99.0
# OAI's mean has 8 to 32 reports in it. Its file catches the count at any time, and it mostly falls.
USUAL_MEASUREMENTS, MOST_MEASUREMENTS, MOST_RISES = 32, 256, 6
_MEASUREMENTS = re.compile(r"RSRP -?\d+ \((\d{1,12}) meas\)")
_RNTI = re.compile(r"\brnti\W{1,3}(?:0x)?([0-9a-f]{1,5})\b\W*\w*", re.IGNORECASE)


class Entry(NamedTuple):
    """A device's part of a report. `whose` tells it from others, and `keys` is all beside it."""

    values: Sequence[object]
    keys: Mapping[str, object]
    whose: str
    measurements: int = 0  # in its mean, if it says

    @property
    def labels(self) -> list[str]:
        """Each of these may tell it from another device, and is as `where` takes it."""
        keys = {key: value for key, value in self.keys.items() if value not in self.values}
        return [
            self.whose,
            *(_spelled({k: v}) for k, v in keys.items() if _MAYBE_DEVICE.fullmatch(k)),
        ]


class NoValue(Exception):
    """This report has no reading, but the next may."""


class Picker:
    def __init__(self, config: StreamRadio) -> None:
        self._config, self._groups = config, config.value_groups
        self._pattern = None if config.match is None else re.compile(config.match)
        self._path = re.findall(r"\[\d*\]|[^.\[\]]+", config.field or "")
        self.where = dict(config.where)
        self._count = self._rises = 0
        self._has_warned = False

    def __str__(self) -> str:
        return _spelled(self.where)

    def entries(self, items: Sequence[object]) -> list[Entry]:
        if self._pattern is None:
            return [entry for item in items for entry in _walk(item, self._path, {})]
        found, starts = [], set()
        for line in map(str, items):
            keys: dict[str, object] = {}
            if rnti := _RNTI.search(line):
                if (start := line[: rnti.end()]) in starts:
                    continue  # it is in the old tail of a file
                starts.add(start)
                keys["rnti"] = rnti[1]
            if match := self._pattern.search(line):
                named = self._pattern.groupindex.items()
                keys |= {name: match[n] for name, n in named if n not in self._groups}
                whose = _spelled({key: value for key, value in keys.items() if key != "hz"})
                count = int(counted[1]) if (counted := _MEASUREMENTS.search(match[0])) else 0
                has_left = "out-of-sync" in line  # OAI goes on listing it, with its last level
                values = [None if has_left else match[n] for n in self._groups]
                found.append(Entry(values, keys, whose, count))
        return found

    def is_own(self, entry: Entry, but: str | None = None) -> bool:
        wanted = self.where.items()
        return all(_is(key, entry.keys.get(key), own) for key, own in wanted if key != but)

    def has_value(self, entry: Entry) -> bool:
        return math.isfinite(as_number(entry.values[0])) and not self._is_none(entry.values[0])

    def check_mean_is_reset(self, entry: Entry) -> None:
        """For each report in turn. A mean over all time hardly follows the pattern."""
        count, before = entry.measurements, self._count
        self._rises = self._rises + (count > before) if count >= before else 0
        self._count = count
        if count > MOST_MEASUREMENTS or (count > USUAL_MEASUREMENTS and self._rises > MOST_RISES):
            raise NothingFits(
                f"its mean is never reset, and has grown to {count} measurements. OAI resets it "
                "only while it prints statistics: in MACRLCs, set stats_max_ue above the number "
                "of UEs, and start the gNB again"
            )

    def measured(self, entries: Sequence[Entry]) -> Measured:
        """Raises NoValue, or NothingFits where only the config can help."""
        config = self._config
        if config.reply == "dbm" and len(entries) > 1:
            raise NothingFits(
                f"{len(entries)} values fit at once. Choose one with where, or for their mean",
                'reply = "dbm-trace"',
            )
        if config.reply != "trace":
            entries = [entry for entry in entries if not self._is_none(entry.values[0])]
        if not entries:
            raise NoValue
        values = np.array([list(map(as_number, entry.values[:2])) for entry in entries])
        used = values if config.reply == "trace" else values[:, 0]
        if not (np.abs(used) <= MAX_DB).all() or (len(used) > 1 and not used.any()):
            raise NoValue
        if config.reply == "dbm":
            is_dbm = config.level_unit == "dbm"
            level = as_dbm(str(used[0])) if is_dbm else float(used[0])
            return Measured(level + self._held_back_db(entries[0]))
        hz = np.array([as_number(entry.keys.get("hz")) for entry in entries])
        frequencies_hz = hz if np.isfinite(hz).all() else None
        if frequencies_hz is not None and str(round(hz[0]) + 2**32) in (config.ask or ""):
            raise NothingFits(
                f"it measures at {hz[0] / 1e9:.3g} GHz, and not where ask says: it holds "
                "frequencies in 32 bits, so it cannot go above 4.29 GHz"
            )
        if config.reply == "dbm-trace" and config.level_unit == "dbm" and (used >= 0).all():
            as_dbm(str(used.max()), "have it show dBm")
        if config.reply == "dbm-trace":
            return of_levels(used, frequencies_hz)
        return Measured(None, used[:, 0] + 1j * used[:, 1], frequencies_hz)

    def _held_back_db(self, entry: Entry) -> float:
        """Return how far the device is under its top power. A headroom below 0 says it is there."""
        if (name := self._config.headroom) is None:
            return 0.0
        if abs(headroom_db := as_number(entry.keys.get(name))) <= MAX_DB:
            return max(headroom_db, 0.0)
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "a report has no %s, so its level is taken as it is. That follows the pattern only "
                "if the device sends at a fixed power",
                shown(name),
            )
        return 0.0

    def _is_none(self, value: object) -> bool:
        return any(math.isclose(as_number(value), own, rel_tol=1e-6) for own in self._config.none)

    def complaint(self, item: object, entries: Sequence[Entry]) -> str:
        """Say why a report gave no reading, and show it."""
        own, config = list(filter(self.is_own, entries)), self._config
        if own and own[0].values[0] is not None:
            cause = f"its value is {shown(str(own[0].values[0]))}, which means none"
            if as_number(own[0].values[0]) >= SATURATED_DB:
                cause += ", since it is saturated: lower the gain or the device's power"
        elif own and config.field is None:
            cause = "its device is out of sync"
        elif entries and not own:
            heard = {_spelled({k: entry.keys.get(k) for k in self.where}) for entry in entries}
            cause = f"where = {{ {self} }} is none of: " + "; ".join(sorted(heard)[:8])
        else:
            cause = "match fits no line" if config.field is None else f"none has {config.field}"
        if isinstance(item, str):
            return f"{cause}. It said {with_fields(item)}" + ", which is no JSON" * bool(self._path)
        fields = list(dict.fromkeys(_fields(item, "")))
        listed = ", ".join(fields[:MAX_FIELDS]) + ", …" * (len(fields) > MAX_FIELDS)
        return f"{cause}. It said {shown(json.dumps(item))}, whose fields are {listed or 'none'}"


def _walk(node: object, path: Sequence[str], keys: Mapping[str, object]) -> Iterator[Entry]:
    """A device that lacks the last key has an entry too, since it is there."""
    if isinstance(node, dict):
        keys = {**keys, **{k: v for k, v in node.items() if not isinstance(v, dict | list)}}
    whose = _spelled({key: value for key, value in keys.items() if key.lower() in DEVICE_KEYS})
    if not path:
        if not isinstance(node, dict | list | bool):
            yield Entry([node], keys, whose)
    elif path[0].startswith("["):
        items, index = node if isinstance(node, list) else [], path[0][1:-1]
        for item in items[int(index) : int(index) + 1] if index else items:
            yield from _walk(item, path[1:], keys)
    elif isinstance(node, dict) and path[0] in node:
        yield from _walk(node[path[0]], path[1:], keys)
    elif isinstance(node, dict) and len(path) == 1 and whose:
        yield Entry([None], keys, whose)


def _fields(node: object, path: str, depth: int = 0) -> Iterator[str]:
    if isinstance(node, dict) and depth < 16:
        for key, value in node.items():
            yield from _fields(value, f"{path}.{key[:40]}".lstrip("."), depth + 1)
    elif isinstance(node, list) and node and depth < 16:
        for value in node[:4]:
            yield from _fields(value, f"{path}[]", depth + 1)
    else:
        yield path


def rnti_of(value: object) -> int | None:
    """JSON has it as a number, and logs spell it in hex."""
    if isinstance(value, str) and re.fullmatch(r"(?i)(0x)?[0-9a-f]{1,8}", value):
        return int(value, 16)
    return value if type(value) is int and 0 <= value < 2**32 else None


def _is(key: str, found: object, wanted: object) -> bool:
    """Logs spell an RNTI in hex."""
    if key == "rnti" and isinstance(found, str) and isinstance(wanted, int):
        return found.lower().removeprefix("0x").lstrip("0") in (f"{wanted:x}", str(wanted))
    return str(found).lower() == str(wanted).lower() or (
        not isinstance(wanted, str) and math.isclose(as_number(found), as_number(wanted), rel_tol=0)
    )


def _spelled(keys: Mapping[str, object]) -> str:
    """As `where` takes them."""
    rnti = rnti_of(keys.get("rnti"))
    return ", ".join(
        f"rnti = {rnti:#x}" if key == "rnti" and rnti else f"{key} = {json.dumps(value)[:40]}"
        for key, value in keys.items()
    )
