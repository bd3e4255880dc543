"""Keeps every worker on the source that the server started with, also after the files are edited.

The first worker notes the source of the user's modules. A later one imports those from that note,
and not from the disk.
"""

import contextlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Collection, Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import TypeAlias

Sources: TypeAlias = dict[str, tuple[str, bytes]]  # each module's path and source, by its name


def users_sources(imported_before: Collection[str], packages: Collection[str]) -> Sources:
    """Return the newly imported modules that are in one of `packages`, or are in no library."""
    libraries = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    sources = {}
    for name, module in list(sys.modules.items()):
        if name in imported_before or type(module) is not ModuleType:
            continue
        loader = getattr(module.__spec__, "loader", None)
        if not isinstance(loader, SourceFileLoader) or loader.name != name:
            continue
        if name.partition(".")[0] in packages or not loader.path.startswith(libraries):
            with contextlib.suppress(OSError):
                sources[name] = (loader.path, Path(loader.path).read_bytes())
    return sources


def pin(sources: Sources) -> None:
    """Have all later imports of these modules run the given source."""
    sys.meta_path.insert(0, _PinnedFinder(sources))


class _PinnedFinder(MetaPathFinder):
    def __init__(self, sources: Sources) -> None:
        self._sources = sources

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._sources:
            return None
        file, source = self._sources[name]
        loader = _PinnedLoader(name, file, source)
        return importlib.util.spec_from_file_location(name, file, loader=loader)


class _PinnedLoader(SourceFileLoader):
    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, name: str) -> CodeType:
        return compile(self._source, self.path, "exec", dont_inherit=True)
