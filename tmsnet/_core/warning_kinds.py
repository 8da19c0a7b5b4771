"""Warnings, each of a kind that `warning_kinds.toml` ranks and explains."""

import logging
import sys
import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

RANKS = {"serious": "May change a conclusion", "check": "To check", "note": "For the record"}


class WarningKind(NamedTuple):
    name: str
    rank: str
    means: str
    remedy: str


class Caution(str):
    """A warning's text, which knows the name of its kind."""

    kind: str

    def __new__(cls, kind: str, text: str) -> Self:
        caution = super().__new__(cls, text)
        caution.kind = warning_kinds()[kind].name
        return caution

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Caution, (self.kind, str(self))


def warn(kind: str, message: str, *values: object) -> None:
    """Log a warning under the calling module's name. `values` fill `%s`, as in `logging`."""
    _log(Caution(kind, message % values if values else message))


def repeat_warning(message: str) -> None:
    """Log a warning that was collected or stored."""
    _log(message)


def _log(message: str) -> None:
    module = sys._getframe(2).f_globals["__name__"].removeprefix("tmsnet.")
    logging.getLogger("tmsnet").getChild(module).warning(message, stacklevel=3)


def logged_warning(record: logging.LogRecord) -> str:
    """A record's text, with its kind if it has one."""
    return record.msg if isinstance(record.msg, Caution) else record.getMessage()


@cache
def _table(name: str) -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name(name).read_text(encoding="utf-8"))


@cache
def warning_kinds() -> dict[str, WarningKind]:
    return {
        name: WarningKind(name, t["rank"], *(" ".join(t[k].split()) for k in ("means", "remedy")))
        for name, t in _table("warning_kinds.toml").items()
    }


def kind_of(message: str) -> WarningKind:
    """The kind that a warning names. Text that an earlier release stored is known by a phrase."""
    if isinstance(message, Caution):
        return warning_kinds()[message.kind]
    phrases = _table("stored_warning_phrases.toml")
    places = [(message.find(text), kind) for kind in phrases for text in phrases[kind]]
    return warning_kinds()[min((p for p in places if p[0] >= 0), default=(0, "other"))[1]]


def kind_names(messages: Iterable[str]) -> dict[str, str]:
    """What is stored beside warnings, so that `with_kinds` can restore them."""
    return {message: kind_of(message).name for message in messages}


def with_kinds(messages: Iterable[str], names: Mapping[str, str]) -> list[str]:
    return [Caution(names[m], m) if names.get(m) in warning_kinds() else m for m in messages]


def ranked(messages: Iterable[str]) -> list[tuple[WarningKind, str]]:
    """Each message with its kind, those that matter most first."""
    named = [(kind_of(message), message) for message in messages]
    return sorted(named, key=lambda pair: list(RANKS).index(pair[0].rank))
