"""Morlet wavelets on plain arrays: total, evoked and induced power, and phase consistency.

Power is in the trials' unit squared, scaled so that a sine of amplitude A has A²/2.
"""

from collections.abc import Iterator
from typing import NamedTuple

import mne
import numpy as np
from scipy import fft

from tmsnet.errors import InsufficientDataError

# In SD of a wavelet's envelope. An impulse that far away leaves 2% of its power.
_REACH_SD = 2.0


class Power(NamedTuple):
    """The expected value of none of these depends on the number of trials."""

    total: np.ndarray
    evoked: np.ndarray
    """That of the average, less what noise adds to it. So it can be negative."""
    induced: np.ndarray
    """That of the trials about their average. With `evoked` it makes `total`."""
    ppc: np.ndarray
    """Pairwise phase consistency: 0 for random phases, and 1 for equal ones."""


def wavelet_power(
    trials: np.ndarray, sfreq: float, freqs: np.ndarray, n_cycles: float = 3.5
) -> Power:
    """From (trial, ..., time) to four arrays over (..., freq, time). See also `clear_cells`."""
    wavelets = Wavelets(trials.shape[-1], sfreq, freqs, n_cycles)
    by_freq = map(power_of, wavelets.transform(trials))
    return Power(*(np.stack(kind, axis=-2) for kind in zip(*by_freq, strict=True)))


def power_of(coefficients: np.ndarray, *, jackknife: bool = False) -> Power:
    """Over the first axis, of trials. With `jackknife` that axis stays: each is left out once."""
    n = len(coefficients) - jackknife
    if n < 2:
        raise InsufficientDataError(
            f"Evoked and induced power need {2 + jackknife} trials, not {len(coefficients)}."
        )

    def mean(values: np.ndarray) -> np.ndarray:
        return (values.sum(axis=0) - values if jackknife else values.sum(axis=0)) / n

    squares = squared(coefficients)
    phases = coefficients * (1 / np.sqrt(np.maximum(squares, np.finfo(squares.dtype).tiny)))
    total = mean(squares)
    induced = np.maximum(total - squared(mean(coefficients)), 0) * (n / (n - 1))
    return Power(total, total - induced, induced, (n * squared(mean(phases)) - 1) / (n - 1))


def squared(coefficients: np.ndarray) -> np.ndarray:
    return coefficients.real**2 + coefficients.imag**2


def reach(freqs: np.ndarray | float, n_cycles: float) -> np.ndarray:
    """How far a wavelet sees to either side, in s."""
    return _REACH_SD * n_cycles / (2 * np.pi * np.asarray(freqs, float))


def clear_cells(
    times: np.ndarray, freqs: np.ndarray, n_cycles: float, fill_window: tuple[float, float] | None
) -> np.ndarray:
    """(freq, time): where a wavelet reaches neither the filled pulse nor an end of `times` (s).

    Data that came without a `fill_window` still had a pulse at zero.
    """
    start, stop = fill_window or (0.0, 0.0)
    from_pulse = np.maximum(start - times, times - stop)
    nearest = np.min([from_pulse, times - times[0], times[-1] - times], axis=0)
    return nearest >= reach(freqs, n_cycles)[:, None]


class Wavelets:
    """MNE's Morlet transform, of all trials at once and only at every `step`-th sample."""

    def __init__(
        self, n_times: int, sfreq: float, freqs: np.ndarray, n_cycles: float, step: int = 1
    ) -> None:
        wavelets = mne.time_frequency.morlet(sfreq, freqs, n_cycles, zero_mean=True)
        for wavelet, freq in zip(wavelets, freqs, strict=True):
            sine = np.exp(2j * np.pi * freq * np.arange(len(wavelet)) / sfreq)
            wavelet *= np.sqrt(2) / abs(np.vdot(sine, wavelet))
        longest = max(map(len, wavelets))
        needed = max(longest, n_times + longest // 2)
        self._step, self._n_kept = step, -(-n_times // step)
        self._size = step * fft.next_fast_len(-(-needed // step))
        centred = [np.roll(np.pad(w, (0, self._size - len(w))), -(len(w) // 2)) for w in wavelets]
        self._spectra = (fft.fft(centred) / step).astype(np.complex64)

    def transform(self, trials: np.ndarray) -> Iterator[np.ndarray]:
        """The (..., time) coefficients at each frequency, in single precision."""
        centred = trials - trials.mean(axis=-1, keepdims=True)
        spectra = fft.fft(centred, self._size).astype(np.complex64)
        for wavelet in self._spectra:
            # Folding a spectrum onto itself is the same as keeping every `step`-th sample.
            folded = (spectra * wavelet).reshape(*trials.shape[:-1], self._step, -1).sum(axis=-2)
            yield fft.ifft(folded, overwrite_x=True)[..., : self._n_kept]

    def coefficients(self, trials: np.ndarray) -> np.ndarray:
        """The same at once, over (..., freq, time)."""
        return np.stack(list(self.transform(trials)), axis=-2)
