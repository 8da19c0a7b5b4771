"""How well one value tells two groups of people apart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, stats
from sklearn.metrics import roc_curve

from tmsnet.errors import InsufficientDataError, NonFiniteError


@dataclass(frozen=True)
class Roc:
    """A receiver operating characteristic. Thresholds are in the unit of the values.

    Attributes
    ----------
    auc
        The chance that a case has a higher value than a control; below 0.5 if cases are lower.
    auc_interval
        Its 95% confidence interval.
    higher
        Whether values above the threshold count as cases, or those below it.
    threshold
        The cut with the largest sum of sensitivity and specificity.
    sensitivity
        The share of cases that `threshold` calls cases, from 0 to 1.
    specificity
        The share of controls that `threshold` calls controls, from 0 to 1.
    held_out_sensitivity
        With each case judged by a threshold and direction chosen without that person.
    held_out_specificity
        The same for the controls.
    curve
        `threshold`, `sensitivity` and `specificity` at every cut.
    """

    auc: float
    auc_interval: tuple[float, float]
    higher: bool
    threshold: float
    sensitivity: float
    specificity: float
    held_out_sensitivity: float
    held_out_specificity: float
    curve: pd.DataFrame

    def __repr__(self) -> str:
        low, high = self.auc_interval
        return f"<Roc | area {self.auc:.2f} ({low:.2f} to {high:.2f}), cut at {self.threshold:.3g}>"


def roc(cases: ArrayLike, controls: ArrayLike) -> Roc:
    """The ROC curve of one value a person.

    Parameters
    ----------
    cases
        (person,): the value of each case, in any unit. NaN marks a missing value.
    controls
        (person,): the same for each control.

    Returns
    -------
    Roc
        The curve, its area and the best threshold. `sensitivity` and `specificity` describe these
        people and flatter the threshold that they chose. The held-out figures estimate how it would
        do on others.

    Raises
    ------
    InsufficientDataError
        If a group has fewer than three values.
    NonFiniteError
        If a value is infinite.
    """
    sides = [np.asarray(side, float).ravel() for side in (cases, controls)]
    sides = [side[~np.isnan(side)] for side in sides]
    if min(map(len, sides)) < 3:
        raise InsufficientDataError("An ROC curve needs at least three people in each group.")
    values = np.concatenate(sides)
    if np.isinf(values).any():
        raise NonFiniteError("The values hold infinity. Mark a missing value with NaN.")
    is_case = np.arange(len(values)) < len(sides[0])

    sign, threshold = _best_cut(values, is_case)
    called = sign * values > sign * threshold
    held_out = np.empty(len(values), bool)
    for person, value in enumerate(values):
        their_sign, their_cut = _best_cut(np.delete(values, person), np.delete(is_case, person))
        held_out[person] = their_sign * value > their_sign * their_cut
    false, true, cuts = roc_curve(is_case, sign * values, drop_intermediate=False)
    auc = _auc(values, is_case)
    return Roc(
        auc=auc,
        auc_interval=_auc_interval(auc, *map(len, sides)),
        higher=sign > 0,
        threshold=threshold,
        sensitivity=float(called[is_case].mean()),
        specificity=float(1 - called[~is_case].mean()),
        held_out_sensitivity=float(held_out[is_case].mean()),
        held_out_specificity=float(1 - held_out[~is_case].mean()),
        curve=pd.DataFrame(
            {
                "threshold": np.where(np.isfinite(cuts), sign * cuts, np.nan),
                "sensitivity": true,
                "specificity": 1 - false,
            }
        ),
    )


def _auc(values: np.ndarray, is_case: np.ndarray) -> float:
    return float(0.5 + 0.5 * np.sign(values[is_case, None] - values[~is_case]).mean())


def _best_cut(values: np.ndarray, is_case: np.ndarray) -> tuple[int, float]:
    """The direction, and the midpoint between two values with the largest Youden index."""
    sign = 1 if _auc(values, is_case) >= 0.5 else -1
    levels = np.unique(sign * values)
    cuts = np.append((levels[1:] + levels[:-1]) / 2, levels[-1])
    called = sign * values > cuts[:, None]
    youden = called[:, is_case].mean(axis=1) - called[:, ~is_case].mean(axis=1)
    return sign, float(sign * cuts[youden.argmax()])


def _auc_interval(auc: float, n_cases: int, n_controls: int) -> tuple[float, float]:
    """Newcombe's score interval, which does not collapse when the groups do not overlap."""
    half = (n_cases + n_controls) / 2 - 1

    def excess(true: float) -> float:
        shape = 1 + half * ((1 - true) / (2 - true) + true / (1 + true))
        variance = true * (1 - true) * shape / (n_cases * n_controls)
        return abs(true - auc) - stats.norm.isf(0.025) * np.sqrt(variance)

    inside = float(np.clip(auc, 1e-9, 1 - 1e-9))
    low = optimize.brentq(excess, 0, inside) if auc > 0 else 0.0
    high = optimize.brentq(excess, inside, 1) if auc < 1 else 1.0
    return low, high
