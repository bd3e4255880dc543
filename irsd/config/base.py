"""What all sections of the config share."""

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


def _beside_config(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise BadInput(f"expected a path, not {quoted(value)}")
    return folder_of(info) / Path(value).expanduser()


def port_beside_config(port: str, info: ValidationInfo) -> str:
    return str(folder_of(info) / Path(port).expanduser()) if is_path(port) else port


def _one_or_many(value: object, info: ValidationInfo) -> Path | list[Path]:
    if isinstance(value, list) and value:
        return [_beside_config(each, info) for each in value]
    return _beside_config(value, info)


FilePaths = Annotated[Path | list[Path], BeforeValidator(_one_or_many)]
FilePath = Annotated[Path, BeforeValidator(_beside_config)]


def unknown_key(key: str, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]
    return f"unknown key {quoted(key)}; the nearest known one is {nearest!r}"


class UnknownKey(BadInput):
    def __init__(self, key: str, known: Collection[str]) -> None:
        super().__init__(unknown_key(key, known))
        self.key = key


def refuse_unknown_keys(keys: Iterable[str], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            raise UnknownKey(key, known)


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, table: Any) -> Any:
        return cls.prepare(table) if isinstance(table, dict) else table

    @classmethod
    def prepare(cls, table: dict[str, Any]) -> dict[str, Any]:
        refuse_unknown_keys(table, cls.model_fields)
        return table
