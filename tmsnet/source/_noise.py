"""The noise covariance of an average."""

from dataclasses import dataclass

import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError
from tmsnet.source._options import SourceOptions
from tmsnet.source._sensors import cropped, in_window, induced_covariance, second_moment

_MIN_BASELINE_SAMPLES = 5
_MIN_SAMPLES_PER_DIMENSION = 5
_SHORT_BASELINE_S = 0.1  # one cycle of the alpha rhythm


@dataclass(frozen=True)
class Noise:
    covariance: np.ndarray
    """(channel, channel) in V², of the average over all trials, at the data's rank."""
    form: str
    measured: bool
    """False if the baseline gave no noise level and one was assumed."""


def estimate_noise(
    samples: np.ndarray, times: np.ndarray, basis: np.ndarray, options: SourceOptions
) -> Noise:
    """Measure the baseline of ([trial,] channel, time). An average's `nave` plays no part."""
    rank = basis.shape[1]
    trials = samples.reshape(-1, *samples.shape[-2:])
    average = trials.mean(axis=0)
    baseline = cropped(trials, in_window(times, options.baseline_ms))
    n_trials, _, n_times = baseline.shape

    covariance = np.zeros((len(basis), len(basis)))
    if n_times >= _MIN_BASELINE_SAMPLES:
        baseline = baseline - baseline.mean(axis=2, keepdims=True)
        covariance = (
            induced_covariance(baseline) / n_trials if n_trials > 1 else second_moment(baseline)
        )
    if np.trace(covariance) <= 1e-12 * np.trace(second_moment(average)):
        return _assume_noise(average, basis, options)

    form = _choose_form(options.noise, n_trials, n_times, rank)
    if form == "diagonal":
        covariance = np.diag(np.diag(covariance))
    share = 1.0 if form == "white" else options.shrinkage
    return Noise(_shrunk(covariance, basis, share), form, measured=True)


def beyond_short_baseline(
    trials: np.ndarray, times: np.ndarray, basis: np.ndarray, options: SourceOptions
) -> Noise | None:
    """The trials' spread in the response too, if the baseline misses the EEG's slow waves."""
    if np.ptp(times[in_window(times, options.baseline_ms)]) >= _SHORT_BASELINE_S:
        return None
    inside = in_window(times, options.baseline_ms) | in_window(times, options.response_ms)
    covariance = induced_covariance(trials[..., inside]) / len(trials)
    return Noise(_shrunk(covariance, basis, options.shrinkage), "trials", measured=True)


def _shrunk(covariance: np.ndarray, basis: np.ndarray, share: float) -> np.ndarray:
    inside, rank = basis.T @ covariance @ basis, basis.shape[1]
    return basis @ ((1 - share) * inside + share * np.trace(inside) / rank * np.eye(rank)) @ basis.T


def _choose_form(asked: str, n_trials: int, n_times: int, rank: int) -> str:
    if asked != "auto":
        return asked
    if n_trials * n_times >= _MIN_SAMPLES_PER_DIMENSION * rank and n_trials > 1:
        return "full"
    cause = "A lone average has" if n_trials == 1 else "These trials have"
    warn(
        "inverse-fallback",
        f"{cause} too little baseline for a noise covariance, so source imaging takes the noise "
        "to be equal and independent across channels.",
    )
    return "white"


def _assume_noise(average: np.ndarray, basis: np.ndarray, options: SourceOptions) -> Noise:
    start, stop = options.baseline_ms
    cause = f"The baseline from {start:g} to {stop:g} ms is missing or flat"
    if options.method == "dSPM" or options.regularisation == "chi-square":
        raise InsufficientDataError(
            f"{cause}, and dSPM and the chi-square rule need its noise level. Change "
            "`sources.baseline_ms`, `sources.method` or `sources.regularisation`."
        )
    warn(
        "inverse-fallback",
        f"{cause}, so source imaging takes the noise to be equal and independent across channels.",
    )
    # The level cancels from every method that is left.
    return Noise(np.mean(average**2) * basis @ basis.T, "white", measured=False)
