"""Planned outcomes across people: each recording's values, and their test in every contrast."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet import stats
from tmsnet._core.factors import CELL
from tmsnet.errors import InsufficientDataError
from tmsnet.group._comparisons import Comparison, describe, person_means
from tmsnet.group._covariates import adjustment
from tmsnet.group._levels import Levels, level_sets
from tmsnet.group._options import GroupOptions
from tmsnet.stats._internal import level_test
from tmsnet.tep._internal import OutcomeTrials

_COLUMNS = [
    "contrast", "outcome", "difference", "ci_low", "ci_high", "n", "p", "p_corrected", "unit",
    "effect_size", "n_first", "n_second", "design",
]  # fmt: skip
_LEVEL_COLUMNS = [
    "contrast", "test", "outcome", "statistic", "slope", "ci_low", "ci_high", "unit", "n", "p",
    "p_corrected",
]  # fmt: skip


def measure_for_group(
    trials: OutcomeTrials, size: int | None, study_size: int | None, seed: int
) -> dict[str, Any]:
    """One outcome in one condition of a recording.

    What noise raises is taken at `size` trials for contrasts, and for reliability at
    `study_size`, which everybody has: people must not differ by their number of trials alone.
    """
    rng = np.random.default_rng(seed)

    def used(count: int | None) -> int:
        return min(count or len(trials), len(trials)) if trials.is_raised_by_noise else len(trials)

    value = trials.value_at(size, rng)
    return {
        "value": value,
        "se": trials.standard_error(rng),
        "noise_floor": trials.noise_floor(size, rng),
        "n_trials": used(size),
        "retest_value": value
        if used(size) == used(study_size)
        else trials.value_at(study_size, rng),
        "halves": trials.halves(study_size, rng).tolist(),
        "n_split": used(study_size),
    }


@dataclass(frozen=True)
class StudyOutcomes:
    """The outcomes of a study. `rows` are those of its `GroupData`."""

    rows: pd.DataFrame
    values: pd.DataFrame
    """A row for each recording, condition and outcome, with its labels."""

    @property
    def units(self) -> dict[str, str]:
        """By outcome, in their order."""
        return dict(zip(self.values["outcome"], self.values["unit"], strict=True))

    def by_row(self, column: str = "value") -> np.ndarray:
        """(row, outcome), with repeated runs averaged and NaN where there is none."""
        keys = ["subject", *CELL]
        wide = self.values.groupby([*keys, "outcome"])[column].mean().unstack("outcome")
        wide = wide.reindex(pd.MultiIndex.from_frame(self.rows[keys]), columns=list(self.units))
        return wide.to_numpy(float)


def outcome_tables(
    outcomes: StudyOutcomes,
    comparisons: Sequence[Comparison],
    options: GroupOptions,
    scores: pd.DataFrame | None = None,
    seed: int = 0,
) -> dict[str, pd.DataFrame]:
    """`outcome-means`; and `outcomes` and `outcome-omnibus`, if there is something to test."""
    values, units = outcomes.by_row(), outcomes.units
    cells = outcomes.rows.merge(
        pd.DataFrame({"outcome": [*units], "unit": [*units.values()]}), "cross"
    )
    groups = cells.assign(value=values.ravel()).groupby([*CELL, "outcome", "unit"], sort=False)
    tables = {"outcome-means": groups["value"].agg(mean="mean", sd="std", n="count").reset_index()}
    if comparisons:
        tests = [compare_outcomes(c, values, units, options, scores, seed) for c in comparisons]
        tables["outcomes"] = pd.concat(tests, ignore_index=True)
    parts = []
    for levels in level_sets(comparisons, options.order):
        if scores is None or all(adjustment(c, scores) is None for c in levels.comparisons):
            with suppress(InsufficientDataError):  # the group's own omnibus test has said why
                parts += list(_across_levels(levels, outcomes, options, seed))
    if parts:
        tables["outcome-omnibus"] = pd.concat(parts, ignore_index=True)
    return tables


def compare_outcomes(
    comparison: Comparison,
    values: np.ndarray,
    units: Mapping[str, str],
    options: GroupOptions,
    scores: pd.DataFrame | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """A row for each outcome of `values`, (row, outcome), corrected over them and nothing else.

    `scores` has each row's covariates.
    """
    sides = zip(comparison.values(values), comparison.people, strict=True)
    table = stats.group_contrast(
        *(_measures(side, people, units) for side, people in sides),
        paired=comparison.paired,
        covariates=None if scores is None else adjustment(comparison, scores),
        **options.model_dump(include={"n_permutations", "alpha"}),
        seed=seed,
    ).rename(columns={"p_measure": "p"})
    return table.assign(
        contrast=describe(comparison.contrast),
        outcome=list(units),
        unit=list(units.values()),
        n=table["n_first"] + (0 if comparison.paired else table["n_second"]),
        design=comparison.design,
    ).reindex(columns=_COLUMNS)


def _across_levels(
    levels: Levels, outcomes: StudyOutcomes, options: GroupOptions, seed: int
) -> Iterator[pd.DataFrame]:
    """The omnibus test, and the trend if the levels have an order."""
    values, units, sides = outcomes.by_row(), outcomes.units, []
    for side in levels.sides(outcomes.rows):
        people = sorted(set(side))
        sides.append(_measures(person_means(values, side, people), people, units))
    arguments = options.model_dump(include={"n_permutations", "alpha"})
    for test in ("omnibus", "trend") if levels.ordered else ("omnibus",):
        table = level_test(
            sides, paired=levels.paired, trend=test == "trend", **arguments, seed=seed
        )
        table = table.rename(
            columns={"measure": "outcome", "p_measure": "p", "difference": "slope"}
        )
        table = table.assign(contrast=levels.name, test=test, unit=table["outcome"].map(units))
        yield table.reindex(columns=_LEVEL_COLUMNS)


def _measures(
    values: np.ndarray, people: Sequence[str], names: Iterable[str]
) -> dict[str, xr.DataArray]:
    """From (person, outcome). Each outcome is a measure, and so has a p of its own."""
    columns = zip(names, values.T, strict=True)
    return {name: xr.DataArray(own, {"subject": list(people)}) for name, own in columns}
