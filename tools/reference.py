"""Writes the parts of docs/reference that follow from the code. With --check, it only compares.

The tables of config keys take their keys, types and defaults from the code. Their meanings are
written in the page, and a key with no meaning there is an error.
"""

import dataclasses
import enum
import inspect
import json
import re
import sys
import types
import typing
from pathlib import Path

import typer.main

import irsd
import sim_hardware.cli
from irsd.cli.app import app
from irsd.config import Config, PanelConfig
from irsd.config.radios import KINDS
from irsd_drivers.text_codec import Dialect

FOLDER = Path(__file__).resolve().parents[1] / "docs/reference"
TYPE_NAMES = {"str": "text", "int": "whole number", "float": "number", "bool": "true or false"}
TYPE_NAMES |= {"Path": "path", "dict": "table", "Any": "see meaning"}
COMMON = ("timeout_s", "offset_db", "unit", "kind")


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def commands():
    parts = []
    for program, own in (("irsd", app), ("irsd-sim", sim_hardware.cli.app)):
        for name, command in typer.main.get_command(own).commands.items():
            shown = [param for param in command.params if not getattr(param, "hidden", False)]
            parts += [f"## {program} {name}", inspect.cleandoc(command.help)]
            hints = typing.get_type_hints(inspect.unwrap(command.callback))
            rows = [parameter_row(name, param, hints[param.name]) for param in shown]
            parts += [table(["Argument", "Default", "Meaning"], rows)] * bool(rows)
    return "\n\n".join(parts)


def choices_of(annotation):
    if isinstance(annotation, enum.EnumType):
        return [own.value for own in annotation]
    return [value for own in typing.get_args(annotation) for value in choices_of(own)]


def parameter_row(command, param, annotation):
    if not param.help:
        sys.exit(f"{command}: {param.name} has no help")
    choices = choices_of(annotation)
    name = (param.metavar or param.name.upper()).strip("[]")
    if param.param_type_name == "option":
        value = "" if param.is_flag else f" {param.metavar or 'VALUE'}"
        name = ", ".join(param.opts + param.secondary_opts) + value
    default = getattr(param.default, "value", param.default)
    is_empty = default is None or isinstance(default, bool) or default in ("", float("inf"))
    meaning = param.help + f" One of: {', '.join(map(str, choices))}." * bool(choices)
    return [f"`{name}`", "required" if param.required else f"`{default}`" * (not is_empty), meaning]


def signatures():
    parts = []
    for name in irsd.__all__:
        own = getattr(irsd, name)
        parts += [f"## irsd.{name}", *described(f"irsd.{name}", own)]
        for key in PUBLIC_METHODS.get(name, ()):
            parts += described(f"{name}.{key}", getattr(own, key))
    return "\n\n".join(parts)


PUBLIC_METHODS = {
    "Channel": ("from_links", "wideband"),
    "Codebook": ("uniform",),
    "Offloader": ("map", "stream", "close"),
    "Client": (
        *("from_config", "send", "decisions", "published", "status", "hold", "resume", "set"),
        *("sound", "demand", "report_task", "measure", "experiment", "sweep", "calibrate"),
        *("answer_probes", "follow_rounds", "send_reading", "close"),
    ),
}


def described(name, own):
    if inspect.isclass(own) and issubclass(own, Exception):
        return [f"A kind of `{own.__base__.__name__}`. {inspect.getdoc(own)}"]
    bare = [
        param.replace(annotation=param.empty)
        for param in inspect.signature(own).parameters.values()
        if param.name != "self" and not param.name.startswith("_")
    ]
    call = re.sub(r"<function .*? at 0x\w+>", "...", str(inspect.Signature(bare)))
    return [f"```text\n{name}{call}\n```", *filter(None, [inspect.getdoc(own)])]


def config_tables():
    """Return the annotation and the default of each key, by the name of its table."""

    def keys(model, but=("options",)):
        return {
            key: (
                own.annotation,
                ... if own.is_required() else own.get_default(call_default_factory=True),
            )
            for key, own in model.model_fields.items()
            if key not in but
        }

    found = {}
    for name, own in Config.model_fields.items():
        inner = (own.annotation, *typing.get_args(own.annotation))
        for model in inner:
            if hasattr(model, "model_fields"):
                found[name] = keys(model)
    found["panels"] = keys(PanelConfig)
    found["text"] = {
        field.name: (field.type, getattr(Dialect(), field.name))
        for field in dataclasses.fields(Dialect)
    }
    found["radios"] = {key: own for key, own in keys(KINDS["iq"]).items() if key in COMMON[:3]}
    return found | {kind: keys(model, COMMON) for kind, model in KINDS.items()}


def type_name(annotation):
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return type_name(inner[0])
    if origin is typing.Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in inner)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(type_name(own) for own in inner if own is not type(None))
    if origin is list:
        return "list"
    return TYPE_NAMES.get((origin or annotation).__name__, "table")


def key_table(name, keys, old):
    meanings = dict(re.findall(r"(?m)^\| `(\w+)` \|.*\| (.+) \|$", old))
    if differing := set(keys) ^ set(meanings):
        sys.exit(f"config.md and the code differ in these keys of {name}: {sorted(differing)}")
    rows = []
    for key, meaning in meanings.items():
        annotation, default = keys[key]
        text = f"{default:g}" if isinstance(default, float) else json.dumps(default, default=str)
        shown = "required" if default is ... else "" if default in (None, [], {}) else f"`{text}`"
        rows.append([f"`{key}`", type_name(annotation), shown, meaning])
    return table(["Key", "Type", "Default", "Meaning"], rows)


def main():
    tables, whole = config_tables(), {"commands": commands, "signatures": signatures}

    def replaced(found):
        name = found[1]
        text = whole[name]() if name in whole else key_table(name, tables.pop(name), found[2])
        return f"<!-- from the code: {name} -->\n\n{text}\n\n<!-- end -->"

    for page in FOLDER.glob("*.md"):
        old = page.read_text("utf-8")
        new = re.sub(r"(?s)<!-- from the code: (\w+) -->(.*?)<!-- end -->", replaced, old)
        if new != old and "--check" in sys.argv:
            sys.exit(f"{page.name} is out of date: run `make docs`")
        if new != old:
            page.write_text(new, "utf-8")
    if tables:
        sys.exit(f"config.md has no table for {', '.join(tables)}")


if __name__ == "__main__":
    main()
