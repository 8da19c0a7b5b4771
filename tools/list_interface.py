"""Print the public interface, a line for each name. Before a release:

python tools/list_interface.py > tests/compatibility/interface.txt
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import typer

import tmsnet
from tmsnet._options import Options, option_keys
from tmsnet.cli._commands import app


def _arguments(function: Callable[..., Any]) -> list[str]:
    """`0:name` for a positional argument, `name` for a keyword, and `name=` if it is optional."""
    words = []
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        by_keyword = argument.kind is argument.KEYWORD_ONLY
        words.append(argument.name if by_keyword else f"{position}:{argument.name}")
        if argument.default is not argument.empty:
            words.append(f"{argument.name}=")
    return words


def _entries(name: str, item: Any) -> Iterator[tuple[str, list[str]]]:
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from _entries(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item) and issubclass(item, Options):
        yield name, option_keys(item)
    elif inspect.isclass(item):
        members = [member for member in vars(item) if not member.startswith("_")]
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        yield name, sorted({*members, *(f.name for f in fields if not f.name.startswith("_"))})
        for member in members:
            if inspect.isroutine(method := getattr(item, member)):
                yield f"{name}.{member}", _arguments(method)
    else:
        yield name, _arguments(item) if callable(item) else []


def interface() -> dict[str, list[str]]:
    """Each public name with its arguments, attributes or settings, and each command's flags."""
    entries = dict(_entries("tmsnet", tmsnet))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for option in command.params for flag in option.opts]
        entries[f"command:{name}"] = [flag for flag in flags if flag.startswith("-")]
    return entries


if __name__ == "__main__":
    for name, words in sorted(interface().items()):
        print(name, *words)
