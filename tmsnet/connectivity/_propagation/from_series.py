"""Responses in ROI series whose leakage is unknown."""

import numpy as np

from tmsnet.connectivity._propagation.leakage import without_the_first
from tmsnet.connectivity._propagation.responses import N_AXES, Response, Separation
from tmsnet.connectivity._propagation.sampling import Sampling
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
    series = np.pad(trials[:, list(sizes), None], ((0, 0), (0, 0), (0, N_AXES - 1), (0, 0)))
    leakage = np.full((len(sizes),) * 2, _LEAKAGE)
    series, leakage = without_the_first(series.swapaxes(0, 1), leakage, sampling)
    peaks = np.abs(series[..., sampling.window].mean(axis=1)).max(axis=(1, 2))
    responses = [
        Response(names[i], names[i], own, peak, waveforms.p_value(s), waveforms.noise_share(s))
        for (i, s), own, peak in zip(sizes.items(), series, peaks, strict=True)
    ]
    found = Separation(names, sampling, responses, trials, np.minimum(leakage, _LEAKAGE_LEFT))
    least = _LARGEST_LEAK * peaks.max(initial=0) if from_scalp else 0
    return found.only(np.flatnonzero(peaks >= least))
