"""MATLAB files, as pymatreader gives them: squeezed, with struct arrays as dicts of lists."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

Struct = dict[str, Any]


def load(path: Path, *, ignoring: Iterable[str] = ()) -> Struct:
    """The variables of a MAT file. In version 7.3, fields named in `ignoring` are not read."""
    from pymatreader import read_mat

    variables = read_mat(path, ignore_fields=ignoring)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def is_empty(value: object) -> bool:
    return value is None or (isinstance(value, np.ndarray | list | str) and not np.size(value))


def child(struct: Struct, name: str) -> Struct:
    """A field that should be a struct, and is an empty matrix when unused."""
    return struct[name] if isinstance(struct.get(name), dict) else {}


def items(value: Any) -> list[Any]:
    """A cell array or a field of a struct array. One of a single item arrives as that item."""
    if isinstance(value, np.ndarray):
        return list(np.atleast_1d(value))
    return value if isinstance(value, list) else [value]


def field(struct: object, name: str, count: int) -> list[Any]:
    """One field of a struct array of `count` elements, with None where it is empty or absent."""
    if not isinstance(struct, dict) or name not in struct:
        return [None] * count
    values = [None if is_empty(value) else value for value in items(struct[name])]
    return values if len(values) == count else [None] * count


def numbers(values: Iterable[Any]) -> np.ndarray:
    return np.array([np.nan if value is None else float(np.ravel(value)[0]) for value in values])


def text(value: Any) -> str:
    """A label, which may be stored as a number."""
    if is_empty(value):
        return ""
    if isinstance(value, int | float | np.number):
        return str(int(value)) if float(value).is_integer() else str(value)
    return str(value).strip()
