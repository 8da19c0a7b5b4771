"""Motor evoked potentials in a hand muscle."""

import numpy as np
import pandas as pd

CHANNEL = "FDI"
_NOISE_V = 2e-6
_DURATION_S = 0.024


def draw_trials(onsets_s: np.ndarray, mep_share: float, rng: np.random.Generator) -> pd.DataFrame:
    """`trial, onset_s, condition, mep_uv, mep_latency_ms`, with sizes well clear of 50 µV."""
    n = len(onsets_s)
    has_mep = rng.permutation(n) < round(mep_share * n)
    size_uv = np.where(has_mep, 70 + rng.lognormal(np.log(200), 0.8, n), 0.0)
    return pd.DataFrame(
        {
            "trial": np.arange(n),
            "onset_s": onsets_s,
            "condition": np.where(has_mep, "mep", "no-mep"),
            "mep_uv": size_uv.round(1),
            "mep_latency_ms": np.where(has_mep, rng.normal(22, 0.8, n).round(1), np.nan),
        }
    )


def emg_signal(
    trials: pd.DataFrame, n_samples: int, sfreq: float, rng: np.random.Generator
) -> np.ndarray:
    """A resting muscle with each trial's MEP, in volts."""
    signal = rng.normal(0, _NOISE_V, n_samples)
    offsets = np.arange(round(0.1 * sfreq))
    for trial in trials[trials["condition"] == "mep"].itertuples():
        phase = np.clip((offsets / sfreq - trial.mep_latency_ms / 1e3) / _DURATION_S, 0, 1)
        wave = np.sin(2 * np.pi * phase**0.8) * np.sin(np.pi * phase) ** 0.5
        signal[round(trial.onset_s * sfreq) + offsets] += 1e-6 * trial.mep_uv * wave / np.ptp(wave)
    return signal
