"""What the words in a label or a file's name say about a design."""

import re
from collections.abc import Iterable
from itertools import combinations

_MOST_LEVELS_IN_ALL_PAIRS = 4
_CONTROL_ARM = "sham|placebo"
_START = r"pre|before|baseline|t0"

CONTROL_ARM = re.compile(_CONTROL_ARM, re.IGNORECASE)
ARM = re.compile(
    rf"{_CONTROL_ARM}|(?<!in)active|verum|anodal|cathodal|[ic]tbs|(?<![a-z])(real|drug)",
    re.IGNORECASE,
)
TIME = re.compile(
    rf"({_START}|post|after|during|follow-?up|t(?=\d))-?(\d*(min|h)?|r?tms|tbs|tdcs|stim)",
    re.IGNORECASE,
)
_REFERENCE = re.compile(rf"{_START}|{_CONTROL_ARM}|controls?|ctrl|con|healthy|hc|no-mep", re.I)


def level_pairs(levels: Iterable[str], *, by_word: bool = False) -> list[tuple[str, str]]:
    """Each pair of labels, with a baseline or control second; of many, each against that one.

    With `by_word` one word of a label is enough to make it that, as in the file name `s01_pre`.
    """

    def is_reference(level: str) -> int:
        if not by_word:
            return bool(_REFERENCE.fullmatch(level))
        words = re.split(r"[\W_]+", level)
        return sum(bool(_REFERENCE.fullmatch(w) or CONTROL_ARM.search(w)) for w in words)

    ordered = sorted(levels, key=is_reference)
    if len(ordered) > _MOST_LEVELS_IN_ALL_PAIRS:
        return [(level, ordered[-1]) for level in ordered[:-1]]
    return list(combinations(ordered, 2))
