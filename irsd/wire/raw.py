"""GNU Radio's ZeroMQ streams, cut into estimates or readings, with no I/O.

Such a stream is bare samples, with no header. The config's [raw] says which arrays they are.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from irsd.errors import BadInput
from irsd.wire.arrays import ArraySpec, subcarriers_of
from irsd.wire.header import Frame, Json, encode
from irsd.wire.tags import refuse_pdu, split_tags

POWER = "power_dbm"  # the name of the one array of a stream of powers
MAX_RECORDS = 64  # of one message; older ones are not worth the loop's time


class _Position(NamedTuple):
    """Where a tagged message stood in the stream. An item is a sample, or a vector of them."""

    offset_items: int
    size_bytes: int


class RawStream:
    """Joins a stream's messages, and cuts them into records.

    A record is the configured arrays, one after another. Messages may cut it anywhere. Each
    record comes out as the frames of an ordinary message, so it meets the same checks.
    """

    def __init__(self, specs: Mapping[str, ArraySpec]) -> None:
        self.holds_readings = POWER in specs or "H" in specs
        self.skipped = 0  # records, for being too many at once
        self._specs = specs
        self._sample_bytes = next(iter(specs.values())).dtype.itemsize
        self._record_bytes = sum(spec.size_bytes for spec in specs.values())
        self._seq = 0
        self.restart()

    def restart(self) -> None:
        """Forget a half-received record: its sender is gone."""
        self._pending = bytearray()
        self._pending_since = 0.0
        self._item_bytes = self._sample_bytes
        self._last_position: _Position | None = None
        self._is_aligned = False  # the pending bytes begin with a record

    def feed(self, frames: Sequence[Frame], now: float) -> Iterator[tuple[list[Frame], float]]:
        """Yield each record that this message completes, and when its first byte came."""
        samples = self._samples_of(frames)
        if not self._pending:
            self._pending_since = now
        self._pending += samples
        self._skip_surplus()
        while len(self._pending) >= self._record_bytes:
            record = bytes(self._pending[: self._record_bytes])
            del self._pending[: self._record_bytes]
            began_at = self._pending_since
            self._pending_since = now
            yield self._as_message(memoryview(record)), began_at

    def _samples_of(self, frames: Sequence[Frame]) -> memoryview:
        """Return the bytes of a message that go on from the pending ones."""
        if len(frames) > 2:
            raise BadInput(f"a stream message has a key and samples, not {len(frames)} frames")
        refuse_pdu(frames[-1])
        offset_items, samples = split_tags(memoryview(frames[-1]), self._sample_bytes)
        if len(samples) % self._sample_bytes:
            self._pending.clear()
            raise BadInput(
                f"{len(samples)} bytes are not a whole number of {self._sample_bytes}-byte samples"
            )
        if offset_items is None:
            return samples
        return self._realign(offset_items, samples)

    def _skip_surplus(self) -> None:
        surplus = len(self._pending) // self._record_bytes - MAX_RECORDS
        if surplus > 0:
            del self._pending[: surplus * self._record_bytes]
            self._seq += surplus
            self.skipped += surplus

    def _realign(self, offset_items: int, samples: memoryview) -> memoryview:
        """Use the stream offset of a tagged message to find the next record after a gap."""
        last = self._last_position
        self._last_position = _Position(offset_items, len(samples))
        if last is None:
            if offset_items * self._sample_bytes % self._record_bytes:
                return samples[:0]  # offsets count items, whose size only a second message shows
        else:
            items_since = offset_items - last.offset_items
            self._learn_item_size(last.size_bytes, items_since)
            has_no_gap = items_since * self._item_bytes == last.size_bytes
            if has_no_gap and self._is_aligned:
                return samples

        self._pending.clear()
        bytes_to_next_record = -offset_items * self._item_bytes % self._record_bytes
        self._is_aligned = bytes_to_next_record <= len(samples)
        return samples[bytes_to_next_record:]

    def _learn_item_size(self, size_bytes: int, items: int) -> None:
        """A gap makes items seem smaller than they are, so the largest size is the true one."""
        if items <= 0:
            return
        item_bytes, rest = divmod(size_bytes, items)
        if rest == 0 and item_bytes % self._sample_bytes == 0:
            self._item_bytes = max(self._item_bytes, item_bytes)

    def _as_message(self, record: memoryview) -> list[Frame]:
        if POWER in self._specs:
            powers = np.frombuffer(record, self._specs[POWER].dtype).tolist()
            return [encode("reading", {POWER: powers})]

        self._seq += 1
        entries: list[Json] = []
        frames: list[Frame] = []
        for name, spec in self._specs.items():
            entries.append(
                {"name": name, "dtype": spec.dtype.name, "shape": spec.shape, "order": spec.order}
            )
            frames.append(record[: spec.size_bytes])
            record = record[spec.size_bytes :]
        kind = "reading" if self.holds_readings else "estimate"
        header = {"seq": self._seq, "arrays": entries, "subcarriers": subcarriers_of(self._specs)}
        return [encode(kind, header), *frames]
