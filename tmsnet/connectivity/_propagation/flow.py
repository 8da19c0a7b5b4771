"""The adaptive DTF of trials that keep their evoked response.

While a response lasts, its waves make the regressors nearly collinear, and a plain fit gives the
lead to the quietest series. A ridge makes it use the series that carry the response.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmsnet.connectivity._models.least_squares import lagged, solve_moments, window_starts
from tmsnet.connectivity._models.spectra import band_dtf
from tmsnet.connectivity._propagation.sampling import Sampling

# In cycles of the response's fastest waves: how far the lags reach, and the window's width.
_LAGS, _WIDTH = 1.5, 1.5
_RIDGE = 0.3  # of the strongest regressor's power
_ROUNDING = 1e-9  # what is left of an average's surrogate noise, in which no flow may be found


@dataclass(frozen=True)
class FlowModel:
    """An autoregressive model in a sliding window. Samples count from the first of its lags."""

    order: int
    width: int

    @classmethod
    def suiting(cls, sampling: Sampling) -> Self:
        cycle = sampling.sfreq / sampling.top_hz
        n_times = len(sampling.window_times)
        return cls(round(_LAGS * cycle), min(2 * round(_WIDTH * cycle / 2) + 1, n_times))

    def inputs(self, series: np.ndarray, sampling: Sampling) -> np.ndarray:
        """The window and its lags, with each ROI in units of its noise."""
        inside = series[..., sampling.window]
        noise = series[..., sampling.baseline] if sampling.baseline.stop > 1 else inside
        spread = (noise - noise.mean(axis=0)).std(axis=(0, 2))
        start = sampling.window.start - self.order
        padded = np.pad(series, ((0, 0), (0, 0), (max(-start, 0), 0)))
        kept = padded[..., max(start, 0) :][..., : self.order + inside.shape[-1]]
        scaled = kept / np.maximum(spread, np.finfo(float).tiny)[:, None]
        if not sampling.on_average:
            return scaled
        average = scaled.mean(axis=0, keepdims=True)
        return average * (np.abs(average) > _ROUNDING)

    def designs(self, inputs: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
        """(row, trial, present and past) for each sample `at`, counted from the window's start."""
        rows = np.arange(self.order, inputs.shape[-1])
        design = lagged(inputs, self.order, rows)
        return [design[i : i + self.width] for i in window_starts(rows, self.width, rows[at])]

    def dtf(self, sums: np.ndarray, cycles: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """(..., time, band, source, target) from the sums of products of `designs`."""
        n = sums.shape[-1] // (self.order + 1)
        power = np.einsum("...ii->...i", sums)[..., n:].max(axis=-1)
        # Once the response has passed, the ridge stays, so that ongoing activity does not show.
        ridge = _RIDGE * np.maximum(power, power.mean(axis=-1, keepdims=True))
        damped = sums + ridge[..., None, None] * np.eye(sums.shape[-1], dtype=sums.dtype)
        values = band_dtf(solve_moments(damped, n).reshape(-1, n, self.order, n), cycles, bands)
        return values.reshape(*power.shape, *values.shape[1:])
