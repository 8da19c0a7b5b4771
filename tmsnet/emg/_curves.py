"""The resting motor threshold, the recruitment curve and paired-pulse curves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from tmsnet._core.warning_kinds import warn
from tmsnet.emg._options import EmgOptions
from tmsnet.emg._trials import has_numbers, numbers, usable_trials
from tmsnet.errors import InsufficientDataError

_MIN_THRESHOLD_TRIALS = 4
_MIN_FIT_LEVELS = 5
_MIN_PAIRED_TRIALS = 2
_PLATEAU_REACHED = 0.8


@dataclass(frozen=True)
class RecruitmentFit:
    """A Boltzmann sigmoid. Intensities are in the unit of the table that it was fitted to.

    Attributes
    ----------
    floor_uv
        The amplitude that the curve starts from, in µV.
    plateau_uv
        The amplitude at which it levels off, in µV.
    midpoint
        The intensity at which the curve is half way up, often called S50.
    width
        The change of intensity that multiplies the odds of the way up by e.
    """

    floor_uv: float
    plateau_uv: float
    midpoint: float
    width: float

    @property
    def peak_slope_uv(self) -> float:
        """The slope at the midpoint, in microvolts per unit of intensity."""
        return (self.plateau_uv - self.floor_uv) / (4 * self.width)

    def predict(self, intensity: ArrayLike) -> np.ndarray:
        """The curve's amplitude at any intensity.

        Parameters
        ----------
        intensity
            Of any shape, in the unit of the fitted table.

        Returns
        -------
        numpy.ndarray
            In µV, with the shape of `intensity`.
        """
        share = special.expit((np.asarray(intensity, float) - self.midpoint) / self.width)
        return self.floor_uv + (self.plateau_uv - self.floor_uv) * share


def resting_threshold(trials: pd.DataFrame, options: EmgOptions | None = None) -> float:
    """The lowest `intensity` at which at least half the trials have an MEP.

    Paired pulses, pre-activated trials and intensities with fewer than four trials do not count.

    Parameters
    ----------
    trials
        A row for each trial, with `mep_uv` (µV), `intensity` (any unit) and, if known, `isi_ms` and
        `preactivated`.
    options
        The MEP's `threshold_uv`.

    Returns
    -------
    float
        One of the tested intensities, in their unit.

    Raises
    ------
    InsufficientDataError
        If fewer than two intensities count, or they do not cross the threshold.
    InputError
        If a needed column is missing or does not hold numbers, or `mep_uv` is negative or all
        missing.
    """
    options = options or EmgOptions()
    levels = _by_intensity(usable_trials(trials, options, at_rest=True))
    levels = levels[levels["n_trials"] >= _MIN_THRESHOLD_TRIALS]
    if len(levels) < 2:
        raise InsufficientDataError(
            f"The resting threshold needs at least two intensities with {_MIN_THRESHOLD_TRIALS} "
            f"trials at rest each, and there are {len(levels)}."
        )
    reached = (levels["response_rate"] >= 0.5).to_numpy()
    intensity = levels["intensity"].to_numpy()
    criterion = f"{options.threshold_uv:g} µV in half the trials"
    if not reached.any():
        raise InsufficientDataError(
            f"No intensity gave {criterion}, so the resting threshold is above {intensity[-1]:g}."
        )
    if reached[0]:
        raise InsufficientDataError(
            f"Even the lowest intensity gave {criterion}, so the resting threshold is "
            f"{intensity[0]:g} or less. Test lower intensities."
        )
    first = int(np.argmax(reached))
    if not reached[first:].all():
        warn(
            "threshold-or-map",
            f"The resting threshold of {intensity[first]:g} is uncertain: a higher intensity did "
            f"not give {criterion}.",
        )
    return float(intensity[first])


def recruitment_curve(trials: pd.DataFrame, options: EmgOptions | None = None) -> pd.DataFrame:
    """The mean MEP of single pulses at each intensity.

    Parameters
    ----------
    trials
        A row for each trial, with `mep_uv` (µV), `intensity` (any unit) and, if known, `isi_ms` and
        `preactivated`.
    options
        The MEP's `threshold_uv`, and `exclude_preactivated`.

    Returns
    -------
    pandas.DataFrame
        A row for each intensity, rising: `intensity, n_trials, mep_uv, sem_uv, response_rate`. The
        mean and its standard error (µV) include trials without an MEP. `response_rate` is the share
        that have one, from 0 to 1.

    Raises
    ------
    InsufficientDataError
        If there are single pulses at fewer than two intensities.
    InputError
        If a needed column is missing or does not hold numbers, or `mep_uv` is negative or all
        missing.
    """
    levels = _by_intensity(usable_trials(trials, options or EmgOptions()))
    if len(levels) < 2:
        raise InsufficientDataError(
            f"A recruitment curve needs single pulses at several intensities, not {len(levels)}."
        )
    return levels


def fit_recruitment(curve: pd.DataFrame) -> RecruitmentFit:
    """Fit a sigmoid to a `recruitment_curve`.

    Parameters
    ----------
    curve
        A row for each intensity, with `intensity`, `mep_uv` (µV) and `n_trials`.

    Returns
    -------
    RecruitmentFit
        The sigmoid's floor, plateau, midpoint and width.

    Raises
    ------
    InsufficientDataError
        Unless five or more intensities cover the rise and most of the way to the plateau, since the
        parameters would otherwise be guesses.
    InputError
        If a column is missing or does not hold numbers.
    """
    x, y, count = (numbers(curve, key) for key in ("intensity", "mep_uv", "n_trials"))
    if len(x) < _MIN_FIT_LEVELS:
        raise InsufficientDataError(
            f"Fitting a sigmoid needs at least {_MIN_FIT_LEVELS} intensities, not {len(x)}."
        )
    if not y.max() > 2 * y[np.argmin(x)]:
        raise InsufficientDataError("The MEPs do not even double with intensity: no sigmoid fits.")

    def misfit(parameters: np.ndarray) -> np.ndarray:
        # An MEP's scatter grows with its size; square roots even that out.
        return np.sqrt(count) * (np.sqrt(RecruitmentFit(*parameters).predict(x)) - np.sqrt(y))

    span = np.ptp(x)
    start = [max(y.min(), 1e-3 * y.max()), y.max(), x[y >= y.max() / 2].min(), span / 10]
    lower, upper = [0, 0, x.min() - span, span / 1e3], [np.inf, np.inf, x.max() + span, span]
    solution = optimize.least_squares(misfit, start, bounds=(lower, upper), x_scale="jac")
    fit = RecruitmentFit(*map(float, solution.x))
    share = special.expit((x - fit.midpoint) / fit.width)
    if share.max() < _PLATEAU_REACHED or fit.plateau_uv <= fit.floor_uv or not solution.success:
        raise InsufficientDataError(
            f"The MEPs have not levelled off by intensity {x.max():g}, so the sigmoid's plateau, "
            "midpoint and slope cannot be told. Test higher intensities."
        )
    if share.min() > 0.5 or not ((share > 0.1) & (share < 0.9)).any():
        raise InsufficientDataError(
            "The intensities miss the rise of the curve, so its midpoint and slope cannot be told. "
            f"Test more intensities near {fit.midpoint:.0f}."
        )
    return fit


def paired_pulse_curve(trials: pd.DataFrame, options: EmgOptions | None = None) -> pd.DataFrame:
    """The mean conditioned MEP over the mean test MEP, for each interval in `isi_ms`.

    Parameters
    ----------
    trials
        A row for each trial, with `mep_uv` (µV), `isi_ms` (ms) and, if known, `intensity` and
        `preactivated`. Test pulses have an interval of 0 or, if no row has 0, a missing one.
    options
        The MEP's `threshold_uv`, and `exclude_preactivated`.

    Returns
    -------
    pandas.DataFrame
        `isi_ms, n_trials, mep_uv, test_uv, ratio`, and its 95% interval `ratio_low, ratio_high`. A
        ratio below 1 is inhibition. With several values of `intensity`, each is compared with its
        own test pulses, and the table has that column too.

    Raises
    ------
    InsufficientDataError
        If no trial is a paired pulse, or the test pulses are fewer than two or have no MEP.
    InputError
        If a needed column is missing or does not hold numbers, or `mep_uv` is negative or all
        missing.
    """
    trials = usable_trials(trials, options or EmgOptions())
    trials = trials.assign(isi_ms=numbers(trials, "isi_ms"), test=_single_pulses(trials))
    keys = ["isi_ms"]
    if has_numbers(trials, "intensity") and trials["intensity"].nunique() > 1:
        keys.insert(0, "intensity")
    rows = []
    for key, paired in trials[~trials["test"]].groupby(keys):
        row = dict(zip(keys, key, strict=True))
        test = trials[trials["test"]]
        if "intensity" in row:
            test = test[test["intensity"] == row["intensity"]]
        if len(test) < _MIN_PAIRED_TRIALS or not test["responds"].any():
            where = f" at intensity {row['intensity']:g}" if "intensity" in row else ""
            raise InsufficientDataError(
                f"Paired pulses{where} need at least {_MIN_PAIRED_TRIALS} test pulses, with MEPs, "
                "to compare with. Mark those with an isi_ms of 0."
            )
        rows.append(row | _ratio(paired["mep_uv"], test["mep_uv"]))
    if not rows:
        raise InsufficientDataError("No trial is a paired pulse: isi_ms is 0 or missing in all.")
    return pd.DataFrame(rows)


def _ratio(paired: pd.Series, test: pd.Series) -> dict[str, float]:
    """The ratio of means, with Welch's interval on its logarithm."""
    ratio, factor = paired.mean() / test.mean(), np.nan
    if len(paired) >= _MIN_PAIRED_TRIALS and ratio > 0:
        variances = (
            np.array([(group.sem() / group.mean()) ** 2 for group in (paired, test)]) + 1e-30
        )
        dof = variances.sum() ** 2 / np.sum(variances**2 / [len(paired) - 1, len(test) - 1])
        factor = np.exp(stats.t.ppf(0.975, dof) * np.sqrt(variances.sum()))
    return {
        "n_trials": len(paired),
        "mep_uv": paired.mean(),
        "test_uv": test.mean(),
        "ratio": ratio,
        "ratio_low": ratio / factor,
        "ratio_high": ratio * factor,
    }


def _single_pulses(trials: pd.DataFrame) -> np.ndarray:
    if "isi_ms" not in trials:
        return np.ones(len(trials), bool)
    interval = numbers(trials, "isi_ms")
    return interval == 0 if (interval == 0).any() else np.isnan(interval)


def _by_intensity(trials: pd.DataFrame) -> pd.DataFrame:
    single = trials.assign(intensity=numbers(trials, "intensity"))[_single_pulses(trials)]
    return single.groupby("intensity", as_index=False).agg(
        n_trials=("mep_uv", "size"),
        mep_uv=("mep_uv", "mean"),
        sem_uv=("mep_uv", "sem"),
        response_rate=("responds", "mean"),
    )
