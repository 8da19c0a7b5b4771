"""The measures of directed connectivity, from a model's coefficients.

Coefficients are (model, target, lag, source) throughout the package, and results are
(model, band, source, target). A band is a half-open range of indices into the frequencies.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tmsnet._core.threads import thread_map

LINK = "adtf"
"""What datasets and the `measure` column of tables call a link's strength, whatever the measure."""

# For the squared size of entries over their pivot. Below it, elimination keeps about 11 digits.
_MAX_GROWTH = 1e9
_MAX_SINGLE_GROWTH = 1e5  # and about 5 in single precision
_OPERATIONS_WORTH_A_THREAD = 4e6
_MODELS_AT_ONCE = 64  # with fewer, the kernel's loops are too short to vectorise well


@dataclass(frozen=True)
class Measure:
    """A measure of directed connectivity. Its key in `MEASURES` is its name in the settings."""

    label: str
    """On axes and colour bars."""
    long_name: str
    """In the methods paragraph."""
    compute: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """From coefficients, frequencies over the sampling rate, and bands."""
    rough: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None
    """A faster form with fewer digits, for the permutation tests of many ROIs."""


def each_frequency(n_freqs: int) -> np.ndarray:
    """Bands of one frequency each, which give the whole spectrum."""
    return np.column_stack([np.arange(n_freqs), np.arange(n_freqs) + 1])


def band_dtf(
    coefficients: np.ndarray, cycles: np.ndarray, bands: np.ndarray, *, single: bool = False
) -> np.ndarray:
    """The DTF averaged in each band. `cycles` are the frequencies over the sampling rate.

    `single` precision gives about five digits, in half the time.
    """
    from tmsnet.connectivity._models.dtf_kernel import summed_dtf  # numba is slow to import

    bands, precision = np.ascontiguousarray(bands, np.intp), np.float32 if single else np.float64
    n_models, n, order, _ = coefficients.shape
    phases = _phases(order, cycles)
    cosines, sines = phases.real.astype(precision), phases.imag.astype(precision)
    values, growth = np.empty((n_models, len(bands), n, n)), np.empty(n_models)

    def fill(first: int) -> None:
        part = slice(first, first + _MODELS_AT_ONCE)
        weights = np.ascontiguousarray(np.moveaxis(coefficients[part], 0, -1), precision)
        sums, growth[part] = summed_dtf(weights, cosines, sines, bands)
        values[part] = sums.transpose(3, 0, 2, 1) / np.diff(bands)[..., None]

    firsts = range(0, n_models, _MODELS_AT_ONCE)
    if n_models * len(cycles) * n**3 > _OPERATIONS_WORTH_A_THREAD:
        thread_map(fill, firsts)
    else:
        for first in firsts:
            fill(first)
    if single and (unsafe := ~(growth < _MAX_SINGLE_GROWTH)).any():
        values[unsafe] = band_dtf(coefficients[unsafe], cycles, bands)
    elif not single:
        for model in np.flatnonzero(~(growth < _MAX_GROWTH)):
            transfer = np.linalg.pinv(_inverse_transfer(coefficients[model], phases))
            values[model] = _band_shares(transfer, bands, over=2)
    return values


def band_pdc(coefficients: np.ndarray, cycles: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """The squared PDC averaged in each band: each source's values sum to one over targets."""
    phases = _phases(coefficients.shape[2], cycles)
    return np.stack(
        [_band_shares(_inverse_transfer(model, phases), bands, over=1) for model in coefficients]
    )


MEASURES = {
    "dtf": Measure(
        "aDTF", "adaptive directed transfer function", band_dtf, partial(band_dtf, single=True)
    ),
    "pdc": Measure("PDC", "partial directed coherence", band_pdc),
}


def _phases(order: int, cycles: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(1, order + 1), cycles))


def _inverse_transfer(model: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """I − Σ A_k exp(−2πifk), as (freq, target, source)."""
    return np.eye(len(model)) - np.tensordot(phases, model, axes=(0, 1))


def _band_shares(matrices: np.ndarray, bands: np.ndarray, *, over: int) -> np.ndarray:
    power = matrices.real**2 + matrices.imag**2
    shares = power / np.maximum(power.sum(axis=over, keepdims=True), np.finfo(float).tiny)
    return np.stack([shares[start:stop].mean(axis=0).T for start, stop in bands])
