"""Paired pulses: their intervals, and the conditioning pulse's own response."""

import mne
import numpy as np
from scipy import interpolate

from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import Window
from tmsnet.clean._pulses.bridge import fill_window
from tmsnet.clean._pulses.markers import named_markers
from tmsnet.clean._records import StepRecord, counted, span_ms
from tmsnet.errors import InsufficientDataError, SettingsError

_FADE = 0.05  # s
_LONG_LEAD = 0.02  # s; a mixture that costs less than this needs no warning


def intervals_ms(samples: np.ndarray, sfreq: float) -> np.ndarray:
    """Intervals that differ only by the timing of samples get one value, to serve as a label."""
    ms, (values, counts) = np.zeros(len(samples)), np.unique(samples, return_counts=True)
    for value in values[np.argsort(-counts, kind="stable")]:
        # 2 and 3 ms are different protocols even at 1 kHz; 99 and 100 ms are one.
        reach = 1 if sfreq >= 4000 or value > 0.02 * sfreq else 0
        members = (np.abs(samples - value) <= reach) & (samples > 0) & (ms == 0)
        ms[members] = round(1e3 * value / sfreq, 1)
    return ms


def describe_pairs(isi_ms: np.ndarray, filled: Window | None) -> StepRecord:
    values, counts = np.unique(isi_ms, return_counts=True)
    kinds = [
        f"{n} {f'pairs at {v:g} ms' if v else 'single pulses'}"
        for v, n in zip(values, counts, strict=True)
    ]
    summary = f"There were {', '.join(kinds)}. Pairs were timed by their last pulse."
    if len(values) > 1 and filled:
        mixture = (
            f"So that they can be compared, all trials were filled from {span_ms(filled)}, and "
            "took their baseline from before that."
        )
        summary += f" {mixture}"
        if np.ptp(values) / 1e3 > _LONG_LEAD:
            warn("common-ground", f"The trials mix {', '.join(kinds)}. {mixture}")
    return StepRecord("pairs", True, summary)


def subtract_conditioning(
    epochs: mne.BaseEpochs, isi_ms: np.ndarray, which: str, filled: Window | None
) -> tuple[mne.BaseEpochs, StepRecord]:
    """Subtract from paired trials the response to a single pulse, moved back by their interval.

    On average this subtracts the single pulses' TEP. But each paired trial loses one single trial,
    so that the noise of that TEP shows in the trials' spread, where tests can see it.
    """
    setting, alone = "clean.pulses.subtract_conditioning", isi_ms == 0
    if alone.all():
        raise SettingsError(f"{setting} is set, but no trial has paired pulses.")
    if which != "single":
        markers = epochs.metadata["marker"]
        alone &= markers.isin(named_markers((which,), sorted(set(markers)), setting)).to_numpy()
    if not alone.any():
        raise InsufficientDataError(f"{setting} needs trials with the conditioning pulse alone.")
    out, times = epochs.copy(), epochs.times
    data = out.get_data(copy=False)
    singles, end = data[alone], filled[1] if filled else 0.0
    for interval in np.unique(isi_ms[isi_ms > 0]) / 1e3:
        paired = np.flatnonzero(isi_ms / 1e3 == interval)
        partners = singles[np.arange(len(paired)) % len(singles)]
        partners += singles.mean(axis=0) - partners.mean(axis=0)
        later = interpolate.make_interp_spline(times, partners, 3, axis=2)(
            np.minimum(times + interval, times[-1])
        )
        data[paired] -= (
            later * (times > end) * np.clip((times[-1] - times - interval) / _FADE, 0, 1)
        )
        if filled:
            bridged = data[paired]
            fill_window(bridged, times, filled, "linear")
            data[paired] = bridged
    summary = (
        f"The response to the conditioning pulse, from {counted(alone.sum(), 'trial')} with a "
        "single pulse, was subtracted from the paired trials."
    )
    return out, StepRecord("conditioning", True, summary)
