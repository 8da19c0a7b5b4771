"""Covariates as a comparison sees them: a value, or a change, for each person."""

import numpy as np
import pandas as pd

from tmsnet._core.factors import KEYS
from tmsnet.group._comparisons import Comparison, person_means
from tmsnet.io._internal import column_key
from tmsnet.stats._internal import regressors


def at_rows(covariates: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The covariates' values for each of `rows`, which have a study's labels."""
    keys = [key for key in KEYS if key in covariates]
    return rows[keys].merge(covariates, "left", keys).drop(columns=keys).set_axis(rows.index)


def person_values(comparison: Comparison, column: pd.Series) -> tuple[pd.Series, bool]:
    """A covariate as the comparison sees it, by person, and whether that is its change.

    `column` has a value for each row. If it changes within people, it goes through the same
    subtractions as the measures do.
    """
    values, people = column.to_numpy(float)[:, None], comparison.people
    cells = [*comparison.sides, *(comparison.subtracted or ())]
    by_cell = pd.concat(
        [pd.Series(person_means(values, c, sorted({*c}))[:, 0], sorted({*c})) for c in cells],
        axis=1,
    )
    if not (by_cell.max(axis=1) - by_cell.min(axis=1) > 1e-9 * by_cell.abs().max(axis=1)).any():
        return by_cell.mean(axis=1).rename(column.name), False
    first, second = (side[:, 0] for side in comparison.values(values))
    if comparison.paired:
        return pd.Series(first - second, people[0], name=column.name), True
    return pd.Series(np.r_[first, second], [*people[0], *people[1]], name=column.name), True


def adjustment(comparison: Comparison, values: pd.DataFrame) -> pd.DataFrame | None:
    """What `group_contrast` is to adjust for, from `at_rows`. Pairs cancel what does not change."""
    names = [name if name in values else column_key(name) for name in comparison.contrast.adjust]
    found = [person_values(comparison, column) for _, column in regressors(values[names]).items()]
    columns = [column for column, changes in found if changes or not comparison.paired]
    return pd.concat(columns, axis=1) if columns else None
