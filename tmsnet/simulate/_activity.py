"""Time courses of the sources and of the background, in A·m.

Spectra are fixed functions of frequency, so that the sampling rate does not change the brain.
Signals are shaped (..., segment, sample): a segment is a trial, or a whole recording.
"""

import numpy as np
from scipy import fft

from tmsnet._core.threads import thread_count
from tmsnet.errors import SettingsError
from tmsnet.simulate._options import Link, SimulationOptions

NANO = 1e-9
_TOP_HZ = 200.0
_RAMP_S = 0.01  # a link takes this long to switch
_BACKGROUND_AT_ONCE = 32


def spectral_density(freqs: np.ndarray, knee: float, slope: float, rhythm: float) -> np.ndarray:
    """Power per hertz that sums to 1: a broadband fall above `knee`, and a quarter in a rhythm."""

    def parts(f: np.ndarray) -> np.ndarray:
        broadband = np.sqrt(np.maximum(1 - (f / _TOP_HZ) ** 4, 0)) / (1 + (f / knee) ** slope)
        return np.array([broadband, np.exp(-0.5 * ((f - rhythm) / (0.15 * rhythm + 0.5)) ** 2)])

    grid = np.linspace(0, _TOP_HZ, 2001)
    return np.array([0.75, 0.25]) / np.trapezoid(parts(grid), grid) @ parts(freqs)


class Synthesiser:
    """Makes Gaussian signals of one shape from their spectra."""

    def __init__(self, shape: tuple[int, int], sfreq: float, rng: np.random.Generator) -> None:
        self._n_segments, self._n_samples = shape
        self._length = fft.next_fast_len(self._n_samples, real=True)
        self._sfreq, self._rng = sfreq, rng
        freqs = fft.rfftfreq(self._length, 1 / sfreq)
        self.freqs = freqs[freqs < min(_TOP_HZ, sfreq / 2)]

    def draw(self, densities: np.ndarray) -> np.ndarray:
        """Fourier coefficients (signal, segment, freq) for densities (signal, freq)."""
        size = (len(densities), self._n_segments, 2 * len(self.freqs))
        coefficients = self._rng.standard_normal(size, dtype=np.float32).view(np.complex64)
        coefficients *= np.sqrt(densities * self._sfreq * self._length / 4)[:, None]
        return coefficients

    def silence(self, n_signals: int) -> np.ndarray:
        return np.zeros((n_signals, self._n_segments, len(self.freqs)), np.complex64)

    def signals(self, coefficients: np.ndarray) -> np.ndarray:
        signals = fft.irfft(coefficients, self._length, workers=thread_count())
        return signals[..., : self._n_samples].astype(float)


def background(gain: np.ndarray, synthesiser: Synthesiser, rng: np.random.Generator) -> np.ndarray:
    """Independent sources of unit RMS, mixed by `gain` (channel, source)."""
    n = gain.shape[1]
    shapes = rng.uniform(2, 12, n), rng.uniform(1.5, 2.2, n), rng.lognormal(np.log(10), 0.25, n)
    mixed = synthesiser.silence(len(gain))
    for start in range(0, n, _BACKGROUND_AT_ONCE):
        block = slice(start, start + _BACKGROUND_AT_ONCE)
        densities = [
            spectral_density(synthesiser.freqs, *shape) for shape in np.transpose(shapes)[block]
        ]
        drawn = synthesiser.draw(np.array(densities)).view(np.float32)
        mixed += np.tensordot(gain[:, block].astype(np.float32), drawn, axes=1).view(np.complex64)
    return synthesiser.signals(mixed)


def source_activity(
    options: SimulationOptions, synthesiser: Synthesiser, since: np.ndarray, mep: np.ndarray
) -> np.ndarray:
    """Ongoing and linked activity, (source, segment, sample).

    For each (segment, sample), `since` is the time from its trial's pulse in seconds, and `mep`
    says whether that trial has an MEP.
    """
    densities = [
        source.ongoing_nam**2 * spectral_density(synthesiser.freqs, 15.0, 2.0, source.rhythm_hz)
        for source in options.sources
    ]
    drawn = synthesiser.draw(np.reshape(densities, (-1, len(synthesiser.freqs))))
    activity = NANO * synthesiser.signals(drawn)
    _couple(activity, options, since, mep)
    return activity


def lag_samples(link: Link, sfreq: float) -> int:
    return max(1, round(link.lag_ms * sfreq / 1e3))


def mep_strength(link: Link) -> float:
    return link.strength if link.mep_strength is None else link.mep_strength


def _couple(
    activity: np.ndarray, options: SimulationOptions, since: np.ndarray, mep: np.ndarray
) -> None:
    """Add each link's input in time order, so that chains and loops pass activity on."""
    if not options.links:
        return
    names = [source.name for source in options.sources]
    ends = [(names.index(link.source), names.index(link.target)) for link in options.links]
    _check_stable(options, ends)
    lags = [lag_samples(link, options.sfreq) for link in options.links]
    gates = [_gate(link, since, mep) for link in options.links]
    n_samples, step = activity.shape[2], min(lags)
    for start in range(max(lags), n_samples, step):
        stop = min(start + step, n_samples)
        for (source, target), lag, gate in zip(ends, lags, gates, strict=True):
            sent = activity[source, :, start - lag : stop - lag]
            activity[target, :, start:stop] += gate[:, start:stop] * sent


def _gate(link: Link, since: np.ndarray, mep: np.ndarray) -> np.ndarray:
    strength = np.where(mep, mep_strength(link), link.strength)
    if link.window_ms is None:
        return strength
    inside = np.minimum(since - link.window_ms[0] / 1e3, link.window_ms[1] / 1e3 - since)
    on = np.clip(inside / _RAMP_S + 0.5, 0, 1)
    return strength * on + link.baseline_strength * (1 - on)


def _check_stable(options: SimulationOptions, ends: list[tuple[int, int]]) -> None:
    gains = np.zeros((len(options.sources),) * 2)
    for link, pair in zip(options.links, ends, strict=True):
        gains[pair] += max(abs(link.strength), abs(mep_strength(link)), abs(link.baseline_strength))
    if np.abs(np.linalg.eigvals(gains)).max() >= 1:
        raise SettingsError(
            "The links form a loop whose strengths multiply to 1 or more, so its activity could "
            "grow without end. Weaken a link in it."
        )
