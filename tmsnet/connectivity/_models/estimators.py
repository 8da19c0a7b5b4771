"""One interface to every estimator, and the array-level public functions."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tmsnet._core.options import suggest
from tmsnet._core.sizes import check_limit
from tmsnet._core.threads import one_blas_thread
from tmsnet.connectivity._models.kalman import fit_kalman
from tmsnet.connectivity._models.least_squares import fit_rls, fit_window
from tmsnet.connectivity._models.spectra import MEASURES, each_frequency
from tmsnet.connectivity._models.trial_filters import fit_glkf, fit_stok
from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError, SettingsError
from tmsnet.limits import MAX_ROIS, MAX_TRIALS

ESTIMATORS = ("kalman", "rls", "window", "glkf", "stok")
NEED_TRIALS = ("glkf", "stok")


@dataclass(frozen=True)
class Estimator:
    """An estimator with its parameters, in samples."""

    name: str
    order: int
    rows: np.ndarray
    """The samples that are predicted. The Kalman filter takes them all."""
    width: int
    memory: float

    def fit(self, trials: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Coefficients (time, target, lag, source) at the samples `at` of (trial, node, time)."""
        if self.name == "kalman":
            return fit_kalman(trials.mean(axis=0), self.order)[at]
        if self.name == "window":
            return fit_window(trials, self.order, self.rows, at, self.width)
        if self.name == "rls":
            return fit_rls(trials, self.order, self.rows, at, np.exp(-1 / self.memory))
        fit = fit_glkf if self.name == "glkf" else fit_stok
        return fit(trials, self.order, self.rows, at)

    def check(self, n_trials: int, n_nodes: int) -> None:
        """Refuse data that cannot determine the model."""
        if len(self.rows) < 2:
            raise InsufficientDataError(
                f"The series are too short for a model of order {self.order}. Lower the order, or "
                "use a longer stretch of data."
            )
        if self.name in NEED_TRIALS and n_trials < 2:
            raise InsufficientDataError(
                f"The {self.name} estimator needs several trials. For one series or an average, "
                "use the kalman or rls estimator."
            )
        if self.name == "window" and n_trials * self.width <= n_nodes * self.order:
            raise InsufficientDataError(
                f"A window of {self.width} samples in {n_trials} trial(s) cannot determine "
                f"{n_nodes * self.order} coefficients a node. Widen the window, lower the order, "
                "or use fewer nodes or the kalman estimator."
            )


def odd_width(seconds: float, sfreq: float) -> int:
    """The samples in a centred window of about this length."""
    return 2 * int(seconds * sfreq / 2 + 1e-9) + 1


def as_trials(data: ArrayLike) -> np.ndarray:
    """Checked (trial, node, time) floats from (node, time) or (trial, node, time)."""
    trials = np.asarray(data)
    if trials.ndim not in (2, 3) or trials.size == 0 or trials.dtype.kind not in "fiu":
        raise InputError(
            "Connectivity needs real numbers shaped (node, time) or (trial, node, time), but got "
            f"{trials.dtype} shaped {trials.shape}."
        )
    trials = trials.reshape(-1, *trials.shape[-2:]).astype(float, copy=False)
    check_limit(trials.shape[0], MAX_TRIALS, "trials")
    check_limit(trials.shape[1], MAX_ROIS, "nodes")
    if not np.isfinite(trials).all():
        raise NonFiniteError("The series hold NaN or infinity. Drop or repair those trials first.")
    return trials


def standardised(trials: np.ndarray, names: ArrayLike) -> np.ndarray:
    """Each node at zero mean and unit variance, over all its trials and times together."""
    centred = trials - trials.mean(axis=(0, 2), keepdims=True)
    spread = centred.std(axis=(0, 2))
    flat = spread <= 1e-12 * np.abs(trials).max(axis=(0, 2))
    if flat.any():
        listed = ", ".join(str(name) for name in np.asarray(names)[flat])
        raise InputError(f"These series do not vary, so they have no links: {listed}. Drop them.")
    return centred / spread[:, None]


