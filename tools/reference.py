"""Writes the parts of docs/reference that follow from the code. With --check, it only compares.

Such a part stands between `<!-- from the code: NAME -->` and `<!-- end -->`. Its name is
"commands", "signatures", or that of a table of the config.

The tables of config keys take their keys, types and defaults from the code. Their meanings are
written in the page, and a key with no meaning there is an error.
"""

import dataclasses
import enum
import inspect
import json
import math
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
GENERATED_PART = re.compile(r"(?s)<!-- from the code: (\w+) -->(.*?)<!-- end -->")

# The methods that the reference shows for each class.
PUBLIC_METHODS = {
    "Channel": ("from_links", "wideband"),
    "Codebook": ("uniform",),
    "Offloader": ("map", "stream", "close"),
    "Client": (
        "from_config",
        "send",
        "decisions",
        "published",
        "status",
        "hold",
        "resume",
        "set",
        "sound",
        "demand",
        "report_task",
        "measure",
        "experiment",
        "sweep",
        "calibrate",
        "answer_probes",
        "follow_rounds",
        "send_reading",
        "close",
    ),
}

# What the reference calls a key's Python type.
TYPE_NAMES = {
    "str": "text",
    "int": "whole number",
    "float": "number",
    "bool": "true or false",
    "Path": "path",
    "dict": "table",
    "Any": "see meaning",
}
# Every kind of radio has these keys, so they are shown once, in the table "radios".
SHARED_RADIO_KEYS = ("timeout_s", "offset_db", "unit")
# Stands for the default of a key that has none.
REQUIRED = object()


def table(header, rows):
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


# Commands


def commands():
    """Return a section for each command of both programs: its help, and its arguments."""
    paragraphs = []
    for program, typer_app in (("irsd", app), ("irsd-sim", sim_hardware.cli.app)):
        for name, command in typer.main.get_command(typer_app).commands.items():
            paragraphs += [f"## {program} {name}", inspect.cleandoc(command.help)]
            shown = [param for param in command.params if not getattr(param, "hidden", False)]
            hints = typing.get_type_hints(inspect.unwrap(command.callback))
            rows = [parameter_row(name, param, hints[param.name]) for param in shown]
            if rows:
                paragraphs.append(table(["Argument", "Default", "Meaning"], rows))
    return "\n\n".join(paragraphs)


def parameter_row(command, param, annotation):
    if not param.help:
        sys.exit(f"{command}: {param.name} has no help")
    meaning = param.help
    choices = choices_of(annotation)
    if choices:
        meaning += f" One of: {', '.join(map(str, choices))}."
    return [f"`{parameter_name(param)}`", parameter_default(param), meaning]


def parameter_name(param):
    """Return an argument or an option as it is typed, such as "-c, --config VALUE"."""
    if param.param_type_name != "option":
        return (param.metavar or param.name.upper()).strip("[]")
    spellings = ", ".join(param.opts + param.secondary_opts)
    if param.is_flag:
        return spellings
    return f"{spellings} {param.metavar or 'VALUE'}"


def parameter_default(param):
    if param.required:
        return "required"
    default = getattr(param.default, "value", param.default)  # of an enum
    if default is None or isinstance(default, bool) or default in ("", math.inf):
        return ""
    return f"`{default}`"


def choices_of(annotation):
    """Return the values of any enum in the annotation, also within a list or a union."""
    if isinstance(annotation, enum.EnumType):
        return [member.value for member in annotation]
    choices = []
    for inner in typing.get_args(annotation):
        choices += choices_of(inner)
    return choices


# The library


def signatures():
    """Return a section for each name that irsd exports."""
    paragraphs = []
    for name in irsd.__all__:
        exported = getattr(irsd, name)
        paragraphs += [f"## irsd.{name}", *described(f"irsd.{name}", exported)]
        for method in PUBLIC_METHODS.get(name, ()):
            paragraphs += described(f"{name}.{method}", getattr(exported, method))
    return "\n\n".join(paragraphs)


