"""Which people are compared with which. The person is the unit of every test.

`rows` is a table with a row for each person, session, site, group and condition.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tmsnet._core.options import suggest
from tmsnet.errors import InsufficientDataError
from tmsnet.pipeline._study.options import Factor, GroupContrast

FACTORS = ("site", "session", "group", "condition")

_MOST_LEVELS_IN_ALL_PAIRS = 4
_REFERENCE = re.compile(
    r"pre|before|baseline|t0|controls?|ctrl|con|healthy|hc|sham|placebo|no-mep", re.IGNORECASE
)


@dataclass(frozen=True)
class Comparison:
    """A contrast with its people. A side maps row numbers to subjects."""

    contrast: GroupContrast
    sides: tuple[pd.Series, pd.Series]
    paired: bool
    groups: tuple[list[str], list[str]] | None = None
    """For an interaction, the people whose differences are compared."""

    @property
    def design(self) -> str:
        return "interaction" if self.groups else "paired" if self.paired else "independent"

    @property
    def people(self) -> tuple[list[str], ...]:
        return self.groups or tuple(sorted(set(side)) for side in self.sides)

    def values(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (row, ...) to what is compared, (person, ...), in the order of `people`."""
        first, second = self.sides
        if self.groups is None:
            return person_means(data, first, self.people[0]), person_means(
                data, second, self.people[1]
            )
        one, other = (
            person_means(data, first, people) - person_means(data, second, people)
            for people in self.groups
        )
        return one, other


def person_means(data: np.ndarray, subjects: pd.Series, people: Sequence[Any]) -> np.ndarray:
    """Each person's mean over their rows of `data`, skipping what is missing."""
    means = np.empty((len(people), *data.shape[1:]), data.dtype)
    for number, person in enumerate(people):
        own = data[subjects.index[subjects == person]]
        with np.errstate(invalid="ignore"):
            means[number] = np.nansum(own, axis=0) / np.isfinite(own).sum(axis=0)
    return means


def describe(contrast: GroupContrast) -> str:
    """Such as "post − pre, patient − control (site left-M1)"."""
    pairs = [contrast.levels, *([contrast.between] if contrast.between else [])]
    where = describe_where(contrast.where)
    return ", ".join(" − ".join(pair) for pair in pairs) + (f" ({where})" if where else "")


def describe_where(where: Mapping[Any, str]) -> str:
    return ", ".join(f"{factor} {label or 'none'}" for factor, label in where.items())


def select(rows: pd.DataFrame, where: Mapping[Any, str]) -> pd.DataFrame:
    """The rows with these labels, and of all trials unless a condition is among them."""
    for factor, label in {"condition": "all", **where}.items():
        rows = rows[rows[factor] == label]
    return rows


def strata(rows: pd.DataFrame, factors: Sequence[str]) -> list[dict[Any, str]]:
    """Each combination of those factors' labels that occurs, naming only factors that vary."""
    varying = [factor for factor in factors if rows[factor].nunique() > 1]
    return rows[varying].drop_duplicates().to_dict("records") if varying else [{}]


def usual_contrasts(
    rows: pd.DataFrame, condition_pairs: Sequence[tuple[str, str]] = ()
) -> Iterator[GroupContrast]:
    """The contrasts that a study's labels call for.

    Sites are never pooled, since their responses differ. Nor is anything pooled that could pass
    for the effect: groups are compared within a session, and sessions within a group.
    """
    for where in strata(rows, ["site"]):
        here = rows[(rows[list(where)] == pd.Series(where, dtype=str)).all(axis=1)]
        for pair in condition_pairs or _pairs(here, "condition"):
            yield GroupContrast(factor="condition", levels=pair, where=where)
    rows = select(rows, {})
    people_repeat = {f: rows.groupby("subject")[f].nunique().max() > 1 for f in FACTORS}
    fixed: dict[Factor, list[str]] = {
        "session": ["site"] if people_repeat["group"] else ["site", "group"],
        "group": ["site"] if people_repeat["group"] else ["site", "session"],
        "site": [] if people_repeat["site"] else ["session", "group"],
    }
    for factor, others in fixed.items():
        for where in strata(rows, others):
            for pair in _pairs(select(rows, where), factor):
                yield GroupContrast(factor=factor, levels=pair, where=where)
    if people_repeat["group"]:
        return
    for where in strata(rows, ["site"]):
        here = select(rows, where)
        for pair in _pairs(here, "session"):
            both = here[here["session"].isin(pair)]
            twice = both[both.groupby("subject")["session"].transform("nunique") == 2]
            for groups in _pairs(twice, "group"):
                yield GroupContrast(factor="session", levels=pair, where=where, between=groups)


def _pairs(rows: pd.DataFrame, factor: str) -> list[tuple[str, str]]:
    """Each pair of labels, with a baseline or control second; of many, each against that one."""
    levels = [level for level in rows[factor].unique() if level]
    if factor == "condition":
        levels = sorted(set(levels) - {"all"})
    if factor == "session":
        levels.reverse()
    levels.sort(key=lambda level: bool(_REFERENCE.fullmatch(level)))
    if len(levels) > _MOST_LEVELS_IN_ALL_PAIRS:
        return [(level, levels[-1]) for level in levels[:-1]]
    return list(combinations(levels, 2))


def resolve(contrast: GroupContrast, rows: pd.DataFrame) -> Comparison:
    """Find a contrast's people. It is paired if most of the smaller side are also on the other."""
    factor = contrast.factor
    first, second = (select(rows, contrast.where | {factor: level}) for level in contrast.levels)
    for level, side in zip(contrast.levels, (first, second), strict=True):
        if side.empty:
            known = sorted(set(rows[factor]) - {""})
            hint = "" if level in known or not known else f" {suggest(level, known)}"
            raise InsufficientDataError(f"No recording here has the {factor} '{level}'.{hint}")
    both = set(first["subject"]) & set(second["subject"])
    fewest = min(first["subject"].nunique(), second["subject"].nunique())
    if not (contrast.between or 2 * len(both) >= fewest):
        first, second = (side[~side["subject"].isin(both)] for side in (first, second))
        return Comparison(contrast, (first["subject"], second["subject"]), paired=False)

    others = [name for name in FACTORS if name != factor]
    sides = _matched(first, second, both, others), _matched(second, first, both, others)
    if contrast.between is None:
        return Comparison(contrast, sides, paired=True)
    labels = rows.loc[sides[0].index]
    one, other = (sorted(set(labels["subject"][labels["group"] == g])) for g in contrast.between)
    return Comparison(contrast, sides, paired=False, groups=(one, other))


def _matched(
    side: pd.DataFrame, other: pd.DataFrame, people: set[str], factors: list[str]
) -> pd.Series:
    """The rows whose other labels the person also has on the other side, if they have any."""
    side, keys = side[side["subject"].isin(people)], ["subject", *factors]
    partners = set(other[keys].itertuples(index=False))
    found = pd.Series([row in partners for row in side[keys].itertuples(index=False)], side.index)
    return side["subject"][found.astype(bool) | ~side["subject"].isin(side["subject"][found])]