@one_blas_thread()
def fit_mvar(
    data: ArrayLike,
    sfreq: float,
    *,
    order: int,
    estimator: str,
    standardize: bool = True,
    width: float = 0.1,
) -> xr.DataArray:
    """Fit a time-varying multivariate autoregressive model.

    Parameters
    ----------
    data
        Series in any unit, (node, time) or (trial, node, time). A DataArray keeps its node names
        and times; otherwise both count from 0.
    sfreq
        The sampling rate in Hz.
    order
        The number of lags.
    estimator
        "kalman" (one series; trials are averaged first), "rls", "window", "glkf" or "stok".
    standardize
        Bring each node to zero mean and unit variance, so that units do not matter.
    width
        In seconds: the sliding window of "window", and the memory of "rls".

    Returns
    -------
    xarray.DataArray
        Coefficients over (time, lag, source, target): the weight of the source's past in the
        target's present, after any standardising. `time` is in s, and `lag` counts samples from 1.

    Raises
    ------
    SettingsError
        If the estimator is unknown, or a number is out of range.
    InsufficientDataError
        If there are too few samples or trials for the estimator at this order.
    LimitError
        If there are too many nodes or trials, or too many coefficients for "kalman".
    InputError
        If the data have another shape or hold NaN, a node to standardise is flat, or the fit
        diverges.
    """
    coefficients, coords = _fit(data, sfreq, order, estimator, standardize, width)
    return xr.DataArray(
        coefficients.transpose(0, 2, 3, 1),
        dims=("time", "lag", "source", "target"),
        coords={**coords, "lag": np.arange(1, order + 1)},
        name="coefficients",
    )


def adtf(
    data: ArrayLike,
    sfreq: float,
    *,
    order: int,
    freqs: ArrayLike,
    estimator: str,
    standardize: bool = True,
    width: float = 0.1,
) -> xr.DataArray:
    """Estimate the adaptive directed transfer function.

    The data are fitted as given: `analyse_connectivity` also decimates them, removes the evoked
    response and tests the links.

    Parameters
    ----------
    data
        Series in any unit, (node, time) or (trial, node, time). A DataArray keeps its node names
        and times; otherwise both count from 0.
    sfreq
        The sampling rate in Hz.
    order
        The number of lags.
    freqs
        Frequencies in Hz, (freq,), from 0 to half the sampling rate.
    estimator
        "kalman" (one series; trials are averaged first), "rls", "window", "glkf" or "stok".
    standardize
        Bring each node to zero mean and unit variance, so that units do not matter.
    width
        In seconds: the sliding window of "window", and the memory of "rls".

    Returns
    -------
    xarray.DataArray
        Over (time, freq, source, target), with time in s and freq in Hz. A value is the share of
        the target's activity that comes from the source, so values sum to one over sources.

    Raises
    ------
    SettingsError
        If the estimator is unknown, or a number is out of range.
    InsufficientDataError
        If there are too few samples or trials for the estimator at this order.
    LimitError
        If there are too many nodes or trials, or too many coefficients for "kalman".
    InputError
        If the data have another shape or hold NaN, a node to standardise is flat, or the fit
        diverges.

    Examples
    --------
    Node 0 drives node 1, and so makes half of its activity:

    >>> import numpy as np
    >>> from tmsnet.connectivity import adtf
    >>> data = np.random.default_rng(0).standard_normal((50, 2, 100))
    >>> data[:, 1, 1:] += data[:, 0, :-1]
    >>> shares = adtf(data, 250, order=1, freqs=[10, 20], estimator="window", standardize=False)
    >>> shares.mean(["time", "freq"]).values.round(1)
    array([[1. , 0.5],
           [0. , 0.5]])
    """
    return _spectrum("dtf", freqs, data, sfreq, order, estimator, standardize, width)


