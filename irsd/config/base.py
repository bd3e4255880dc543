"""What all sections of the config share: strict types, known keys, and paths beside the file."""

import difflib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator

from irsd.errors import BadInput
from irsd.model.values import quoted
from irsd_drivers.system import is_path


def folder_of(info: ValidationInfo) -> Path:
    """Return the folder of the file that is being loaded."""
    return Path((info.context or {}).get("folder", "."))


def _path_beside_config(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise BadInput(f"expected a path, not {quoted(value)}")
    return folder_of(info) / Path(value).expanduser()


def port_beside_config(port: str, info: ValidationInfo) -> str:
    """Start a port's path from the config's folder. A URL, or a name like COM3, stays as it is."""
    if not is_path(port):
        return port
    return str(folder_of(info) / Path(port).expanduser())


def _paths_beside_config(value: object, info: ValidationInfo) -> Path | list[Path]:
    if isinstance(value, list) and value:
        return [_path_beside_config(path, info) for path in value]
    return _path_beside_config(value, info)


# The types of keys that name files. A relative path starts from the config's folder.
FilePath = Annotated[Path, BeforeValidator(_path_beside_config)]
FilePaths = Annotated[Path | list[Path], BeforeValidator(_paths_beside_config)]


def unknown_key(key: str, known: Collection[str]) -> str:
    """Return the message for an unknown key, which names the most similar known one."""
    nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]
    return f"unknown key {quoted(key)}; the nearest known one is {nearest!r}"


class UnknownKey(BadInput):
    """A table has a key that it does not take."""

    def __init__(self, key: str, known: Collection[str]) -> None:
        super().__init__(unknown_key(key, known))
        self.key = key


def refuse_unknown_keys(keys: Iterable[str], known: Collection[str]) -> None:
    """Raise UnknownKey for the first key that is not known."""
    for key in keys:
        if key not in known:
            raise UnknownKey(key, known)


class Section(BaseModel):
    """One table of the config. No value is converted, and none changes once it is loaded."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, table: Any) -> Any:
        return cls.prepare(table) if isinstance(table, dict) else table

    @classmethod
    def prepare(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Check a table's keys, and return the table whose values are to be validated."""
        refuse_unknown_keys(table, cls.model_fields)
        return table
