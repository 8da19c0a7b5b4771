"""The plain average, the average of unflagged trials, and the optimal two-weight average.

A trial is s + D·a + noise, where D is 1 in the trials that carry the artifact a
(Petrichella 2016).
"""

from dataclasses import dataclass

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.tep._options import AveragingOptions, TepOptions
from tmsnet.tep._signals import trial_eeg

_MIN_TRIALS = 10
_MIN_MODE_SEPARATION_SD = 2.5
_MIN_ARTIFACT_SE = 2.0
_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class WeightedAverage:
    """An optimal two-weight average, and the estimates behind it. Powers are in V².

    Attributes
    ----------
    evoked
        Its `nave` is the effective number of trials, 1 / Σw².
    weights
        A weight for each trial. They sum to 1, and those of flagged trials may be negative.
    flagged
        Whether each trial was flagged, (trial,).
    artifact_rate
        The share of trials with the artifact.
    noise_power
        The variance over trials in the baseline, as a mean over channels and samples.
    artifact_power
        The artifact's mean square in the window. Zero if no artifact stands out, as when it is in
        every trial and so looks like response.
    predicted_error
        The expected mean squared error in the window of the `plain`, `drop` and `weighted`
        averages.
    """

    evoked: mne.Evoked
    weights: np.ndarray
    flagged: np.ndarray
    artifact_rate: float
    noise_power: float
    artifact_power: float
    predicted_error: dict[str, float]

    def __repr__(self) -> str:
        flagged = f"{self.flagged.sum()} of {len(self.flagged)} trials flagged"
        return f"<WeightedAverage | {flagged}, artifact in {self.artifact_rate:.0%}>"


@dataclass(frozen=True)
class _ErrorModel:
    """The expected error, given the total weight of the flagged trials.

    Each array holds the value for unflagged trials, then for flagged ones.
    """

    count: np.ndarray
    rate: np.ndarray
    variance: np.ndarray
    artifact_power: float
    is_clear: bool
    """Whether the artifact stands out from chance. Only then may a weight be negative."""

    @property
    def plain_share(self) -> float:
        return self.count[1] / self.count.sum()

    def error(self, share: float) -> float:
        shares = np.array([1 - share, share])
        scatter = np.sum(shares**2 * self.variance / self.count)
        return float(scatter + self.artifact_power * (shares @ self.rate) ** 2)

    def best_share(self) -> float:
        scatter, gap = self.variance / self.count, self.rate[1] - self.rate[0]
        curvature = scatter.sum() + self.artifact_power * gap**2
        if curvature == 0:
            return self.plain_share
        best = (scatter[0] - self.artifact_power * self.rate[0] * gap) / curvature
        return min(best if self.is_clear else max(best, 0), self.plain_share)


def average(
    epochs: mne.BaseEpochs, options: TepOptions | None = None, *, flagged: ArrayLike | None = None
) -> mne.Evoked:
    """Average trials by `options.averaging.method`: `plain`, `drop` or `weighted`.

    Parameters
    ----------
    epochs
        The trials, in volts.
    options
        `averaging`, and `baseline_ms` for the weighted average.
    flagged
        (trial,) booleans, true where a trial has the artifact. Without them, the trials in the
        upper mode of trial power are flagged, if there are two modes. `plain` uses no flags.

    Returns
    -------
    mne.Evoked
        In volts. Its `nave` is the effective number of trials.

    Raises
    ------
    InsufficientDataError
        If there is no trial, or all are flagged. Weighting, and flagging by power, need 10 trials.
    WindowError
        If the method needs a window that reaches outside the epoch.
    InputError
        If `flagged` is not one boolean for each trial.
    """
    options = options or TepOptions()
    if options.averaging.method == "weighted":
        return weighted_average(epochs, options, flagged=flagged).evoked
    eeg = trial_eeg(epochs, at_least=1, purpose="An average")
    kept = np.ones(len(eeg.data), bool)
    if options.averaging.method == "drop":
        if flagged is None:
            window = eeg.window(options.averaging.window_ms, "tep.averaging.window_ms")
            flagged = _upper_mode_probability(eeg.data[..., window]) > 0.5
        kept = ~_checked_flags(flagged, len(kept))
    return _combine(epochs, kept / kept.sum())