def apdc(
    data: ArrayLike,
    sfreq: float,
    *,
    order: int,
    freqs: ArrayLike,
    estimator: str,
    standardize: bool = True,
    width: float = 0.1,
) -> xr.DataArray:
    """Estimate adaptive squared partial directed coherence, which shows direct links only.

    Parameters
    ----------
    data
        Series in any unit, (node, time) or (trial, node, time). A DataArray keeps its node names
        and times; otherwise both count from 0.
    sfreq
        The sampling rate in Hz.
    order
        The number of lags.
    freqs
        Frequencies in Hz, (freq,), from 0 to half the sampling rate.
    estimator
        "kalman" (one series; trials are averaged first), "rls", "window", "glkf" or "stok".
    standardize
        Bring each node to zero mean and unit variance, so that units do not matter.
    width
        In seconds: the sliding window of "window", and the memory of "rls".

    Returns
    -------
    xarray.DataArray
        Over (time, freq, source, target), with time in s and freq in Hz. Values sum to one over
        targets.

    Raises
    ------
    SettingsError
        If the estimator is unknown, or a number is out of range.
    InsufficientDataError
        If there are too few samples or trials for the estimator at this order.
    LimitError
        If there are too many nodes or trials, or too many coefficients for "kalman".
    InputError
        If the data have another shape or hold NaN, a node to standardise is flat, or the fit
        diverges.
    """
    return _spectrum("pdc", freqs, data, sfreq, order, estimator, standardize, width)


def _spectrum(
    measure: str,
    freqs: ArrayLike,
    data: ArrayLike,
    sfreq: float,
    order: int,
    estimator: str,
    standardize: bool,
    width: float,
) -> xr.DataArray:
    hertz = np.atleast_1d(np.asarray(freqs, dtype=float))
    if hertz.ndim != 1 or hertz.size == 0 or not np.all((hertz >= 0) & (hertz <= sfreq / 2)):
        raise SettingsError(
            f"freqs must list frequencies from 0 to {sfreq / 2:g} Hz, half of sfreq."
        )
    coefficients, coords = _fit(data, sfreq, order, estimator, standardize, width)
    return xr.DataArray(
        MEASURES[measure].compute(coefficients, hertz / sfreq, each_frequency(len(hertz))),
        dims=("time", "freq", "source", "target"),
        coords={**coords, "freq": hertz},
        name=f"a{measure}",
    )


def _fit(
    data: ArrayLike, sfreq: float, order: int, name: str, standardize: bool, width: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    if name not in ESTIMATORS:
        raise SettingsError(f"Unknown estimator '{name}'. {suggest(str(name), ESTIMATORS)}")
    if not isinstance(order, Integral) or order < 1:
        raise SettingsError(f"order must be a whole number of at least 1, not {order!r}.")
    if not (0 < sfreq < np.inf and 0 < width < np.inf):
        raise SettingsError(f"sfreq and width must be positive, not {sfreq!r} and {width!r}.")
    trials = as_trials(data)
    n_trials, n, n_times = trials.shape
    samples = np.arange(n_times)
    rows = samples[order:]
    estimator = Estimator(name, order, rows, min(odd_width(width, sfreq), len(rows)), width * sfreq)
    estimator.check(n_trials, n)

    nodes, times = np.arange(n), samples / sfreq
    if isinstance(data, xr.DataArray):
        nodes = data[data.dims[-2]].values
        times = data["time"].values if data.dims[-1] == "time" and "time" in data.coords else times
    if name == "kalman":
        trials = trials.mean(axis=0, keepdims=True)
    coefficients = estimator.fit(standardised(trials, nodes) if standardize else trials, samples)
    if not np.isfinite(coefficients).all():
        raise NonFiniteError(f"The {name} estimator diverged at this scale. Use standardize=True.")
    return coefficients, {"time": times, "source": nodes, "target": nodes}
