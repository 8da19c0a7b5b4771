"""The recordings' methods paragraphs as one, with the range of whatever differs between them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from tmsnet._result import Result
from tmsnet.report._methods import methods_text

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z0-9])")
_NUMBER = r"(?<![\w.])[−-]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[−+-]?\d+)?"
_PLURAL = re.compile(r"\b(was|were)\b|s\b")
_RANGES = "Square brackets hold the range over the recordings."


@dataclass
class _Sentence:
    """One sentence, as several recordings have it."""

    wordings: Counter[tuple[str, ...]] = field(default_factory=Counter)
    """The text between its numbers and its lists of channels."""
    values: list[list[str]] = field(default_factory=list)

    def text(self, n_recordings: int) -> str:
        words = max(self.wordings, key=lambda parts: len("".join(parts)))  # the plural
        values = [*map(_pooled, zip(*self.values, strict=True)), ""]
        text = "".join(part + value for part, value in zip(words, values, strict=True))
        if len(self.values) == n_recordings:
            return text
        return f"{text.removesuffix('.')} ({len(self.values)} of {n_recordings} recordings)."


def pooled_methods(results: Iterable[Result]) -> tuple[list[str], list[str]]:
    """Paragraphs and references. The results are taken one at a time, and none is kept."""
    paragraphs: list[list[str]] = []
    sentences: dict[str, _Sentence] = {}
    references: set[str] = set()
    n = 0
    for result in results:
        texts, cited = methods_text(result)
        n, references = n + 1, references | set(cited)
        paragraphs += [[] for _ in texts[len(paragraphs) :]]
        varying = _varying(result)
        for order, text in zip(paragraphs, texts, strict=False):
            place, repeats = 0, Counter[str]()
            for sentence in _SENTENCE_END.split(text):
                parts = varying.split(sentence)
                key = _PLURAL.sub("", "#".join(parts[::2]))
                repeats[key] += 1
                key += str(repeats[key])
                if key not in sentences:
                    sentences[key] = _Sentence()
                    order.insert(place, key)
                place = order.index(key) + 1 if key in order else place
                sentences[key].wordings[tuple(parts[::2])] += 1
                sentences[key].values.append(parts[1::2])
    pooled = [" ".join(sentences[key].text(n) for key in order) for order in paragraphs if order]
    if any("[" in text for text in pooled):
        pooled.insert(0, _RANGES)
    return pooled, sorted(references)


def _varying(result: Result) -> re.Pattern[str]:
    """Matches a list of the recording's channels, or a number."""
    names = [] if result.channels is None else result.channels["name"]
    names = sorted((name for name in names if not name.isdigit()), key=len, reverse=True)
    channel = rf"(?<!\w)(?:{'|'.join(map(re.escape, names)) or '(?!)'})(?!\w)"
    return re.compile(rf"({channel}(?:(?:, | and ){channel})*|{_NUMBER})")


def _pooled(values: Sequence[str]) -> str:
    if len(set(values)) == 1:
        return values[0]
    if not all(re.fullmatch(_NUMBER, value) for value in values):
        return "[differing channels]"
    ordered = sorted(values, key=lambda value: float(value.replace("−", "-").replace(",", "")))
    return f"[{ordered[0]} to {ordered[-1]}]"
