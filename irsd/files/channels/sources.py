"""A channel file or a recording, as a sequence of estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from irsd.errors import BadInput
from irsd.files.channels.channel_file import read_channels
from irsd.files.recordings.recording import is_recording, read_records
from irsd.model.cell import Cell, Device
from irsd.wire.devices import Defaults, default_devices
from irsd.wire.header import Json, decode_header
from irsd.wire.inbound import Estimate, decode


@dataclass(frozen=True)
class Source:
    """A file, and the flags that say how to read it."""

    path: Path
    arrays: Sequence[str] = ()  # each is ROLE=NAME[:AXES]
    hermitian: bool = False
    conjugate: Sequence[str] = ()
    taken: Json = field(default_factory=dict)  # how it was read: set before the first estimate

    @property
    def is_recording(self) -> bool:
        """Whether the file is a daemon's recording, and not a channel file."""
        return is_recording(self.path)

    def estimates(self, cell: Cell, device: Device) -> Iterator[Estimate]:
        """Yield each estimate. Only a channel file takes this cell and device."""
        if self.is_recording:
            if self.arrays or self.hermitian or self.conjugate:
                raise BadInput(f"{self.path} is a recording, which needs no flags to be read")
            self.taken.update(kind="recording")
            yield from self._recorded()
            return
        channels = read_channels(self.path, self.arrays, self.hermitian, self.conjugate)
        try:
            for _ in channels:
                pass  # a bad realisation is refused before any is acted on
        except BadInput as error:
            raise BadInput(f"{self.path}: {error}") from error
        self.taken.update(kind="channels", realisations=len(channels), arrays=channels.taken)
        for seq, channel in enumerate(channels, 1):
            yield Estimate(seq, channel, default_devices(channel.devices, device), cell)

    def _recorded(self) -> Iterator[Estimate]:
        found = False
        for frames in read_records(self.path):
            if len(frames) < 2:  # it has no arrays
                continue
            header = decode_header(frames[0])
            if header["type"] == "estimate":
                estimate = decode(frames, Defaults(Cell(**header["cell"]), Device()))
                assert isinstance(estimate, Estimate)
                found = True
                yield replace(estimate, time=None)  # or it would be refused as stale
        if not found:
            raise BadInput(f"{self.path} holds no estimates")
