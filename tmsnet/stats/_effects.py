"""Effect sizes, from one value a person. NaN marks a missing value."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

_UNKNOWN = dict.fromkeys(("difference", "ci_low", "ci_high", "effect_size"), np.nan)


def paired_effect(differences: np.ndarray) -> dict[str, float]:
    """The mean difference, its 95% interval, and Hedges' g of the differences."""
    values = differences[np.isfinite(differences)]
    n = len(values)
    if n < 3:
        return {"n_first": n, "n_second": n} | _UNKNOWN
    mean, deviation = values.mean(), values.std(ddof=1)
    bounds = interval(mean, deviation / np.sqrt(n), n - 1)
    return {"n_first": n, "n_second": n} | bounds | hedges(mean, deviation, n - 1)


def independent_effect(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """The difference of the means, Welch's 95% interval, and Hedges' g."""
    sides = [side[np.isfinite(side)] for side in (first, second)]
    n = np.array([len(side) for side in sides])
    counts = {"n_first": int(n[0]), "n_second": int(n[1])}
    if n.min() < 2:
        return counts | _UNKNOWN
    difference = sides[0].mean() - sides[1].mean()
    variances = np.array([side.var(ddof=1) for side in sides])
    errors = variances / n
    df = errors.sum() ** 2 / (errors**2 / (n - 1)).sum() if errors.any() else n.sum() - 2
    pooled = np.sqrt(np.average(variances, weights=n - 1))
    bounds = interval(difference, np.sqrt(errors.sum()), df)
    return counts | bounds | hedges(difference, pooled, n.sum() - 2)


def repeated_effect(levels: np.ndarray) -> dict[str, float]:
    """Partial eta squared, from (level, person)."""
    values = levels[:, np.isfinite(levels).all(axis=0)]
    n = values.shape[1]
    if n < 3:
        return {"n": n, "effect_size": np.nan}
    within = values - values.mean(axis=0)
    total = np.sum(within**2)
    return {"n": n, "effect_size": n * np.sum(within.mean(axis=1) ** 2) / total if total else 0.0}


def groups_effect(groups: Sequence[np.ndarray]) -> dict[str, float]:
    """Eta squared."""
    groups = [group[np.isfinite(group)] for group in groups]
    everyone = np.concatenate(groups)
    if min(map(len, groups)) < 3:
        return {"n": len(everyone), "effect_size": np.nan}
    within, total = sum(len(g) * g.var() for g in groups), len(everyone) * everyone.var()
    return {"n": len(everyone), "effect_size": 1 - within / total if total else 0.0}


def trend_effect(groups: Sequence[np.ndarray], weights: np.ndarray) -> dict[str, float]:
    """A weighted sum of the groups' means, Welch's 95% interval, and Hedges' g of it."""
    groups = [group[np.isfinite(group)] for group in groups]
    n = np.array([len(group) for group in groups])
    if n.min() < 3:
        return {"n": int(n.sum())} | _UNKNOWN
    slope = weights @ [group.mean() for group in groups]
    variances = np.array([group.var(ddof=1) for group in groups])
    errors, pooled_df = weights**2 * variances / n, n.sum() - len(n)
    df = errors.sum() ** 2 / (errors**2 / (n - 1)).sum() if errors.any() else pooled_df
    pooled = np.sqrt(np.average(variances, weights=n - 1))
    bounds = interval(slope, np.sqrt(errors.sum()), df)
    return {"n": int(n.sum())} | bounds | hedges(slope, pooled, pooled_df)


def rank_correlation(
    values: np.ndarray, covariate: np.ndarray, strata: np.ndarray
) -> dict[str, float]:
    """Spearman's rho within strata."""
    present = np.isfinite(values)
    x, y = (ranks(item[present], strata[present]) for item in (values, covariate))
    scale = np.linalg.norm(x) * np.linalg.norm(y)
    return {"n": int(present.sum()), "effect_size": x @ y / scale if scale else np.nan}


def ranks(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Ranks along the first axis within each stratum, centred and scaled to within ±0.5."""
    centred = np.empty(values.shape)
    for stratum in np.unique(strata):
        chosen = values[strata == stratum]
        n = np.isfinite(chosen).sum(axis=0)
        policy = "propagate" if np.all(n == len(chosen)) else "omit"
        centred[strata == stratum] = stats.rankdata(chosen, axis=0, nan_policy=policy) / (n + 1)
    return centred - 0.5


def interval(difference: float, error: float, df: float) -> dict[str, float]:
    margin = stats.t.isf(0.025, df) * error
    return {"difference": difference, "ci_low": difference - margin, "ci_high": difference + margin}


def hedges(difference: float, deviation: float, df: float) -> dict[str, float]:
    unbiased = np.exp(special.gammaln(df / 2) - special.gammaln((df - 1) / 2)) / np.sqrt(df / 2)
    return {"effect_size": unbiased * difference / deviation if deviation else np.nan}
