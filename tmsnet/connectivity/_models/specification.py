"""The settings resolved against the data: estimator, order, frequencies and bands."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmsnet.connectivity._models.diagnostics import best_order
from tmsnet.connectivity._models.estimators import NEED_TRIALS, Estimator, odd_width, standardised
from tmsnet.connectivity._models.evoked import remove_variations, residuals, zero_lag_covariance
from tmsnet.connectivity._models.least_squares import lagged, moments, solve_moments
from tmsnet.connectivity._models.series import Series
from tmsnet.connectivity._models.spectra import MEASURES
from tmsnet.connectivity._options import BROADBAND, ConnectivityOptions
from tmsnet.errors import SettingsError

_SAMPLES_A_COEFFICIENT = 5  # what a chosen order leaves, with trials
MIN_SAMPLES_A_COEFFICIENT = 3  # the same for an average, and the least that is trusted
_QUICK_KALMAN_STATES = 1000
_TEST_FREQUENCIES = 16
_MANY_ROIS = 20
_DEPENDENT = 0.01  # weaker combinations of ROIs are dropped: their coefficients would be huge noise
_LOADING = 0.05  # limits how far the decorrelation amplifies weak combinations


@dataclass(frozen=True)
class Model:
    """How connectivity is computed from any set of the series' trials."""

    series: Series
    estimator: Estimator
    on_average: bool
    measure: str
    freqs: np.ndarray
    bands: dict[str, tuple[int, int]]
    """Ranges of indices into `freqs`, broadband first."""
    scales: np.ndarray
    """Each series is divided by this before the measure is taken. The fit does not see it."""

    def inputs(self, trials: np.ndarray) -> np.ndarray:
        """What the estimator is given: the trials, or their standardised average as one trial."""
        if not self.on_average:
            return trials
        return standardised(trials.mean(axis=0, keepdims=True), self.series.names)

    def values(self, coefficients: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """The measure, (model, band, source, target), for ranges of indices into `freqs`."""
        cycles = self.freqs / self.series.sfreq
        return MEASURES[self.measure].compute(self._rescaled(coefficients), cycles, bands)

    def broadband(self, coefficients: np.ndarray) -> np.ndarray:
        """The broadband measure for tests. Models of trials are smooth enough for a coarse grid."""
        freqs = self.freqs[slice(*self.bands[BROADBAND])]
        if not self.on_average and len(freqs) > _TEST_FREQUENCIES:
            limits = np.linspace(freqs[0] - 0.5, freqs[-1] + 0.5, _TEST_FREQUENCIES + 1)
            freqs = (limits[1:] + limits[:-1]) / 2
        measure, many = MEASURES[self.measure], len(self.series.names) > _MANY_ROIS
        compute = measure.rough if many and measure.rough else measure.compute
        cycles, whole = freqs / self.series.sfreq, np.array([[0, len(freqs)]])
        return compute(self._rescaled(coefficients), cycles, whole)[:, 0]

    def _rescaled(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients * (self.scales / self.scales[:, None, None]).astype(coefficients.dtype)

    def before_pulse(self) -> "Model":
        """The same model of the baseline. It reports in windows that overlap by half."""
        baseline, estimator = self.series.baseline, self.estimator
        assert baseline is not None
        rows, half = _rows(baseline, estimator.order), max(1, estimator.width // 2)
        # A window is centred. A filter looks back, and needs time to settle.
        centres = rows[half:-half] if estimator.name == "window" else rows[len(rows) // 2 :]
        reported = centres[::-half][::-1] if len(centres) else rows[[len(rows) // 2]]
        estimator = replace(estimator, rows=rows, width=min(estimator.width, len(rows)))
        return replace(self, series=replace(baseline, reported=reported), estimator=estimator)

    def tested_samples(self, per_window: int) -> np.ndarray:
        """The reported samples, thinned to about `per_window` a window (half for many ROIs)."""
        if len(self.series.names) > _MANY_ROIS:
            per_window //= 2
        reported = self.series.reported
        step = max(1, self.estimator.width // per_window)
        return reported[((len(reported) - 1) % step) // 2 :: step]


def fits_average(options: ConnectivityOptions, n_trials: int) -> bool:
    """Whether models are fitted to averages instead of trials."""
    if options.use_average or options.estimator == "kalman" or n_trials == 1:
        return True
    return n_trials < options.min_trials and options.estimator in ("auto", "rls")


def delay_lags(options: ConnectivityOptions, sfreq: float) -> int:
    """The number of lags that spans the longest delay."""
    return math.ceil(options.model.max_delay_ms * sfreq / 1000 - 1e-6)


@dataclass(frozen=True)
class ModelledTrials:
    parts: list[np.ndarray]
    """Each group's (trial, roi, time)."""
    baselines: list[np.ndarray]
    """The same trials before the pulse. Empty if there is no baseline."""
    evoked: np.ndarray | None
    """The response whose variation was removed."""


def model_trials(
    series: Series, groups: list[np.ndarray], options: ConnectivityOptions, *, on_average: bool
) -> ModelledTrials:
    """Each group's trials as they are modelled.

    Every operation but the removal of a group's average is fitted to all trials together.
    """
    trials, evoked = series.trials, options.model.evoked
    if on_average:
        return ModelledTrials([trials[group] for group in groups], [], None)
    spread = _ongoing_spread(trials, series.names)
    trials, mixing = trials / spread, np.eye(len(spread))
    if evoked == "project":
        trials = remove_variations(trials)
    if options.model.decorrelate:
        mixing = _decorrelator(trials - trials.mean(axis=0), series.measured)
        trials = mixing @ trials
    last_spread = _ongoing_spread(trials, series.names)
    trials /= last_spread

    def split(data: np.ndarray) -> list[np.ndarray]:
        return [data[group] if evoked == "keep" else residuals(data[group]) for group in groups]

    before = series.baseline
    baselines = split(mixing @ (before.trials / spread) / last_spread) if before else []
    return ModelledTrials(
        split(trials), baselines, trials.mean(axis=0) if evoked == "project" else None
    )


def _decorrelator(ongoing: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The matrix that removes zero-lag correlation and changes each series least (Löwdin's).

    Any fixed matrix leaves a mixture of independent sources a mixture of them.
    """
    covariance = zero_lag_covariance(ongoing, measured)
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    gains = (values > _DEPENDENT) / np.sqrt(values + _LOADING)
    return (vectors * gains) @ vectors.T * (spread.mean() / spread)


def _ongoing_spread(trials: np.ndarray, names: list[str]) -> np.ndarray:
    """Each ROI's standard deviation around the average, as a column."""
    spread = np.sqrt(trials.var(axis=0).mean(axis=1))
    if spread.min() < 1e-9:
        raise SettingsError(
            f"All trials of ROI {names[int(spread.argmin())]} are the same, so nothing is left "
            "without the evoked response. Set connectivity.use_average = true."
        )
    return spread[:, None]


def make_model(
    series: Series,
    trials: np.ndarray,
    options: ConnectivityOptions,
    *,
    on_average: bool,
    n_fitted: int,
) -> Model:
    """Resolve the settings. `trials` are all modelled trials, and a fit will get `n_fitted`."""
    if on_average:
        trials, n_fitted = standardised(trials.mean(axis=0, keepdims=True), series.names), 1
    n = len(series.names)
    width = odd_width(options.model.width_ms / 1000, series.sfreq)
    order = _order(series, trials, options, on_average, n_fitted * width)
    rows = _rows(series, order)
    estimator = Estimator(
        name=_estimator_name(options, on_average, n * n * order),
        order=order,
        rows=rows,
        width=min(width, len(rows)),
        memory=options.model.memory_ms / 1000 * series.sfreq,
    )
    estimator.check(n_fitted, n)
    freqs, bands = _frequencies(series, options)
    scales = np.ones(n) if on_average else _innovations(trials, order, rows)
    return Model(series, estimator, on_average, options.measure, freqs, bands, scales)


def _innovations(trials: np.ndarray, order: int, rows: np.ndarray) -> np.ndarray:
    """The size of what each series' own past does not predict, over all trials and times.

    Chance alone gives a link a strength in proportion to its target's innovation variance over its
    source's. At equal total variance, the smoothest series would therefore lead the outflow.
    """
    sizes = []
    for series in trials.swapaxes(0, 1):
        design = lagged(series[:, None], order, rows)
        weights = solve_moments(moments(design), 1).ravel()
        sizes.append(np.linalg.norm(design[..., 0] - design[..., 1:] @ weights))
    return np.array(sizes)


def _rows(series: Series, order: int) -> np.ndarray:
    """Interpolated samples may serve as the past of measured ones, but are never predicted."""
    return np.flatnonzero(series.measured[order:]) + order


def _estimator_name(options: ConnectivityOptions, on_average: bool, n_states: int) -> str:
    if on_average and options.estimator in NEED_TRIALS:
        raise SettingsError(
            f"connectivity.estimator = '{options.estimator}' needs trials, and this fit is to an "
            "average. Choose 'auto', 'kalman' or 'rls'."
        )
    if options.estimator != "auto":
        return options.estimator
    if not on_average:
        return "window"
    return "kalman" if n_states <= _QUICK_KALMAN_STATES else "rls"


def _order(
    series: Series,
    trials: np.ndarray,
    options: ConnectivityOptions,
    on_average: bool,
    window_samples: int,
) -> int:
    if isinstance(options.order, int):
        return options.order
    n, n_times = len(series.names), len(series.reported)
    if on_average:
        affordable = n_times // (MIN_SAMPLES_A_COEFFICIENT * n)
    else:
        affordable = min(window_samples // (_SAMPLES_A_COEFFICIENT * n), len(series.times) // 3)
    longest = max(1, min(delay_lags(options, series.sfreq), affordable))
    if options.order == "auto" and not on_average:
        # A brief link with a long delay barely moves a criterion that is pooled over time.
        return longest
    criterion = "akaike" if options.order == "akaike" else "schwarz"
    rows = np.intersect1d(_rows(series, longest), series.reported)
    return best_order(trials, rows, longest, criterion)


def _frequencies(
    series: Series, options: ConnectivityOptions
) -> tuple[np.ndarray, dict[str, tuple[int, int]]]:
    limits = {BROADBAND: options.broadband_hz, **options.bands_hz}
    freqs, bands = band_frequencies(limits, series.highest)
    if BROADBAND not in bands:
        raise SettingsError(
            "connectivity.broadband_hz holds no whole frequency that the data carry: they end at "
            f"{series.highest:g} Hz. Widen or lower it."
        )
    return freqs, bands


def band_frequencies(
    limits: dict[str, tuple[float, float]], highest: float
) -> tuple[np.ndarray, dict[str, tuple[int, int]]]:
    """Whole frequencies in Hz up to `highest`, and the range of each band that holds any."""
    within = {
        name: np.arange(math.ceil(low), math.floor(min(high, highest)) + 1.0)
        for name, (low, high) in limits.items()
    }
    freqs = np.unique(np.concatenate(list(within.values())))
    starts = {
        name: int(np.searchsorted(freqs, band[0])) for name, band in within.items() if len(band)
    }
    return freqs, {name: (start, start + len(within[name])) for name, start in starts.items()}


def equal_subsets(order: np.ndarray, size: int, count: int) -> np.ndarray:
    """`count` runs of `size` entries of `order` (its last axis), wrapping round at its end."""
    return order[..., np.arange(count * size).reshape(count, size) % order.shape[-1]]