def weighted_average(
    epochs: mne.BaseEpochs, options: TepOptions | None = None, *, flagged: ArrayLike | None = None
) -> WeightedAverage:
    """The average with one weight for flagged trials and one for the rest, chosen for least error.

    The noise, the artifact and its rate are estimated from the trials.

    Parameters
    ----------
    epochs
        The trials, in volts.
    options
        The artifact's window and the classifier's rates in `averaging`, and `baseline_ms`.
    flagged
        (trial,) booleans from a classifier with those rates; see `average` for the default.

    Returns
    -------
    WeightedAverage
        The average in volts, the weights, and the estimates behind them.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 10 trials, or all are flagged.
    WindowError
        If a window reaches outside the epoch, or there is under 20 ms of baseline.
    InputError
        If `flagged` is not one boolean for each trial.
    """
    options = options or TepOptions()
    settings = options.averaging
    eeg = trial_eeg(epochs, at_least=_MIN_TRIALS, purpose="The weighted average")
    trials = eeg.data[..., eeg.window(settings.window_ms, "tep.averaging.window_ms")]
    noise = float(eeg.data[..., eeg.baseline(options)].var(axis=0, ddof=1).mean())
    if flagged is None:
        probability = _upper_mode_probability(trials)
        flags, rate = probability > 0.5, float(probability.mean())
    else:
        flags = _checked_flags(flagged, len(trials))
        probability, rate = _artifact_probability(trials, flags, settings)

    if flags.any():
        model = _estimate_errors(trials, flags, probability, noise)
        share, artifact = model.best_share(), model.artifact_power if model.is_clear else 0.0
        weights = np.where(flags, share / model.count[1], (1 - share) / model.count[0])
        shares = {"plain": model.plain_share, "drop": 0.0, "weighted": share}
        errors = {method: model.error(value) for method, value in shares.items()}
    else:
        weights, artifact = np.full(len(flags), 1 / len(flags)), 0.0
        errors = dict.fromkeys(("plain", "drop", "weighted"), noise / len(flags))
    return WeightedAverage(_combine(epochs, weights), weights, flags, rate, noise, artifact, errors)


def _combine(epochs: mne.BaseEpochs, weights: np.ndarray) -> mne.Evoked:
    with mne.use_log_level("warning"):
        loaded = epochs if epochs.preload else epochs.copy().load_data()
        evoked = loaded.average(method=lambda trials: np.tensordot(weights, trials, axes=1))
    evoked.nave = max(1, round(1 / np.sum(weights**2)))
    return evoked


def _checked_flags(flagged: ArrayLike, n_trials: int) -> np.ndarray:
    flags = np.asarray(flagged)
    if flags.shape != (n_trials,) or not np.isin(flags, (0, 1)).all():
        raise InputError(f"flagged must hold True or False for each of the {n_trials} trials.")
    if flags.all():
        raise InsufficientDataError("Every trial is flagged. Use the plain average.")
    return flags.astype(bool)


def _estimate_errors(
    trials: np.ndarray, flags: np.ndarray, probability: np.ndarray, noise: float
) -> _ErrorModel:
    """Fit the error model.

    The distance between the two modes of power would also hold twice the product of response and
    artifact. The difference between the two groups' averages holds the artifact alone.
    """
    groups = (~flags, flags)
    count = np.array([group.sum() for group in groups])
    rate = np.array([probability[group].mean() for group in groups])
    means = np.array([trials[group].mean(axis=0) for group in groups])
    spread = np.array(
        [trials[group].var(axis=0, ddof=1).mean() if group.sum() > 1 else noise for group in groups]
    )
    excess = np.mean((means[1] - means[0]) ** 2) - np.sum(spread / count)
    by_chance = _typical_product(trials - means[flags.astype(int)]) * np.sqrt(2) * np.sum(1 / count)
    gap = rate[1] - rate[0]
    # The rates must differ by at least one trial's worth for the difference to say anything.
    artifact = excess / gap**2 if excess > 0 and gap * count.max() >= 1 else 0.0
    # An artifact that changes from trial to trial adds to the noise.
    scatter = np.maximum(noise, spread - artifact * rate * (1 - rate))
    doubt = np.array([np.mean((probability * (1 - probability))[group]) for group in groups])
    is_clear = bool(excess > _MIN_ARTIFACT_SE * by_chance)
    return _ErrorModel(count, rate, scatter + artifact * doubt, float(artifact), is_clear)


