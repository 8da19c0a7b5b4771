"""An outcome as a function of a set of trials: its value, error, noise floor and split halves.

Noise raises a peak, a peak-to-peak and a field power, and more so in an average of few trials.
Those are compared at one number of trials, as their mean over random subsets of that size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tmsnet._core.resampling import random_signs
from tmsnet.tep._wavelets import power_of

_N_DRAWS = 200  # gives a standard error to 5%, and a mean over subsets to a 14th of their spread
_N_SPLITS = 50  # the mean correlation between halves then moves by about 0.02 with the seed
_FLOOR_QUANTILE = 0.95


@dataclass(frozen=True)
class OutcomeTrials:
    """What each trial gives to one outcome. Numbers are in the outcome's own unit."""

    samples: np.ndarray
    """(trial, ...)"""
    of_averages: Callable[[np.ndarray], np.ndarray] | None = None
    """From (average, ...) to (average,). None if `samples` has one number a trial to average."""
    power: str | None = None
    """For band power, which one. `samples` then has wavelet coefficients, (trial, cell)."""

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, trials: np.ndarray | slice) -> "OutcomeTrials":
        return replace(self, samples=self.samples[trials])

    @property
    def is_raised_by_noise(self) -> bool:
        return self.of_averages is not None

    def value(self) -> float:
        return float(self._of_sets(np.arange(len(self))[None])[0])

    def value_at(self, size: int | None, rng: np.random.Generator) -> float:
        """The value to compare with one that comes from `size` trials."""
        if not self.is_raised_by_noise or size is None or size >= len(self):
            return self.value()
        return float(self._of_sets(self._orders(_N_DRAWS, rng)[:, :size]).mean())

    def standard_error(self, rng: np.random.Generator) -> float:
        n = len(self)
        if n < 3:
            return np.nan
        if self.power:  # a trial that a bootstrap draws twice would count as phase-locked
            left_out = getattr(power_of(self.samples, jackknife=True), self.power)
            return float(left_out.mean(axis=1, dtype=float).std() * np.sqrt(n - 1))
        if self.of_averages is None:
            return float(self.samples.std(ddof=1) / np.sqrt(n))
        resampled = self._of_sets(rng.integers(n, size=(_N_DRAWS, n)))
        return float(resampled.std(ddof=1) * np.sqrt(n / (n - 1)))

    def noise_floor(self, size: int | None, rng: np.random.Generator) -> float:
        """The size that `size` trials with no response exceed once in 20, if noise raises it."""
        n = len(self)
        if self.of_averages is None or n < 3:
            return np.nan
        size = min(size or n, n)
        weights = random_signs(n, _N_DRAWS, rng) * (self._orders(_N_DRAWS, rng) < size) / size
        # The average is taken out first, or the floor would grow with the response.
        noise = (self.samples - self.samples.mean(axis=0)) * (n / (n - 1)) ** 0.5
        values = self.of_averages(np.tensordot(weights.astype(noise.dtype), noise, 1))
        return float(np.quantile(np.abs(values), _FLOOR_QUANTILE))

    def halves(self, size: int | None, rng: np.random.Generator) -> np.ndarray:
        """(split, 2): the values of random halves, of `size` trials together if that matters."""
        n = min(size or len(self), len(self)) if self.is_raised_by_noise else len(self)
        if n < 4:
            return np.full((_N_SPLITS, 2), np.nan)
        sets = self._orders(_N_SPLITS, rng)[:, : n - n % 2].reshape(2 * _N_SPLITS, -1)
        return self._of_sets(sets).reshape(_N_SPLITS, 2)

    def _orders(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.permuted(np.tile(np.arange(len(self)), (count, 1)), axis=1)

    def _of_sets(self, sets: np.ndarray) -> np.ndarray:
        """The value of each row of trial numbers."""
        if self.power:
            powers = (getattr(power_of(self.samples[trials]), self.power) for trials in sets)
            return np.array([cells.mean(dtype=float) for cells in powers])
        if self.of_averages is None:
            return self.samples[sets].mean(axis=1)
        weights = np.zeros((len(sets), len(self)), self.samples.dtype)
        np.add.at(weights, (np.arange(len(sets))[:, None], sets), 1 / sets.shape[1])
        return self.of_averages(np.tensordot(weights, self.samples, 1)).astype(float)
