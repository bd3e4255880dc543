"""GNU Radio's ZeroMQ streams, cut into estimates or readings, with no I/O."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from irsd.errors import BadInput
from irsd.wire.arrays import ArraySpec, subcarriers_of
from irsd.wire.header import Frame, Json, encode
from irsd.wire.tags import refuse_pdu, split_tags

POWER = "power_dbm"
MAX_RECORDS = 64  # of one message; older ones are not worth the loop's time


class RawStream:
    """A record is the configured arrays, one after another. Messages may cut it anywhere.

    Each record comes out as the frames of an ordinary message, so it meets the same checks.
    """

    def __init__(self, specs: Mapping[str, ArraySpec]) -> None:
        self._specs = specs
        self._sample_bytes = next(iter(specs.values())).dtype.itemsize
        self._record_bytes = sum(spec.size_bytes for spec in specs.values())
        self._count = 0
        self.holds_readings = POWER in specs or "H" in specs
        self.skipped = 0
        self.restart()

    def restart(self) -> None:
        """Forget a half-received record: its sender is gone."""
        self._pending = bytearray()
        self._pending_since = 0.0
        self._item_bytes = self._sample_bytes
        self._last: tuple[int, int] | None = None  # the last tagged message's offset and size
        self._aligned = False

    def feed(self, frames: Sequence[Frame], now: float) -> Iterator[tuple[list[Frame], float]]:
        """Yield each record that this message completes, and when its first byte came."""
        if len(frames) > 2:
            raise BadInput(f"a stream message has a key and samples, not {len(frames)} frames")
        refuse_pdu(frames[-1])
        offset, samples = split_tags(memoryview(frames[-1]), self._sample_bytes)
        if len(samples) % self._sample_bytes:
            self._pending.clear()
            raise BadInput(
                f"{len(samples)} bytes are not a whole number of {self._sample_bytes}-byte samples"
            )
        if offset is not None:
            samples = self._realign(offset, samples)
        if not self._pending:
            self._pending_since = now
        self._pending += samples
        if (surplus := len(self._pending) // self._record_bytes - MAX_RECORDS) > 0:
            del self._pending[: surplus * self._record_bytes]
            self._count, self.skipped = self._count + surplus, self.skipped + surplus
        while len(self._pending) >= self._record_bytes:
            record = bytes(self._pending[: self._record_bytes])
            del self._pending[: self._record_bytes]
            since, self._pending_since = self._pending_since, now
            yield self._as_message(memoryview(record)), since

    def _realign(self, offset: int, samples: memoryview) -> memoryview:
        """Use the stream offset of a tagged message to find the next record after a gap."""
        last, self._last = self._last, (offset, len(samples))
        if last is None and offset * self._sample_bytes % self._record_bytes:
            return samples[:0]  # offsets count items, whose size only a second message shows
        if last is not None and offset > last[0]:
            item_bytes, rest = divmod(last[1], offset - last[0])
            if rest == 0 and item_bytes % self._sample_bytes == 0:
                self._item_bytes = max(self._item_bytes, item_bytes)
        follows = last is not None and (offset - last[0]) * self._item_bytes == last[1]
        if follows and self._aligned:
            return samples
        self._pending.clear()
        skip = -offset * self._item_bytes % self._record_bytes
        self._aligned = skip <= len(samples)
        return samples[skip:]

    def _as_message(self, record: memoryview) -> list[Frame]:
        if POWER in self._specs:
            powers = np.frombuffer(record, self._specs[POWER].dtype).tolist()
            return [encode("reading", {POWER: powers})]
        self._count += 1
        listed: list[Json] = []
        frames: list[Frame] = []
        for name, spec in self._specs.items():
            listed.append(
                {"name": name, "dtype": spec.dtype.name, "shape": spec.shape, "order": spec.order}
            )
            frames.append(record[: spec.size_bytes])
            record = record[spec.size_bytes :]
        kind = "reading" if self.holds_readings else "estimate"
        return [
            encode(
                kind,
                {"seq": self._count, "arrays": listed, "subcarriers": subcarriers_of(self._specs)},
            ),
            *frames,
        ]
