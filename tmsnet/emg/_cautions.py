"""Warnings of what can make MEP measurements wrong."""

import numpy as np
import pandas as pd
from scipy import ndimage

from tmsnet._core.warning_kinds import warn
from tmsnet.emg._options import EmgOptions
from tmsnet.emg._sweeps import Sweeps
from tmsnet.emg._waveform import amplitudes, background_amplitudes, peaks_on_edge

_LOWEST_GOOD_RATE_HZ = 1000.0
_TRIGGER_TOLERANCE_S = 0.003
_NOISY_SHARE = 0.05
_CLIPPED_SPAN_S = 0.001
_SMALLEST_CLIPPED = 500e-6


def warn_of_choice(sizes: dict[str, float], channel: str, options: EmgOptions) -> None:
    rivals = [name for name in sizes if name != channel and sizes[name] > sizes[channel] / 2]
    if len(sizes) > 1 and sizes[channel] < options.threshold_uv / 5:
        warn(
            "mep-unreliable",
            f"None of {', '.join(sizes)} responds clearly. {channel} was measured; name the "
            "target muscle in emg.channel.",
        )
    elif rivals:
        warn(
            "emg-channel",
            f"{channel} was measured because it responds most, but there is also a response in "
            f"{', '.join(rivals)}. Name the target muscle in emg.channel.",
        )


def warn_of_timing(sweeps: Sweeps, channel: str, options: EmgOptions) -> None:
    if sweeps.artifacts.size and np.abs(sweeps.artifacts).min() > _TRIGGER_TOLERANCE_S:
        when = sweeps.artifacts.min() * 1e3
        side, fault = ("before", "short") if when < 0 else ("after", "long")
        warn(
            "time-zero",
            f"The stimulus artifact in {channel} comes {abs(when):.0f} ms {side} time zero. If "
            f"that is the pulse itself, latencies are that much too {fault}: set emg.pulse_ms to "
            f"{options.pulse_ms + when:.0f}.",
        )


def warn_of_recording(recorded: np.ndarray, sweeps: Sweeps, channel: str) -> None:
    sfreq = 1 / (sweeps.times[1] - sweeps.times[0])
    if round(sfreq) < _LOWEST_GOOD_RATE_HZ:
        warn(
            "mep-unreliable",
            f"The EMG is sampled at only {sfreq:.0f} Hz, so MEPs may read too small.",
        )
    if sweeps.background is None:
        warn(
            "emg-trials",
            "The EMG sweeps hold too little before the pulse to check for pre-activation or to "
            "remove mains hum and the artifact's tail.",
        )
    window = recorded[:, sweeps.window]
    at_limit = (window == window.max()) | (window == window.min())
    held = ndimage.binary_erosion(at_limit, np.ones((1, max(3, round(_CLIPPED_SPAN_S * sfreq)))))
    n_clipped = np.sum(held.any(axis=1) & (np.ptp(window, axis=1) > _SMALLEST_CLIPPED))
    if n_clipped:
        warn(
            "mep-unreliable",
            f"{channel} is clipped in {n_clipped} of {len(window)} trials, which read too small.",
        )


def warn_of_false_meps(sweeps: Sweeps, channel: str, options: EmgOptions) -> None:
    noisy = background_amplitudes(sweeps) * 1e6 >= options.threshold_uv
    noisy &= sweeps.noise * 1e6 <= options.preactivation_uv  # the others are flagged anyway
    if noisy.mean() > _NOISY_SHARE:
        warn(
            "mep-unreliable",
            f"In {noisy.mean():.0%} of trials the noise in {channel} alone spans "
            f"{options.threshold_uv:g} µV before the pulse, so some MEPs may be noise. Raise "
            "emg.threshold_uv, or lower emg.lowpass_hz.",
        )
    if n_cut := np.sum(peaks_on_edge(sweeps) & (amplitudes(sweeps) * 1e6 >= options.threshold_uv)):
        warn(
            "mep-unreliable",
            f"In {n_cut} of the trials with an MEP, {channel} peaks on the edge of emg.window_ms. "
            "That is drift, the artifact's tail, or an MEP that the window cuts. Check the sweeps.",
        )


def warn_of_trials(trials: pd.DataFrame, channel: str, options: EmgOptions) -> None:
    if n_missing := trials["mep_uv"].isna().sum():
        warn(
            "emg-trials",
            f"{channel} is flat or has gaps in {n_missing} of {len(trials)} trials, so these have "
            "no MEP amplitude and no condition.",
        )
    if n_active := trials["preactivated"].sum():
        fate = (
            "They are in neither condition."
            if options.exclude_preactivated
            else "They are flagged but kept; emg.exclude_preactivated leaves them out."
        )
        warn(
            "emg-trials",
            f"{channel} was active before the pulse (RMS above {options.preactivation_uv:g} µV) in "
            f"{n_active} of {len(trials)} trials. {fate}",
        )
