"""What programs can rely on: names, arguments, defaults, flags, columns and keys of `details`.

An interface maps each name to its words: `x` (it exists), `2:x` (its position), `x=3` (its
default) and `x!` (it must be given).
"""

import dataclasses
import inspect
import json
import re

import pandas as pd
import typer
from pydantic import BaseModel

import tmsnet
from tmsnet.cli._commands import app


def _default(value):
    """Groups of settings are spelt by what they change, so that they can gain settings."""
    if isinstance(value, BaseModel):
        return f"{type(value).__name__}({value.model_dump_json(exclude_defaults=True)})"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_default, value))})"
    return repr(value)


def arguments(function):
    words = []
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        name = argument.name
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            words.append("*" if argument.kind is argument.VAR_POSITIONAL else "**")
            continue
        if argument.kind is not argument.POSITIONAL_ONLY:
            words.append(name)
        if argument.kind is not argument.KEYWORD_ONLY:
            words.append(f"{position}:{name}")
        required = argument.default is argument.empty
        words.append(f"{name}!" if required else f"{name}={_default(argument.default)}")
    return words


def settings(group, prefix="", default=None):
    words = []
    for name, field in group.model_fields.items():
        key = prefix + name
        value = field.get_default(call_default_factory=True)
        value = value if default is None else getattr(default, name)
        if isinstance(value, BaseModel):
            words += settings(type(value), f"{key}.", value)
        else:
            words += [key, f"{key}!" if field.is_required() else f"{key}={_default(value)}"]
    return words


def flags(command):
    words = []
    for position, option in enumerate(command.params):
        names = [flag for flag in option.opts if flag.startswith("-")] or [f"{position}:argument"]
        state = "!" if option.required else f"={_default(option.default)}"
        words += [*names, names[0] + state]
    return words


def _entries(name, item):
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from _entries(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item) and issubclass(item, BaseModel):
        yield name, settings(item)
    elif inspect.isclass(item):
        members = [member for member in vars(item) if not member.startswith("_")]
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        yield name, sorted({*members, *(f.name for f in fields if not f.name.startswith("_"))})
        if fields:
            yield f"{name}.__init__", arguments(item)
        for member in members:
            if inspect.isroutine(method := getattr(item, member)):
                yield f"{name}.{member}", arguments(method)
    else:
        yield name, arguments(item) if callable(item) else []


def code_interface():
    entries = dict(_entries("tmsnet", tmsnet))
    commands = typer.main.get_command(app).commands
    return entries | {f"command:{name}": flags(command) for name, command in commands.items()}


def _keys(details, prefix=""):
    for key, value in details.items():
        yield prefix + key
        for item in value[:1] if isinstance(value, list) else [value]:
            if isinstance(item, dict) and key not in ("guide", "definition"):
                yield from _keys(item, f"{prefix}{key}.")


def output_interface(kind, folder):
    """The columns of each table in a result folder, and the keys of each step's details."""
    entries = {}
    for path in sorted(folder.rglob("*.tsv")):
        name = path.relative_to(folder).as_posix()
        if not name.startswith("sub-"):
            name = re.sub(r"^cleaning/\d+-", "cleaning/", name)  # a step's place can change
            entries[f"{kind}:{name}"] = list(pd.read_csv(path, sep="\t", nrows=0))
    for step, record in json.loads((folder / "provenance.json").read_bytes())["steps"].items():
        entries[f"{kind}:details.{step}"] = list(_keys(record["details"]))
    if (records := folder / "cleaning" / "steps.json").exists():
        for record in json.loads(records.read_bytes()):
            entries[f"{kind}:cleaning.{record['name']}"] = list(record["details"])
    return entries


def breaks(released, current):
    """Each way in which a program written against `released` could fail under `current`."""
    found = []
    for name, words in released.items():
        if name not in current:
            found.append(f"{name} is gone")
            continue
        lost = [word for word in words if word not in current[name] and word[-1] != "!"]
        needed = [word for word in current[name] if word not in words and word[-1] == "!"]
        found += [f"{name} has lost {word}" for word in lost]
        found += [f"{name} now needs {word[:-1]}" for word in needed]
    return found


def as_text(interface):
    return "".join("\t".join([name, *words]) + "\n" for name, words in sorted(interface.items()))


def from_text(text):
    return {name: words for name, *words in (line.split("\t") for line in text.splitlines())}
