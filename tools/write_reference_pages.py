"""Write the manual's pages on the commands, warnings and figures from their own definitions."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main

from tmsnet._core.warning_kinds import RANKS, warning_kinds
from tmsnet.cli._commands import app
from tmsnet.viz._catalogue import CATALOGUE, FIGURES

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
WRITTEN = "<!-- Written by tools/write_reference_pages.py. -->"

COMMANDS = """\
`tmsnet COMMAND --help` prints the same. `--set` takes any of the [settings](settings.md), and
[Outputs](outputs.md#exit-status) gives the exit status.
"""
WARNINGS = """\
tmsnet warns when it assumes something, falls back on another method, or doubts a result. The lack
of a warning is no proof of [a good result](../tutorial.md#a-bad-tep).

The terminal prints each warning with its name in brackets. The report ranks them at its top, and
links each name to a copy of its entry on this page. In Python they are in `result.warnings`, and go
to the `tmsnet` logger.
"""


def _parameter(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        usage = parameter.metavar
    else:
        usage = f"{parameter.opts[0]} {'' if parameter.is_flag else parameter.metavar}".strip()
    text = parameter.help + " Required." * parameter.required
    if parameter.default not in (None, "report") and parameter.default is not False:
        text += f" The default is `{parameter.default}`."
    return "| `{}` | {} |".format(usage.replace("|", "` or `"), text)


def commands() -> Iterator[str]:
    yield from ("# Commands", "", WRITTEN, "", COMMANDS)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"## tmsnet {name}", "", command.help, "")
        yield from ("| Argument | Meaning |", "| --- | --- |", *map(_parameter, command.params), "")


def warnings() -> Iterator[str]:
    yield from ("# Warnings", "", WRITTEN, "", WARNINGS)
    for rank, title in RANKS.items():
        yield from (f"## {title}", "")
        for kind in warning_kinds().values():
            if kind.rank == rank:
                yield from (f"### {kind.name}", "", kind.means, "")
                yield from (f"**What to do.** {kind.remedy}", "")


def figures() -> str:
    """The page as it is, with its table of figures written anew."""
    rows = [f"| `{name}` | {FIGURES[name]} | {each.needs} |" for name, each in CATALOGUE.items()]
    table = "\n".join([WRITTEN, "", "| Name | Shows | Needs |", "| --- | --- | --- |", *rows, ""])
    page = (FOLDER / "figures.md").read_text(encoding="utf-8")
    return re.sub(re.escape(WRITTEN) + r"\n\n(\|.*\n)+", lambda _: table, page)


def pages() -> dict[Path, str]:
    texts = {"commands": "\n".join(commands()), "warnings": "\n".join(warnings())}
    return {FOLDER / f"{name}.md": text for name, text in (texts | {"figures": figures()}).items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
