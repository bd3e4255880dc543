"""Steer an intelligent reflecting surface so that edge offloading finishes sooner.

The names in `__all__` are the public library. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from irsd.beams import beam_db
    from irsd.client import Client
    from irsd.errors import BadInput
    from irsd.model.cell import Cell, Device
    from irsd.model.channel import Channel
    from irsd.model.codebook import Codebook
    from irsd.offload.device.offloader import Offloader
    from irsd.offload.device.result import Result
    from irsd.solvers.solve import Decision, solve
    from irsd.wire.connection import Refused, Superseded

__all__ = [
    "BadInput",
    "Cell",
    "Channel",
    "Client",
    "Codebook",
    "Decision",
    "Device",
    "Offloader",
    "Refused",
    "Result",
    "Superseded",
    "beam_db",
    "solve",
]

# Names load on first use, so that `irsd --help` does not wait for NumPy.
_HOMES = {
    "BadInput": "irsd.errors",
    "Cell": "irsd.model.cell",
    "Channel": "irsd.model.channel",
    "Client": "irsd.client",
    "Codebook": "irsd.model.codebook",
    "Decision": "irsd.solvers.solve",
    "Device": "irsd.model.cell",
    "Offloader": "irsd.offload.device.offloader",
    "Result": "irsd.offload.device.result",
    "Refused": "irsd.wire.connection",
    "Superseded": "irsd.wire.connection",
    "beam_db": "irsd.beams",
    "solve": "irsd.solvers.solve",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'irsd' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_HOMES[name]), name)
        return value

    def __dir__() -> list[str]:
        return __all__
