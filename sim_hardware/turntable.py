"""A turntable in the emulated room, which `irsd-sim turn` sets from another process."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from irsd.errors import BadInput
from irsd.files.common.saving import replacing
from irsd.model.layout import Bearing
from irsd.model.values import Floats
from sim_hardware.world.room import Room, place

DISTANCE_M = 2.0  # which is inside every room's walls


@contextlib.contextmanager
def turntable(room: Room, config: Path) -> Iterator[None]:
    """Let `turn` set the first device's azimuth, for the length of the block.

    It is as if the surface and the access point turned together.
    """
    dial = _dial(config)
    unturned = room.routes[0]

    def route(time_s: float) -> Floats:
        try:
            return place(Bearing(float(dial.read_text()), 0.0, DISTANCE_M))
        except (OSError, ValueError):
            return unturned(time_s)

    with contextlib.suppress(OSError):  # a folder that cannot be written has no turntable
        dial.write_text("")
    room.routes[0] = route
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            dial.unlink()


def turn(config: Path, degrees: float) -> None:
    """Set the azimuth in the room that another process emulates for this config."""
    if not _dial(config).exists():
        raise BadInput(f"no room is being emulated: start `irsd-sim run {config} --room`")
    with replacing(_dial(config)) as file:
        file.write(repr(degrees).encode())


def _dial(config: Path) -> Path:
    """Return the file through which the angle passes between the processes."""
    return config.with_suffix(".turntable")
