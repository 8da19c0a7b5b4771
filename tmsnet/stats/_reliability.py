"""How well a measure repeats: between sessions, and between halves of one session's trials."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from tmsnet.errors import InputError, InsufficientDataError

MIN_PEOPLE = 3
TARGET_RELIABILITY = 0.8  # the usual mark of a measure that can rank people

_SDC_PER_SEM = 1.96 * np.sqrt(2)
_TAILS = np.array([0.975, 0.025])


def retest_reliability(values: ArrayLike) -> dict[str, float]:
    """The ICC, standard error of measurement and smallest detectable change between sessions.

    The ICC is that of absolute agreement for single measurements, ICC(A,1) or ICC(2,1), with the
    interval of McGraw and Wong (1996). So a shift between the sessions counts as error.

    Parameters
    ----------
    values
        (person, session), in any unit. People who lack a value (NaN) are left out.

    Returns
    -------
    dict
        `icc` with its 95% interval `ci_low` and `ci_high`. `sem`, the root of the sessions' and the
        error's variance, and `sdc`, which is 1.96·√2 times that, are in the values' unit; their
        intervals are `sem_low`, `sem_high`, `sdc_low` and `sdc_high`. `n` counts the people.

    Raises
    ------
    InputError
        If `values` is not a table with two sessions or more.
    InsufficientDataError
        If fewer than three people have every session, or nobody's value differs between them.
    """
    table = np.asarray(values, float)
    if table.ndim != 2 or table.shape[1] < 2:
        raise InputError("Reliability needs a row for each person, and two sessions or more.")
    table = table[np.isfinite(table).all(axis=1)]
    n, k = table.shape
    if n < MIN_PEOPLE:
        raise InsufficientDataError(
            f"Reliability needs {MIN_PEOPLE} people who have every session, and there are {n}."
        )
    people, sessions = k * table.mean(axis=1).var(ddof=1), n * table.mean(axis=0).var(ddof=1)
    left = table - table.mean(axis=1, keepdims=True) - table.mean(axis=0) + table.mean()
    error, df_error = np.sum(left**2) / ((n - 1) * (k - 1)), (n - 1) * (k - 1)
    if sessions + error <= 1e-20 * np.mean(table**2):
        raise InsufficientDataError("The sessions have the very same values. Are they one file?")
    icc = (people - error) / (people + (k - 1) * error + k * (sessions - error) / n)

    def satterthwaite(of_sessions: float, of_error: float) -> float:
        return (of_sessions + of_error) ** 2 / (of_sessions**2 / (k - 1) + of_error**2 / df_error)

    df = satterthwaite(k * icc * sessions, (n * (1 + (k - 1) * icc) - k * icc) * error)
    bounds = people * stats.f.ppf(_TAILS[::-1], max(df, 1), n - 1)
    low, high = n * (bounds - error) / (k * sessions + (k * n - k - n) * error + n * bounds)
    parts = sessions / n, (n - 1) * error / n
    df, sem = satterthwaite(*parts), np.sqrt(sum(parts))
    sem_low, sem_high = sem * np.sqrt(df / stats.chi2.ppf(_TAILS, df))
    found = {"icc": icc, "ci_low": low, "ci_high": high, "sem": sem, "sdc": _SDC_PER_SEM * sem}
    found |= {"sem_low": sem_low, "sem_high": sem_high}
    found |= {"sdc_low": _SDC_PER_SEM * sem_low, "sdc_high": _SDC_PER_SEM * sem_high}
    return {name: float(value) for name, value in found.items()} | {"n": n}


def split_half_reliability(halves: np.ndarray, n_trials: np.ndarray) -> dict[str, float]:
    """From (person, split, 2), and the trials in each person's two halves together.

    The halves' correlation across people is stepped up to all trials, and on to the number that
    gives `TARGET_RELIABILITY`, by Spearman and Brown's formula.
    """
    present = np.isfinite(halves).all(axis=(1, 2))
    halves, n = halves[present], int(present.sum())
    if n <= MIN_PEOPLE:
        raise InsufficientDataError(f"Split halves need {MIN_PEOPLE + 1} people with trials.")
    centred = halves - halves.mean(axis=0)
    if not centred.any():
        raise InsufficientDataError("Everybody has the same value.")
    # Random halves have one variance, so it is pooled over them and over the splits.
    r = np.clip(centred.prod(axis=2).mean() / np.mean(centred**2), -1 + 1e-12, 1 - 1e-12)
    r = np.tanh(np.arctanh(r) + np.array([0, -1.96, 1.96]) / np.sqrt(n - 3)).clip(min=0)
    count = stats.hmean(n_trials[present])  # noise variances add as 1 / N
    with np.errstate(divide="ignore"):
        needed = np.ceil(count / 2 * TARGET_RELIABILITY / (1 - TARGET_RELIABILITY) * (1 - r) / r)
    return {
        **dict(zip(("reliability", "ci_low", "ci_high"), 2 * r / (1 + r), strict=True)),
        "n": n,
        "n_trials": round(count),
        "trials_needed": needed[0],
        "trials_needed_low": needed[2],
        "trials_needed_high": needed[1],
    }


def concordance(teps: np.ndarray) -> dict[str, np.ndarray]:
    """From (person, session, channel, time): Lin's concordance of the sessions' scalp maps.

    It is the mean over people, with its 95% interval, at each time.
    """
    n, k = teps.shape[:2]
    means = teps.mean(axis=2)
    # Summed over all pairs of sessions: one less the mean squared difference, over that of
    # unrelated maps with the same means and variances.
    unrelated = teps.var(axis=2).mean(axis=1) + means.var(axis=1, ddof=1)
    own = 1 - teps.var(axis=1, ddof=1).mean(axis=1) / np.where(unrelated > 0, unrelated, np.nan)
    mean = own.mean(axis=0)
    margin = stats.t.isf(0.025, n - 1) * own.std(axis=0, ddof=1) / np.sqrt(n)
    low, high = np.clip([mean - margin, mean + margin], -1 / (k - 1), 1)
    return {"concordance": mean, "ci_low": low, "ci_high": high}
