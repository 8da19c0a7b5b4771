"""The name, rank and explanation of each warning, from `warning_kinds.toml`.

A warning is known by a phrase of its text, so those in stored results and heads get names too.
"""

import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

RANKS = {"serious": "May change a conclusion", "check": "To check", "note": "For the record"}


class WarningKind(NamedTuple):
    name: str
    rank: str
    phrases: tuple[str, ...]
    means: str
    remedy: str


@cache
def warning_kinds() -> dict[str, WarningKind]:
    tables = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {
        name: WarningKind(
            name,
            table["rank"],
            tuple(table["phrases"]),
            *(" ".join(table[key].split()) for key in ("means", "remedy")),
        )
        for name, table in tables.items()
    }


def kind_of(message: str) -> WarningKind:
    """The kind whose phrase comes first in the message, which may go on to quote another."""
    kinds = warning_kinds()
    places = [(message.find(text), kind.name) for kind in kinds.values() for text in kind.phrases]
    return kinds[min((found for found in places if found[0] >= 0), default=(0, "other"))[1]]


def ranked(messages: Iterable[str]) -> list[tuple[WarningKind, str]]:
    """Each message with its kind, those that matter most first."""
    named = [(kind_of(message), message) for message in messages]
    return sorted(named, key=lambda pair: list(RANKS).index(pair[0].rank))
