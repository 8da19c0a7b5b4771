"""One effect in a linear model, with the others held fixed. NaN marks a missing value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from tmsnet.errors import NonFiniteError
from tmsnet.stats._effects import hedges, interval
from tmsnet.stats._permutation import Statistic
from tmsnet.stats._statistics import unit_columns

_MIN_DF = 2
_MIN_VARIANCE = 1e-6  # of data of length one


def regressors(covariates: pd.DataFrame) -> pd.DataFrame:
    """Numbers as they are, and a column of 0 and 1 for each label but the first."""
    parts = [pd.DataFrame(index=covariates.index)]
    for name, column in covariates.items():
        if pd.api.types.is_numeric_dtype(column):
            parts.append(column.astype(float).to_frame())
        else:
            levels = pd.get_dummies(column, prefix=str(name), drop_first=True, dtype=float)
            parts.append(levels.mask(column.isna(), axis=0))
    table = pd.concat(parts, axis=1)
    if np.isinf(table.to_numpy(float)).any():
        raise NonFiniteError("A covariate holds infinity. Mark a missing value with NaN.")
    return table


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of what (observation, regressor) spans, whatever the regressors' units."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return linalg.orth(columns, rcond=1e-8) if columns.size else columns


def residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(observation, ...) less its fit by an `orthonormal` basis."""
    return values - np.tensordot(basis, np.tensordot(basis.T, values, 1), 1)


@dataclass(frozen=True)
class AdjustedModel:
    """A paired or independent difference, adjusted for covariates.

    Each side has a variance of its own, so without covariates the t is Student's or Welch's.
    """

    tested: np.ndarray
    """(person,): 1 on the first side and 0 on the second. For differences, all 1."""
    nuisance: np.ndarray
    """(person, regressor)."""

    @property
    def is_estimable(self) -> bool:
        enough = len(self.tested) - self._basis.shape[1] - 1 >= _MIN_DF
        return enough and self._left @ self._left > 1e-6 and bool((self._df > 1e-6).all())

    @property
    def n_lost(self) -> int:
        """The degrees of freedom that the nuisance takes."""
        return self._basis.shape[1]

    def statistic(self, data: np.ndarray) -> Statistic:
        """The t of (person, node, time) by Freedman and Lane's method.

        What the covariates leave of the data is rearranged, and the whole model fitted to it. An
        arrangement is a set of signs for differences, and otherwise an order of the people.
        """
        cells = data.reshape(len(data), -1)
        patterns, kinds = np.unique(np.isfinite(cells), axis=1, return_inverse=True)
        parts = [
            (present, kinds == kind, model._t(cells[present][:, kinds == kind]))
            for kind, present in enumerate(patterns.T)
            if (model := self._of(present)).is_estimable
        ]

        def compute(arrangements: np.ndarray) -> np.ndarray:
            t = np.zeros((len(arrangements), cells.shape[1]), np.float32)
            for present, chosen, of_part in parts:
                t[:, chosen] = of_part(arrangements[:, present])
            return t

        return Statistic(compute, data.shape[1:], self._df.sum())

    def effect(self, values: np.ndarray) -> dict[str, float]:
        """The adjusted difference, its 95% interval, and Hedges' g in residual deviations."""
        present = np.isfinite(values)
        model, values = self._of(present), values[present]
        n_first = int(model.tested.sum())
        counts = {
            "n_first": n_first,
            "n_second": n_first if self._paired else len(values) - n_first,
        }
        if not model.is_estimable:
            return counts | dict.fromkeys(
                ("difference", "ci_low", "ci_high", "effect_size"), np.nan
            )
        size, df = model._left @ model._left, model._df
        difference = model._left @ values / size
        squares = model._sides @ residuals(values, model._whole) ** 2
        errors = squares / df * (model._sides @ model._left**2) / size**2
        welch_df = errors.sum() ** 2 / (errors**2 / df).sum() if errors.any() else df.sum()
        return (
            counts
            | interval(difference, np.sqrt(errors.sum()), welch_df)
            | hedges(difference, np.sqrt(squares.sum() / df.sum()), df.sum())
        )

    def differences(self, cells: pd.DataFrame) -> pd.Series:
        """Each cell's adjusted difference, from (person, cell). It serves to place a finding."""
        return self._left @ cells.fillna(cells.mean()) / (self._left @ self._left)

    def _t(self, cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        left = residuals(cells.astype(float), self._basis)
        left[:, np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(cells, axis=0)] = 0
        unit = unit_columns(left, centre=False)[0]
        whole, sides = self._whole.astype(np.float32), self._sides.astype(np.float32)
        weights = (sides @ whole[:, 0] ** 2 / self._df).astype(np.float32)

        def compute(arrangements: np.ndarray) -> np.ndarray:
            # Rearranging the model's rows is the same as rearranging the data, and far cheaper.
            if self._paired:
                rows, members = (
                    arrangements[..., None] * whole,
                    np.ones((1, *arrangements.shape), np.float32),
                )
            else:
                order = arrangements.argsort(axis=1).argsort(axis=1)
                rows, members = whole[order], sides[:, order]
            products = [(rows * own[..., None]).transpose(2, 0, 1) @ unit for own in members]
            fit, variance = np.sum(products, axis=0), 0
            for side, own, product, weight in zip(sides, members, products, weights, strict=True):
                fitted = np.tensordot(whole.T * side @ whole, fit, 1)
                variance += weight * (own @ unit**2 + (fit * (fitted - 2 * product)).sum(axis=0))
            return fit[0] / np.sqrt(np.maximum(variance, _MIN_VARIANCE / len(unit)))

        return compute

    def _of(self, people: np.ndarray) -> "AdjustedModel":
        return AdjustedModel(self.tested[people], self.nuisance[people])

    @property
    def _paired(self) -> bool:
        return bool(self.tested.all())

    @cached_property
    def _basis(self) -> np.ndarray:
        return orthonormal(self.nuisance)

    @cached_property
    def _left(self) -> np.ndarray:
        """The part of the tested regressor that the covariates do not explain."""
        return residuals(self.tested, self._basis)

    @cached_property
    def _whole(self) -> np.ndarray:
        return np.column_stack([self._left / np.linalg.norm(self._left), self._basis])

    @cached_property
    def _sides(self) -> np.ndarray:
        return (np.unique(self.tested)[:, None] == self.tested).astype(float)

    @cached_property
    def _df(self) -> np.ndarray:
        """Each side's share of the residual degrees of freedom."""
        return self._sides @ (1 - (self._whole**2).sum(axis=1))
