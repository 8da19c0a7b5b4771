"""Which people are compared with which. The person is the unit of every test.

`rows` is a table with `subject`, and a row for each of a person's cells of factors and condition.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tmsnet._core.details import GroupContrastDetails
from tmsnet._core.factors import CELL, led_by
from tmsnet._core.options import suggest
from tmsnet.errors import InsufficientDataError
from tmsnet.group._options import GroupContrast

_BETWEEN = [factor for factor in led_by("group", "arm") if factor != "session"]


@dataclass(frozen=True)
class Comparison:
    """A contrast with its people. A side maps row numbers to subjects."""

    contrast: GroupContrast
    sides: tuple[pd.Series, pd.Series]
    paired: bool
    missing: dict[str, str]
    """Those who have some of its cells but are left out, with what they lack."""
    subtracted: tuple[pd.Series, pd.Series] | None = None
    """For an interaction, the rows that each side's change is from."""
    between: str = ""
    """For an interaction, the factor whose labels the two sides have."""

    @property
    def design(self) -> str:
        if self.subtracted:
            return "paired interaction" if self.paired else "interaction"
        return "paired" if self.paired else "independent"

    @property
    def people(self) -> tuple[list[str], ...]:
        return tuple(sorted(set(side)) for side in self.sides)

    @property
    def smallest_p(self) -> float:
        """The p of the most extreme arrangement of the people."""
        one, other = map(len, self.people)
        if self.paired:
            return 2.0 ** (1 - one)
        return (1 + (one == other)) / math.comb(one + other, one)

    def without(self, people: Mapping[str, str]) -> "Comparison":
        """With these people left out too. Each maps to what they lack."""

        def rest(sides: tuple[pd.Series, pd.Series]) -> tuple[pd.Series, pd.Series]:
            one, other = (side[~side.isin(list(people))] for side in sides)
            return one, other

        subtracted = self.subtracted and rest(self.subtracted)
        missing = {**self.missing, **people}
        return replace(self, sides=rest(self.sides), subtracted=subtracted, missing=missing)

    def cells(self, data: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """For each side its values, (person, ...), and then any that are subtracted from them."""
        rows = zip(self.sides, *filter(None, [self.subtracted]), strict=True)
        return [
            tuple(person_means(data, cell, people) for cell in own)
            for own, people in zip(rows, self.people, strict=True)
        ]

    def values(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (row, ...) to what is compared, (person, ...), in the order of `people`."""
        one, other = (own[0] - own[1] if own[1:] else own[0] for own in self.cells(data))
        return one, other


def people_by_label(rows: pd.DataFrame, factors: Sequence[str]) -> dict[str, dict[Any, int]]:
    """How many people have each label, for those of the factors that the rows use."""
    return {
        factor: rows[rows[factor] != ""].groupby(factor, sort=False)["subject"].nunique().to_dict()
        for factor in factors
        if factor in rows and rows[factor].any()
    }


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
    name = ", ".join(" − ".join(pair) for pair in pairs) + (f" ({where})" if where else "")
    return name + (f", adjusted for {', '.join(contrast.adjust)}" if contrast.adjust else "")


def describe_where(where: Mapping[str, str]) -> str:
    return ", ".join(f"{factor} {label or 'none'}" for factor, label in where.items())


def select(rows: pd.DataFrame, where: Mapping[str, str]) -> pd.DataFrame:
    """The rows with these labels, and of all trials unless a condition is among them."""
    for factor, label in {"condition": "all", **where}.items():
        rows = rows[rows[factor] == label]
    return rows


def strata(rows: pd.DataFrame, factors: Sequence[str]) -> list[dict[Any, str]]:
    """Each combination of those factors' labels that occurs, naming only factors that vary."""
    varying = [factor for factor in factors if factor in rows and rows[factor].nunique() > 1]
    return rows[varying].drop_duplicates().to_dict("records") if varying else [{}]


def between_factor(contrast: GroupContrast, rows: pd.DataFrame) -> str:
    """The factor that has both labels of `between`."""
    assert contrast.between is not None
    free = [f for f in _BETWEEN if f in rows and f != contrast.factor and f not in contrast.where]
    for factor in free:
        if set(contrast.between) <= set(rows[factor]):
            return factor
    known = sorted({label for factor in free for label in rows[factor]} - {""})
    unknown = [label for label in contrast.between if label not in known]
    raise InsufficientDataError(
        f"`between` needs two groups, arms or sites that `factor` and `where` leave free, and "
        f"{' and '.join(contrast.between)} are not."
        + (f" {suggest(unknown[0], known)}" if unknown and known else "")
    )


def resolve(contrast: GroupContrast, rows: pd.DataFrame) -> Comparison:
    """Find a contrast's people. It is paired if most of the smaller side are also on the other."""
    if contrast.between is not None:
        return _interaction(contrast, rows)
    cells = _cells(contrast, rows, {})
    first, second = cells.values()
    both = set(first["subject"]) & set(second["subject"])
    if not _is_paired(set(first["subject"]), set(second["subject"])):
        first, second = (side[~side["subject"].isin(both)] for side in (first, second))
        return Comparison(contrast, (first["subject"], second["subject"]), False, {})
    return Comparison(contrast, _pair_up(contrast, cells, both), True, _missing(cells))


def stored_comparison(stored: GroupContrastDetails, rows: pd.DataFrame) -> Comparison:
    """A contrast with the people that it was tested in."""
    return resolve(GroupContrast(**stored["definition"]), rows).without(stored.get("missing", {}))


def _interaction(contrast: GroupContrast, rows: pd.DataFrame) -> Comparison:
    assert contrast.between is not None
    factor = between_factor(contrast, rows)
    cells = [_cells(contrast, rows, {factor: label}) for label in contrast.between]
    seen = [{s for cell in own.values() for s in cell["subject"]} for own in cells]
    whole = [set.intersection(*(set(cell["subject"]) for cell in own.values())) for own in cells]
    if paired := _is_paired(*seen):
        people, missing = [whole[0] & whole[1]] * 2, _missing(cells[0] | cells[1])
    else:
        people = [whole[0] - whole[1], whole[1] - whole[0]]
        missing = _missing(cells[0]) | _missing(cells[1])
        missing = {who: what for who, what in missing.items() if who not in whole[0] | whole[1]}
    one, other = (_pair_up(contrast, *side) for side in zip(cells, people, strict=True))
    return Comparison(contrast, (one[0], other[0]), paired, missing, (one[1], other[1]), factor)


def _cells(
    contrast: GroupContrast, rows: pd.DataFrame, within: dict[str, str]
) -> dict[str, pd.DataFrame]:
    """The rows of each of the two levels, by a name such as "sham post"."""
    factor, cells = contrast.factor, {}
    for level in contrast.levels:
        cell = select(rows, contrast.where | within | {factor: level})
        if cell.empty:
            known = sorted(set(rows[factor]) - {""})
            hint = "" if level in known or not known else f" {suggest(level, known)}"
            place = describe_where(within) if within else "here"
            raise InsufficientDataError(
                f"No recording {'of ' * bool(within)}{place} has the {factor} '{level}'.{hint}"
            )
        cells[" ".join([*within.values(), level])] = cell
    return cells


def _is_paired(first: set[str], second: set[str]) -> bool:
    return 2 * len(first & second) >= min(len(first), len(second))


def _missing(cells: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    people = {name: set(cell["subject"]) for name, cell in cells.items()}
    lacks = {
        person: ", ".join(name for name, own in people.items() if person not in own)
        for person in sorted(set.union(*people.values()))
    }
    return {person: what for person, what in lacks.items() if what}


def _pair_up(
    contrast: GroupContrast, cells: Mapping[str, pd.DataFrame], people: set[str]
) -> tuple[pd.Series, pd.Series]:
    first, second = cells.values()
    others = [name for name in CELL if name != contrast.factor and name in first]
    return _matched(first, second, people, others), _matched(second, first, people, others)


def _matched(
    side: pd.DataFrame, other: pd.DataFrame, people: set[str], factors: list[str]
) -> pd.Series:
    """The rows whose other labels the person also has on the other side, if they have any."""
    side, keys = side[side["subject"].isin(people)], ["subject", *factors]
    partners = set(other[keys].itertuples(index=False))
    found = pd.Series([row in partners for row in side[keys].itertuples(index=False)], side.index)
    return side["subject"][found.astype(bool) | ~side["subject"].isin(side["subject"][found])]
