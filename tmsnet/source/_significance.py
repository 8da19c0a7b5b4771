"""Which sources respond, by a bootstrap of the baseline that is corrected by the maximum.

The statistic is |Σ j|² / Σ |j|² over trials, for each source and sample. Like Student's t, it does
not depend on the size of the noise. That matters, because slow activity makes baseline-corrected
trials vary more after the pulse than before it.
"""

from functools import partial

import numpy as np

from tmsnet._core.resampling import p_values, random_signs, rearranged
from tmsnet._core.threads import thread_map
from tmsnet.source._options import SignificanceOptions

_BLOCK = 512  # scalp maps taken to the cortex at once


def significant_activity(
    kernel: np.ndarray,
    baseline: np.ndarray,
    response: np.ndarray,
    options: SignificanceOptions,
    rng: np.random.Generator,
) -> np.ndarray:
    """A boolean (source, time) matrix.

    `kernel` is (source, orientation, channel). The trials are (trial, time, channel) with the
    baseline's mean removed, and the baseline is no longer than the response.
    """
    # Single precision halves the time; unit scale keeps its squares in range.
    rows = kernel / np.linalg.norm(kernel, axis=(1, 2), keepdims=True)
    rows = np.ascontiguousarray(rows.transpose(1, 2, 0), dtype=np.float32)
    scale = np.abs(baseline).max()
    baseline, response = (
        (baseline / scale).astype(np.float32, order="C"),
        (response / scale).astype(np.float32, order="C"),
    )

    n_times = response.shape[1]
    over_time = options.correction == "sources-and-time"
    # A short baseline is resampled several times over to stand for the whole response.
    repeats = -(-n_times // baseline.shape[1]) if over_time else 1
    maxima = _surrogate_maxima(rows, baseline, options.n_surrogates * repeats, rng)
    if over_time:
        null = maxima.reshape(options.n_surrogates, -1)[:, :n_times].max(axis=1)
    else:
        null = maxima.ravel()
    observed = _power(rows, response.sum(axis=0)) / _total_power(rows, response)
    return p_values(observed.T, null, tie=0) <= options.alpha


def _surrogate_maxima(
    rows: np.ndarray, baseline: np.ndarray, n_surrogates: int, rng: np.random.Generator
) -> np.ndarray:
    """The largest statistic over sources, (surrogate, time), with each trial's sign at random."""
    n_trials, n_times, _ = baseline.shape
    signs = random_signs(n_trials, n_surrogates, rng)
    weight = 1 / _total_power(rows, baseline)

    def largest(time: int, some: np.ndarray) -> np.ndarray:
        power = _power(rows, some @ baseline[:, time])
        power *= weight[time]
        return power.max(axis=1)

    def maxima(time: int) -> np.ndarray:
        return rearranged(partial(largest, time), signs, _BLOCK)

    return np.column_stack(thread_map(maxima, range(n_times), "Resampling the baseline"))


def _power(rows: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """|j|² (map, source), for `rows` (orientation, channel, source) and `maps` (map, channel)."""
    currents = maps @ rows
    return np.einsum("oms,oms->ms", currents, currents)


def _total_power(rows: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Σ |j|² over trials, (time, source), kept above zero for samples that are blanked."""
    # The triangular factor gives the same sum, from no more maps than there are channels.
    maps = np.linalg.qr(trials.swapaxes(0, 1), mode="r")
    total = thread_map(lambda sample: _power(rows, sample).sum(axis=0), list(maps))
    return np.maximum(total, np.float32(1e-20))