def _typical_product(residuals: np.ndarray) -> float:
    """The RMS of the mean product of two trials, which grows as their samples are correlated."""
    return float(np.sqrt(np.mean(np.mean(residuals[1:] * residuals[:-1], axis=(1, 2)) ** 2)))


def _artifact_probability(
    trials: np.ndarray, flags: np.ndarray, settings: AveragingOptions
) -> tuple[np.ndarray, float]:
    """Each trial's probability of the artifact, given its flag and its power; and their rate."""
    hit, rejection = settings.true_positive_rate, settings.true_negative_rate
    # How likely each trial's flag is without the artifact, and with it.
    likelihood = np.where(flags, [[1 - rejection], [hit]], [[rejection], [1 - hit]])
    share = flags.mean()
    probability = _two_modes(trials, likelihood / np.where(flags, share, 1 - share), flags)
    if probability is not None:
        return probability, float(probability.mean())
    # With one mode, only the share of flags tells the rate. Near 0 and 1 the weights are very
    # sensitive to it, so they use a rate that is one standard error closer to a half.
    skill = hit + rejection - 1
    rate = float(np.clip((share - 1 + rejection) / skill, 0, 1))
    error = np.sqrt(share * (1 - share) / len(flags)) / skill
    cautious = rate + np.clip(0.5 - rate, -error, error)
    joint = likelihood * [[1 - cautious], [cautious]]
    return joint[1] / joint.sum(axis=0), rate


def _log_power(trials: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(np.square(trials).mean(axis=(1, 2)), np.finfo(float).tiny))


def _upper_mode_probability(trials: np.ndarray) -> np.ndarray:
    """Each trial's probability of lying in an upper mode of power; zero if there is one mode."""
    if len(trials) < _MIN_TRIALS:
        raise InsufficientDataError(
            f"Flagging trials by their power needs at least {_MIN_TRIALS} of them, and there are "
            f'{len(trials)}. Set tep.averaging.method to "plain".'
        )
    power = _log_power(trials)
    start = power > (power.min() + power.max()) / 2
    probability = _two_modes(trials, np.ones((2, len(trials))), start)
    if probability is None:
        warn("not-used", "No trials stand out by their power, so all have the same weight.")
        return np.zeros(len(trials))
    return probability


def _two_modes(trials: np.ndarray, evidence: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """Each trial's probability of the second of two modes of power, or None if there is one mode.

    Two normal modes of equal width are fitted to log power by expectation maximisation.
    `evidence` holds, for each mode, how much more likely it makes what else is known of a trial.
    """
    values, tiny = _log_power(trials), 1e-12
    member = np.stack([~start, start]).astype(float)
    for _ in range(_MAX_ITERATIONS):
        size = member.sum(axis=1, keepdims=True) + tiny
        means = (member * values).sum(axis=1, keepdims=True) / size
        variance = np.sum(member * (values - means) ** 2) / len(values) + tiny
        joint = np.log(size / len(values) * (evidence + tiny))
        joint -= ((values - means) ** 2 / variance + np.log(variance)) / 2
        previous, member = member, special.softmax(joint, axis=0)
        if np.abs(member - previous).max() < 1e-5:
            break
    one_mode = -len(values) * (1 + np.log(values.var() + tiny)) / 2
    gain = special.logsumexp(joint, axis=0).sum() - one_mode
    # Schwarz's criterion, with two more parameters than one mode has.
    distinct = (
        gain > np.log(len(values)) and np.ptp(means) > _MIN_MODE_SEPARATION_SD * variance**0.5
    )
    return member[1] if distinct else None
