"""Responses in ROI series whose leakage is unknown."""

import numpy as np

from tmsnet.connectivity._propagation.responses import N_AXES, Response, Separation
from tmsnet.connectivity._propagation.sampling import Sampling
from tmsnet.connectivity._propagation.timing import ONSET_SHARE, onsets_and_peaks
from tmsnet.connectivity._propagation.waveforms import Waveforms

_LEAKAGE = 0.3  # the SD of the cross-talk between ROIs of a beamformer, in another head
_LEAKAGE_LEFT = 0.1
_LARGEST_LEAK = 0.35  # of the largest response, between series from the scalp
_LEAST_OWN = 0.25  # the share of a series' response that stronger series must leave unexplained


def separate_series(
    trials: np.ndarray,
    names: list[str],
    sampling: Sampling,
    waveforms: Waveforms,
    alpha: float,
    from_scalp: bool,
) -> Separation:
    """Give each waveform to the series in which it stands out most, the strongest first."""
    noise_sd = np.sqrt(np.diag(waveforms.noise))
    rest = waveforms.maps / noise_sd[:, None]
    whole = np.linalg.norm(rest, axis=1)
    unexplained = waveforms.whitener @ waveforms.maps
    sizes = {}
    for _ in range(rest.shape[1]):
        own = np.linalg.norm(rest, axis=1)
        roi = int(np.argmax(own * (own > _LEAST_OWN * whole)))
        waveform = rest[roi] / own[roi]
        size = float(np.linalg.norm(unexplained @ waveform))
        if own[roi] <= _LEAST_OWN * whole[roi] or waveforms.p_value(size) > alpha:
            break
        rest = rest - np.outer(rest @ waveform, waveform)
        sizes[roi] = size
    responses = []
    series = _without_the_first(trials[:, list(sizes)].swapaxes(0, 1), sampling)
    peaks = np.abs(series[..., sampling.window].mean(axis=1)).max(axis=1)
    for (roi, size), own, peak in zip(sizes.items(), series, peaks, strict=True):
        if from_scalp and peak < _LARGEST_LEAK * peaks.max():
            continue
        on_axes = np.pad(own[:, None], ((0, 0), (0, N_AXES - 1), (0, 0)))
        responses.append(
            Response(
                names[roi],
                names[roi],
                on_axes,
                peak,
                waveforms.p_value(size),
                waveforms.noise_share(size),
            )
        )
    return Separation(names, sampling, responses, trials, _LEAKAGE_LEFT)


def _without_the_first(series: np.ndarray, sampling: Sampling) -> np.ndarray:
    """(roi, trial, time), less each one's copy of the first response, seen while it rises alone."""
    if len(series) < 2:
        return series
    times, inside = sampling.window_times, series[..., sampling.window]
    averages = inside.mean(axis=1)
    # A copy begins with its source, but stands out less from the noise.
    clarity = np.abs(averages) / inside.std(axis=1).mean(axis=1, keepdims=True)
    began = np.argmax(clarity.max(axis=0) >= ONSET_SHARE / 2 * clarity.max())
    first = int(clarity[:, began].argmax())
    onset = onsets_and_peaks(averages[[first]], times)[0]
    rising = averages[first] * (times <= onset + times[1] - times[0])
    shares = inside @ rising / (rising @ rising)
    doubt = shares.var(axis=1) / shares.shape[1]
    shares = shares.mean(axis=1) * _LEAKAGE**2 / (_LEAKAGE**2 + doubt)
    shares[first] = 0
    return series - shares[:, None, None] * series[first]