def described(name, subject):
    """Return the paragraphs on a class or a function: its call without types, and its docstring."""
    docstring = inspect.getdoc(subject)
    if inspect.isclass(subject) and issubclass(subject, Exception):
        return [f"A kind of `{subject.__base__.__name__}`. {docstring}"]
    parameters = [
        param.replace(annotation=param.empty)
        for param in inspect.signature(subject).parameters.values()
        if param.name != "self" and not param.name.startswith("_")
    ]
    call = re.sub(r"<function .*? at 0x\w+>", "...", str(inspect.Signature(parameters)))
    paragraphs = [f"```text\n{name}{call}\n```"]
    if docstring:
        paragraphs.append(docstring)
    return paragraphs


# The config


class Key(typing.NamedTuple):
    """What the code says of one key of the config."""

    annotation: object
    default: object


def config_tables():
    """Return each table's keys by their names, by the name of the table."""
    tables = {}
    for name, field in Config.model_fields.items():
        for model in (field.annotation, *typing.get_args(field.annotation)):
            if hasattr(model, "model_fields"):
                tables[name] = keys_of(model)
    tables["panels"] = keys_of(PanelConfig)
    tables["text"] = {
        field.name: Key(field.type, getattr(Dialect(), field.name))
        for field in dataclasses.fields(Dialect)
    }
    any_radio = keys_of(KINDS["iq"])
    tables["radios"] = {name: any_radio[name] for name in SHARED_RADIO_KEYS}
    for kind, model in KINDS.items():
        tables[kind] = keys_of(model, without=(*SHARED_RADIO_KEYS, "kind"))
    return tables


def keys_of(model, without=("options",)):
    """Return the keys of a pydantic model, by their names."""
    keys = {}
    for name, field in model.model_fields.items():
        if name in without:
            continue
        default = REQUIRED if field.is_required() else field.get_default(call_default_factory=True)
        keys[name] = Key(field.annotation, default)
    return keys


def key_table(table_name, keys, old_text):
    """Return a table of the keys, with the order and the meanings that `old_text` has."""
    meanings = dict(re.findall(r"(?m)^\| `(\w+)` \|.*\| (.+) \|$", old_text))
    differing = sorted(set(keys) ^ set(meanings))
    if differing:
        sys.exit(f"config.md and the code differ in these keys of {table_name}: {differing}")
    rows = []
    for name, meaning in meanings.items():
        key = keys[name]
        rows.append([f"`{name}`", type_name(key.annotation), key_default(key.default), meaning])
    return table(["Key", "Type", "Default", "Meaning"], rows)


def type_name(annotation):
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin is typing.Annotated:
        return type_name(arguments[0])
    if origin is typing.Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in arguments)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(type_name(member) for member in arguments if member is not type(None))
    if origin is list:
        return "list"
    return TYPE_NAMES.get((origin or annotation).__name__, "table")


def key_default(default):
    if default is REQUIRED:
        return "required"
    if default in (None, [], {}):
        return ""
    if isinstance(default, float):
        return f"`{default:g}`"
    return f"`{json.dumps(default, default=str)}`"


def main():
    unwritten_tables = config_tables()

    def regenerated(match):
        name, old_text = match.groups()
        if name == "commands":
            text = commands()
        elif name == "signatures":
            text = signatures()
        else:
            text = key_table(name, unwritten_tables.pop(name), old_text)
        return f"<!-- from the code: {name} -->\n\n{text}\n\n<!-- end -->"

    for page in FOLDER.glob("*.md"):
        old = page.read_text("utf-8")
        new = GENERATED_PART.sub(regenerated, old)
        if new == old:
            continue
        if "--check" in sys.argv:
            sys.exit(f"{page.name} is out of date: run `make docs`")
        page.write_text(new, "utf-8")
    if unwritten_tables:
        sys.exit(f"config.md has no table for {', '.join(unwritten_tables)}")


if __name__ == "__main__":
    main()
