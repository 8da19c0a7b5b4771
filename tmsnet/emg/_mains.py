"""Predict the offset, drift and mains hum of EMG sweeps from their part before the pulse.

A notch filter would ring on the MEP and on the stimulus artifact; a prediction touches neither.
"""

import numpy as np

_MAINS_HZ = (50.0, 60.0)
_DEVIATIONS_HZ = np.linspace(-0.6, 0.6, 25)
_HIGHEST_HARMONIC_HZ = 1000.0
_MIN_CYCLES = 1.5
_MIN_AMPLITUDE = 1e-6
# A harmonic is hum if it is this many times the spectrum between the harmonics:
_IN_MOST_TRIALS = 3.0
_IN_ONE_TRIAL = 6.0
_MIN_DRIFT_SPAN_S = 0.08
_MIN_DRIFT_SD = 4.0


def predict_background(
    sweeps: np.ndarray, times: np.ndarray, before: slice, mains_hz: float | str
) -> tuple[np.ndarray, float | None]:
    """The background of (trial, time) sweeps, and the mains frequency if hum was found."""
    known, known_times = sweeps[:, before], times[before]
    hum, frequency = np.zeros_like(sweeps), None
    candidates = _MAINS_HZ if mains_hz == "auto" else () if mains_hz == "none" else (mains_hz,)
    if candidates and np.ptp(known_times) * float(min(candidates)) >= _MIN_CYCLES:
        frequency = _best_frequency(known, known_times, np.array(candidates, float))
        hum = _hum(known, known_times, times, frequency)
    trend = _trend(known - hum[:, before], known_times, times)
    return hum + trend, frequency if hum.any() else None


def _waves(times: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    phase = 2 * np.pi * np.outer(freqs, times)
    return np.vstack([np.cos(phase), np.sin(phase)])


def _fit(data: np.ndarray, times: np.ndarray, freqs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (trial, cosine or sine, frequency) coefficients beside a line, and the residual."""
    design = np.vstack([_waves(times, freqs), np.ones_like(times), times - times.mean()])
    coefficients = data @ np.linalg.pinv(design, rcond=1e-6)
    return coefficients[:, :-2].reshape(len(data), 2, -1), data - coefficients @ design


def _best_frequency(known: np.ndarray, times: np.ndarray, candidates: np.ndarray) -> float:
    def misfit(frequency: float) -> float:
        # Logarithms keep a few trials of muscle activity from deciding for all.
        residual = _fit(known, times, np.array([frequency]))[1]
        return float(np.log(residual.var(axis=1) + 1e-20).sum())

    return round(float(min(np.add.outer(candidates, _DEVIATIONS_HZ).ravel(), key=misfit)), 2)


def _hum(known: np.ndarray, known_times: np.ndarray, times: np.ndarray, mains: float) -> np.ndarray:
    highest = max(mains, min(_HIGHEST_HARMONIC_HZ, 0.45 / (times[1] - times[0])))
    freqs = mains * np.arange(1, int(highest / mains) + 1)
    coefficients, residual = _fit(known, known_times, freqs)
    amplitude = np.linalg.norm(coefficients, axis=1)

    between = np.append(freqs - mains / 2, freqs[-1] + mains / 2)
    spectrum = np.abs(residual @ np.exp(2j * np.pi * np.outer(known_times, between)))
    spectrum *= 2 / len(known_times)
    floor = np.hypot(spectrum[:, :-1], spectrum[:, 1:]) / np.sqrt(2)
    usual_floor = np.median(floor, axis=0)
    common = np.median(amplitude, axis=0) > np.maximum(
        _IN_MOST_TRIALS * usual_floor, _MIN_AMPLITUDE
    )
    own = amplitude > np.maximum(_IN_ONE_TRIAL * np.maximum(floor, usual_floor), 5 * _MIN_AMPLITUDE)
    kept = coefficients * (common | own)[:, None]
    return kept.reshape(len(known), -1) @ _waves(times, freqs)


def _trend(known: np.ndarray, known_times: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each trial's offset, with its slope where that is plain enough to extend."""
    centre, span = known_times.mean(), np.ptp(known_times)
    slope = np.zeros((len(known), 1))
    if span >= _MIN_DRIFT_SPAN_S:
        centred = known_times - centre
        fitted = (known @ centred / (centred @ centred))[:, None]
        scatter = (known - fitted * centred).std(axis=1, keepdims=True)
        slope = np.where(np.abs(fitted) * span > _MIN_DRIFT_SD * scatter, fitted, 0)
    return known.mean(axis=1, keepdims=True) + slope * (times - centre)
