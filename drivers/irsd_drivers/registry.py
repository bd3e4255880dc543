"""Finds a driver by name: ours, or a plug-in's entry point."""

from importlib.metadata import entry_points

from irsd_drivers.board import Board
from irsd_drivers.irsp import IrspBoard
from irsd_drivers.open_source_ris import OpenSourceRis
from irsd_drivers.text import TextBoard

ENTRY_POINT_GROUP = "irsd.drivers"  # under which other packages name their drivers
BUILT_IN: dict[str, type[Board]] = {
    "open-source-ris": OpenSourceRis,
    "irsp": IrspBoard,
    "text": TextBoard,
}


def find_driver(name: str) -> type[Board]:
    """Return the class for a config's `driver`, or raise a ValueError that says why not."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    plug_ins = entry_points(group=ENTRY_POINT_GROUP)
    if name not in plug_ins.names:
        known = ", ".join([*BUILT_IN, *sorted(plug_ins.names)])
        raise ValueError(f"driver {name!r} is unknown: choose from {known}")
    try:
        driver = plug_ins[name].load()
    except Exception as error:  # a plug-in can fail in any way as it is imported
        raise ValueError(f"driver {name!r} cannot be loaded: {error!r}") from error
    if not (isinstance(driver, type) and issubclass(driver, Board)):
        raise ValueError(f"driver {name!r} is not a subclass of irsd_drivers.Board")
    return driver
