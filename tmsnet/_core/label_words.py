"""What the words in a label or a file's name say about a design."""

import re
from collections.abc import Iterable, Sequence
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
    rf"({_START}|post|after|during|follow-?up|t(?=\d))-?(\d*(min|h)?|r?tms|tbs|tdcs|stim)"
    r"|(re-?)?test",
    re.IGNORECASE,
)
_REFERENCE = re.compile(rf"{_START}|{_CONTROL_ARM}|controls?|ctrl|con|healthy|hc|no-mep", re.I)
_RETEST = re.compile(r"re-?test", re.IGNORECASE)
# Each lists the steps of one scale, from the first to the last.
_SCALES = (
    (rf"{_START}|test", "during", "post|after|re-?test", "follow-?up"),
    (rf"{_CONTROL_ARM}|none", "low", "mid|medium|middle", "high"),
    ("controls?|healthy", "mild", "moderate", "severe"),
)
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_MINUTES = {
    "min|mins|minutes?": 1, "h|hrs?|hours?": 60, "d|days?": 1440, "w|wks?|weeks?": 10_080,
    "mo|months?": 43_830, "y|years?": 525_960,
}  # fmt: skip


def level_pairs(levels: Iterable[str], *, by_word: bool = False) -> list[tuple[str, str]]:
    """Each pair of labels, with a baseline or control second; of many, each against that one.

    With `by_word` one word of a label is enough to make it that, as in the file name `s01_pre`.
    """

    levels = list(levels)
    retested = any(map(_RETEST.search, levels))

    def is_start(word: str) -> bool:
        return bool(_REFERENCE.fullmatch(word)) or (retested and word.lower() == "test")

    def is_reference(level: str) -> int:
        if not by_word:
            return is_start(level)
        words = re.split(r"[\W_]+", _RETEST.sub("retest", level))
        return sum(bool(is_start(word) or CONTROL_ARM.search(word)) for word in words)

    ordered = sorted(levels, key=is_reference)
    if len(ordered) > _MOST_LEVELS_IN_ALL_PAIRS:
        return [(level, ordered[-1]) for level in ordered[:-1]]
    return list(combinations(ordered, 2))


def natural_order(levels: Sequence[str], factor: str) -> list[str] | None:
    """The labels from the first or least to the last, or None unless they state their order."""
    if factor == "site":
        return None
    for places in (*(_on_scale(levels, scale) for scale in _SCALES), _by_number(levels, factor)):
        if len(set(places)) == len(levels):
            return [level for _, level in sorted(zip(places, levels, strict=True))]
    return None


def _on_scale(levels: Sequence[str], scale: Sequence[str]) -> list[tuple[float, float]]:
    """The step and the number, as in `post30min`, of each label that is on the scale."""
    places = []
    for level in levels:
        for step, words in enumerate(scale):
            match = re.fullmatch(rf"(?:{words})[-_ ]?(\d*)[-_ ]?([a-z]*)", level, re.IGNORECASE)
            if match is None:
                continue
            units = (n for unit, n in _MINUTES.items() if re.fullmatch(unit, match[2].lower()))
            places.append((float(step), float(match[1] or 0) * next(units, 1)))
            break
    return places


def _by_number(levels: Sequence[str], factor: str) -> list[tuple[float, float]]:
    """The same for labels that differ only in one number, perhaps after a baseline or a sham."""
    starts = [level for level in levels if _REFERENCE.fullmatch(level) and level.lower() != "t0"]
    numbers = {level: _NUMBER.findall(level) for level in levels if level not in starts}
    if len({_NUMBER.sub("", level).lower() for level in numbers}) > 1:
        return []
    if any(len(own) != 1 for own in numbers.values()):
        return []
    values = {level: float(own[0]) for level, own in numbers.items()}
    # Groups 1, 2 and 3 are only counted, and markers such as "S 12" or "Stimulus/S 12" are codes.
    counted = sorted(values.values()) == list(range(1, len(values) + 1))
    coded = any(re.search(r"(^|/)[a-z] *\d+$", level, re.IGNORECASE) for level in values)
    if factor != "session" and (counted or coded):
        return []
    return [(float(level in values), values.get(level, 0.0)) for level in levels]
