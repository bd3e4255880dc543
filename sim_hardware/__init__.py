"""Emulated boards, channel and radio, and the studies that run on them.

`EmulatedBench` is public. Submodules are internal.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sim_hardware.bench import EmulatedBench

__all__ = ["EmulatedBench"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """It loads on first use, so that pytest's plug-in costs other tests nothing."""
        if name not in __all__:
            raise AttributeError(f"module 'sim_hardware' has no attribute {name!r}")
        from sim_hardware.bench import EmulatedBench

        return EmulatedBench
