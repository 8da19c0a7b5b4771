"""Numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from typing import Literal

Mark = Literal[".", ","]

_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )


_PATTERNS: dict[Mark, re.Pattern[str]] = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(text: str, mark: Mark = ".") -> float | None:
    """The finite number that `text` spells with this decimal mark, or None."""
    text = text.translate(_SIGNS).strip()
    if not _PATTERNS[mark].fullmatch(text):
        return None
    ungrouped = re.sub("[, ']" if mark == "." else "[. ']", "", text)
    value = float(ungrouped.replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return any(parse_number(text, mark) is not None for mark in _PATTERNS)


def is_ambiguous(text: str) -> bool:
    """Whether `text`, like 1,234, is a different number with each decimal mark."""
    point, comma = parse_number(text, "."), parse_number(text, ",")
    return point is not None and comma is not None and point != comma


def proven_marks(texts: Iterable[str]) -> set[Mark]:
    """The decimal marks that some text needs: 12,5 proves the comma, and 1,234 proves nothing."""
    proven: set[Mark] = set()
    for text in texts:
        fitting = [mark for mark in _PATTERNS if parse_number(text, mark) is not None]
        if len(fitting) == 1:
            proven.update(fitting)
    return proven
