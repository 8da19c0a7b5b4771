"""How many independent waveforms the average holds.

Leakage, and any error of the head model, has the waveform of its source. So neither adds to the
rank of the average, and each dimension above the noise is a response of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz

from tmsnet._core.resampling import draw_count, p_values, random_signs, rearranged
from tmsnet.connectivity._propagation.options import PropagationOptions
from tmsnet.connectivity._propagation.sampling import Sampling
from tmsnet.errors import InsufficientDataError

# The shares of white noise that are mixed into the covariances, so that no empty band or
# dimension is blown up. An average's baseline is too short to say much about space.
_SHRINK_TIME, _SHRINK_SPACE, _SHRINK_SPACE_OF_AVERAGE = 0.05, 0.02, 0.5
# No real source is one dipole, and cleaning distorts a little. Both add small dimensions.
_SMALLEST_SHARE = 0.05
_MOST_WAVEFORMS = 12
_DRAWS_AT_ONCE = 100


@dataclass(frozen=True)
class Waveforms:
    """The average in the window, split into independent waveforms of unit size."""

    maps: np.ndarray
    """(channel, waveform). Each has noise of the covariance that `whitener` undoes."""
    whitener: np.ndarray
    maxima: np.ndarray
    """The largest waveform that each sign flip of the trials' noise gave."""

    @property
    def noise(self) -> np.ndarray:
        return np.linalg.inv(self.whitener @ self.whitener)

    def as_measured(self, pattern: np.ndarray) -> np.ndarray:
        """A mixture of the maps, scaled so that it has the noise of one."""
        mixture = np.linalg.lstsq(self.whitener @ self.maps, self.whitener @ pattern)[0]
        return pattern / np.linalg.norm(mixture)

    def p_value(self, whitened_size: float) -> float:
        return float(p_values(np.array(whitened_size), self.maxima))

    def noise_share(self, whitened_size: float) -> float:
        """How much of a waveform's power may be the noise that it was fitted to."""
        return float(np.median(self.maxima) ** 2 / 2 / whitened_size**2)


def find_waveforms(
    trials: np.ndarray, sampling: Sampling, options: PropagationOptions, rng: np.random.Generator
) -> Waveforms:
    """Whiten by the trials' noise in space and in time, and test the singular values."""
    inside, n = trials[..., sampling.window], len(trials)
    average = inside.mean(axis=0)
    noise = inside - average
    if np.abs(noise).max() <= 1e-9 * np.abs(average).max():
        raise InsufficientDataError("All trials are the same, so their noise is unknown.")
    shrinkage = _SHRINK_SPACE_OF_AVERAGE if sampling.on_average else _SHRINK_SPACE
    in_time = temporal_whitener(_spatial_whitener(noise, shrinkage) @ noise)
    noise = noise @ in_time
    in_space = _spatial_whitener(noise, shrinkage)
    flat = (in_space @ noise / np.sqrt(n - 1)).reshape(n, -1).astype(np.float32)

    def largest(signs: np.ndarray) -> np.ndarray:
        flipped = (signs @ flat).reshape(len(signs), *average.shape)
        return np.sqrt(np.linalg.eigvalsh(flipped @ flipped.mT)[:, -1])

    signs = random_signs(n, draw_count(options.n_surrogates, options.alpha), rng)
    maxima = rearranged(largest, signs, _DRAWS_AT_ONCE)
    left, sizes, _ = np.linalg.svd(np.sqrt(n) * in_space @ average @ in_time, full_matrices=False)
    real = (p_values(sizes, maxima) <= options.alpha) & (sizes > _SMALLEST_SHARE * sizes[0])
    count = min(real.sum(), _MOST_WAVEFORMS)
    return Waveforms(np.linalg.solve(in_space, left[:, :count] * sizes[:count]), in_space, maxima)


def temporal_whitener(noise: np.ndarray, length: int | None = None) -> np.ndarray:
    """(time, time) for stretches of `length` samples, from stationary noise (..., time)."""
    n_times = noise.shape[-1]
    power = np.square(np.abs(np.fft.rfft(noise.reshape(-1, n_times), 2 * n_times))).sum(axis=0)
    covariance = np.fft.irfft(power)[: length or n_times]
    return _inverse_root(toeplitz(covariance / covariance[0]), _SHRINK_TIME)


def _spatial_whitener(noise: np.ndarray, shrinkage: float) -> np.ndarray:
    covariance = sum(trial @ trial.T for trial in noise) / ((len(noise) - 1) * noise.shape[2])
    return _inverse_root(covariance, shrinkage)


def _inverse_root(covariance: np.ndarray, shrinkage: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt((1 - shrinkage) * values + shrinkage * values.mean()) @ vectors.T
