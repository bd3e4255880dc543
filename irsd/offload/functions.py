"""Loads a user's function by its name, and tells whether two processes run the very same one."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from irsd.errors import BadInput


@dataclass(frozen=True)
class Identity:
    """What a function is known by. Two are the very same if these agree, with no `obstacle`."""

    defined_as: str  # MODULE:NAME
    source_digest: str  # of its whole module
    obstacle: str | None = None  # why its name and source do not say what it computes


def split_name(name: str) -> tuple[str, str]:
    """Return the two parts of MODULE:NAME."""
    module_name, _, attribute = name.partition(":")
    if not (module_name and attribute):
        raise BadInput(f"{name!r} is not MODULE:NAME, such as my_code:detect")
    return module_name, attribute


def load(name: str) -> Callable[..., Any]:
    """Import MODULE:NAME. As with `python`, a module in the current folder comes first."""
    module_name, attribute = split_name(name)
    folder = str(Path.cwd())
    if sys.path[:1] != [folder]:
        sys.path.insert(0, folder)
    _refuse_hidden_file(module_name.partition(".")[0], folder)

    our_arguments = sys.argv
    sys.argv = [module_name]  # a module that parses its arguments must not see irsd's
    try:
        found = _look_up(importlib.import_module(module_name), attribute)
    except SystemExit as ending:
        raise BadInput(
            f"cannot load {name!r}: the module {module_name!r} exits as it is imported, with "
            f'{ending.code!r}. Put its script under `if __name__ == "__main__":`'
        ) from ending
    except Exception as error:  # whatever the user's module raises
        problem = f"cannot load {name!r}: {error!r}"
        if module_name.endswith(".py"):
            problem += ". Leave .py out of the module's name"
        raise BadInput(problem) from error
    finally:
        sys.argv = our_arguments
    if not callable(found):
        raise BadInput(f"{name!r} is no function")
    return found  # type: ignore[no-any-return]


def identify(function: Callable[..., Any]) -> Identity:
    """Return what a function is known by. Ask once for each, since its file may change later."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    attribute = getattr(function, "__qualname__", type(function).__qualname__)
    defined_as = f"{_import_name(module)}:{attribute}"
    if module is None or not _is_defined_in(module, attribute, function):
        obstacle = (
            "is a partial, a lambda, a method or a wrapper, which may have values bound to it"
        )
        return Identity(defined_as, "", obstacle)

    path = getattr(module, "__file__", None)
    if path is None and inspect.isbuiltin(function):
        return Identity(defined_as, _digest(sys.version.encode()))
    try:
        contents = Path(path or "").read_bytes()
    except OSError:
        return Identity(defined_as, "", "has no source file")
    if not str(path).endswith(".py"):
        return Identity(defined_as, _digest(contents))
    if not _was_compiled_from(function, contents, str(path)):
        return Identity(defined_as, "", "was imported before its file was last edited")
    # A copy that went through Windows has other line ends, and is the same source.
    source = importlib.util.decode_source(contents).rstrip()
    return Identity(defined_as, _digest(source.encode()))


def _look_up(module: ModuleType, attribute: str) -> Any:
    return functools.reduce(getattr, attribute.split("."), module)


def _refuse_hidden_file(module_name: str, folder: str) -> None:
    """Refuse a file whose name is that of a module which irsd has imported for itself."""
    imported = sys.modules.get(module_name)
    local = PathFinder.find_spec(module_name, [folder])
    if imported is None or local is None or local.origin is None:
        return
    if Path(getattr(imported, "__file__", None) or "").resolve() != Path(local.origin).resolve():
        raise BadInput(f"{local.origin} has the name of a module that irsd uses: rename the file")


def _import_name(module: ModuleType | None) -> str:
    """Return the name by which a server would import a module, which may be running as a script."""
    if module is None:
        return "?"
    if module.__spec__ is not None:
        return module.__spec__.name
    return Path(getattr(module, "__file__", None) or module.__name__).stem


def _is_defined_in(module: ModuleType, attribute: str, function: object) -> bool:
    """Tell whether the function's own name leads to it. That of a wrapper or a closure does not."""
    try:
        return _look_up(module, attribute) is function
    except AttributeError:
        return False


def _was_compiled_from(function: Callable[..., Any], source: bytes, path: str) -> bool:
    running = getattr(inspect.unwrap(function), "__code__", None)
    if running is None or running.co_filename != path:
        return True  # such as a class, which has no code of its own to compare
    try:
        compiled = compile(source, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return False
    return running in _nested_code(compiled)


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested_code(constant)


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:32]
