"""Find the peaks of a TEP and give them their conventional names."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
import scipy  # its `signal` takes a second to load, so that waits until it is used

from tmsnet._core.resampling import p_values, random_signs
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError, WindowError
from tmsnet.tep._amplitudes import field_power
from tmsnet.tep._naming import name_peaks, nominal_latency_ms, polarity
from tmsnet.tep._options import TepOptions
from tmsnet.tep._signals import Eeg, Window, average_eeg, named_traces, trial_eeg

_COLUMNS = ["peak", "channel", "latency_ms", "amplitude_uv", "present", "reason"]
_VERTEX_CHANNELS = ("cz", "fcz", "cpz", "fz")
# A ripple on a larger wave is no peak: it must stand out by this many SD of the baseline,
_MIN_PROMINENCE_SD = 2.0
# and, where the baseline is all but free of noise, by this share of the whole response.
_MIN_PROMINENCE_SHARE = 0.03
_WEAK_RESPONSE_SD = 6.0
_WEAK_RESPONSE_P = 0.05
_MIN_TRIALS_TO_FLIP, _N_FLIPS, _FLIP_RATE_HZ = 10, 199, 200.0


@dataclass(frozen=True)
class _Search:
    """One average, with the samples in which its noise and its peaks are looked for."""

    eeg: Eeg
    options: TepOptions
    baseline: slice
    first: int

    @classmethod
    def of(cls, evoked: mne.Evoked, options: TepOptions | None, fill: Window | None) -> "_Search":
        eeg, options = average_eeg(evoked), options or TepOptions()
        first = int(np.searchsorted(eeg.times, fill[1] if fill else 0.0, side="right"))
        if len(eeg.times) - first < 3:
            raise WindowError("The epoch ends before any peak could follow the pulse.")
        return cls(eeg, options, eeg.baseline(options, fill), first)

    def maxima(self, trace: np.ndarray, *, relative: bool) -> pd.DataFrame:
        """The local maxima that stand out from the noise.

        With `relative`, that includes those between two waves that are clearly negative.
        """
        noise = trace[self.baseline].std()
        response = trace[self.first :] - trace[self.baseline].mean()
        least = max(_MIN_PROMINENCE_SD * noise, _MIN_PROMINENCE_SHARE * np.abs(response).max())
        found, properties = scipy.signal.find_peaks(response, prominence=least)
        height, prominence = response[found], properties["prominences"]
        threshold = self.options.peaks.threshold_sd * noise
        clear = (height > threshold) | (relative & (prominence - height > threshold))
        sample = found[clear] + self.first
        return pd.DataFrame(
            {
                "sample": sample,
                "latency_ms": np.round(self.eeg.times[sample] * 1e3, 3),
                "height": height[clear],
                "prominence": prominence[clear],
            }
        )

    def extrema(self, trace: np.ndarray) -> pd.DataFrame:
        relative = self.options.peaks.relative
        both = [self.maxima(sign * trace, relative=relative).assign(sign=sign) for sign in (1, -1)]
        return pd.concat(both).sort_values("sample", ignore_index=True).assign(hint=0.0)

    def field_maxima(self, power: np.ndarray) -> pd.DataFrame:
        """The GMFP has no sign, so the bend of the wave at the vertex hints at one."""
        found = self.maxima(power, relative=False).assign(sign=0, hint=0.0)
        lowered = [name.lower() for name in self.eeg.names]
        row = next((lowered.index(name) for name in _VERTEX_CHANNELS if name in lowered), None)
        if row is not None:
            vertex, times = self.eeg.data[row] - self.eeg.data.mean(axis=0), self.eeg.times
            sample = found["sample"].to_numpy()
            flanks = np.interp(np.outer([0.75, 1.25], times[sample]), times, vertex).mean(axis=0)
            found["hint"] = np.clip(4 * (vertex[sample] - flanks) / power[sample], -1, 1)
        return found

    def why_absent(self, expected_ms: float) -> str:
        if np.isnan(expected_ms):
            return "absent in the guide"
        if expected_ms < self.eeg.times[self.first] * 1e3:
            return "inside the filled pulse window"
        if expected_ms > self.eeg.times[-1] * 1e3:
            return "after the end of the epoch"
        return "no peak above the noise"


def find_peaks(
    evoked: mne.Evoked,
    options: TepOptions | None = None,
    *,
    fill_window: Window | None = None,
    guide: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Latency and amplitude of each named peak in the GMFP and at the chosen channels and groups.

    Parameters
    ----------
    evoked
        The average, in volts.
    options
        `peaks`, `channels`, `groups` and `baseline_ms`.
    fill_window
        The start and end in s of the samples that were filled in across the pulse. No peak is
        placed in or before it.
    guide
        A group's peaks: `peak, latency_ms`, and `channel` if they differ by channel. Each peak is
        then the largest one within `options.peaks.guide_ms` of the group's.

    Returns
    -------
    pandas.DataFrame
        `peak, channel, latency_ms, amplitude_uv, present, reason`. `channel` is "GMFP", a channel
        or a group. The amplitude is measured from zero. An absent peak has NaN and a reason.

    Raises
    ------
    WindowError
        If the baseline is under 20 ms or reaches outside the epoch, or the epoch ends at the pulse.
    SettingsError
        If a chosen channel is not a good EEG channel, or a group's name is taken.
    InputError
        If `guide` lacks a column, or lists a peak twice for a channel.

    Examples
    --------
    >>> from tmsnet.tep import find_peaks
    >>> from tmsnet.simulate import SimulationOptions, simulate_epochs
    >>> epochs = simulate_epochs(SimulationOptions(n_trials=40, sfreq=250)).epochs
    >>> peaks = find_peaks(epochs.average()).set_index(["channel", "peak"])
    >>> float(peaks.loc[("GMFP", "N100"), "latency_ms"])
    108.0
    """
    search = _Search.of(evoked, options, fill_window)
    names = search.options.peaks.names
    traces = {"GMFP": field_power(search.eeg.data), **named_traces(search.eeg, search.options)}
    rows = []
    for channel, trace in traces.items():
        found = search.field_maxima(trace) if channel == "GMFP" else search.extrema(trace)
        if guide is None:
            expected = {name: nominal_latency_ms(name) for name in names}
            chosen = name_peaks(found, names)
        else:
            expected = _guide_latencies(guide, channel, names)
            chosen = _follow_guide(found, expected, search.options.peaks.guide_ms)
        for name in names:
            if name in chosen:
                latency, sample = (found.at[chosen[name], key] for key in ("latency_ms", "sample"))
                rows.append((name, channel, latency, trace[sample] * 1e6, True, ""))
            else:
                reason = search.why_absent(expected[name])
                rows.append((name, channel, np.nan, np.nan, False, reason))
    return pd.DataFrame(rows, columns=_COLUMNS)


def main_peaks(
    evoked: mne.Evoked,
    options: TepOptions | None = None,
    *,
    fill_window: Window | None = None,
    epochs: mne.BaseEpochs | None = None,
) -> pd.DataFrame:
    """The GMFP peaks that are present: the times at which to map sources.

    It warns if the response is so weak that noise alone could have made them.

    Parameters
    ----------
    evoked
        The average, in volts.
    options
        `peaks` and `baseline_ms`.
    fill_window
        The start and end in s of the samples that were filled in across the pulse. No peak is
        placed in or before it.
    epochs
        All the recording's trials, in volts. Ten or more give an exact test of whether there is a
        response. Without them, the largest peak is held against the average's baseline.

    Returns
    -------
    pandas.DataFrame
        `peak, latency_ms`. If none lies near a named peak, the largest is returned under a name
        such as `GMFP450`.

    Raises
    ------
    InsufficientDataError
        If the GMFP has no peak above its baseline.
    WindowError
        If the baseline is under 20 ms or reaches outside the epoch, or the epoch ends at the pulse.
    """
    search = _Search.of(evoked, options, fill_window)
    power = field_power(search.eeg.data)
    found = search.field_maxima(power)
    if found.empty:
        raise InsufficientDataError(
            "The average shows no response: no peak of its GMFP exceeds the baseline by "
            f"{search.options.peaks.threshold_sd:g} SD. Check the pulse times and the cleaning, "
            "or lower tep.peaks.threshold_sd."
        )
    if epochs is not None and len(epochs) >= _MIN_TRIALS_TO_FLIP:
        p = _response_p(epochs, search.eeg.times[search.first])
        weak = p > _WEAK_RESPONSE_P
        why = (
            f"the average of {len(epochs)} trials does not stand out from their noise (p = {p:.2f})"
        )
    else:
        weak = found["height"].max() < _WEAK_RESPONSE_SD * power[search.baseline].std()
        why = f"no GMFP peak exceeds the baseline by {_WEAK_RESPONSE_SD:g} SD"
    if weak:
        warn(
            "weak-response",
            f"The response is weak: {why}. Noise alone can make such peaks, so treat them and "
            "their sources with caution.",
        )
    chosen = name_peaks(found, search.options.peaks.names)
    if not chosen:
        largest = int(found["height"].argmax())
        latency = found.at[largest, "latency_ms"]
        chosen = {f"GMFP{latency:.0f}": largest}
        warn(
            "no-usual-peak",
            f"No GMFP peak lies near those in tep.peaks.names, so the largest, at {latency:.0f} "
            "ms, is used instead.",
        )
    latencies = found["latency_ms"].to_numpy()[list(chosen.values())]
    return pd.DataFrame({"peak": list(chosen), "latency_ms": latencies})


def _response_p(epochs: mne.BaseEpochs, start: float) -> float:
    """How often the GMFP gets as large, at any time from `start`, with trials turned at random.

    With nothing locked to the pulse, a trial is as likely upside down, whatever the noise's
    spectrum. A short baseline holds too few waves to show how large noise can get.
    """
    trials = trial_eeg(epochs, at_least=_MIN_TRIALS_TO_FLIP, purpose="The test of a response")
    step = max(1, int(trials.sfreq // _FLIP_RATE_HZ))
    data = trials.data[..., np.searchsorted(trials.times, start) :: step]
    data = data - data.mean(axis=1, keepdims=True)
    signs = random_signs(len(data), _N_FLIPS + 1, np.random.default_rng(0)).astype(float)
    signs[0] = 1
    power = np.array([np.square(signs @ sample).sum(axis=1) for sample in data.transpose(2, 0, 1)])
    # No flip changes the trials' own power, which makes times comparable.
    own = np.square(data).sum(axis=(0, 1))
    largest = (power / np.maximum(own, np.finfo(float).tiny)[:, None]).max(axis=0)
    return float(p_values(largest[0], largest[1:], tie=0))


def _guide_latencies(guide: pd.DataFrame, channel: str, names: tuple[str, ...]) -> dict[str, float]:
    if not {"peak", "latency_ms"} <= set(guide.columns):
        raise InputError("A guide needs the columns peak and latency_ms, as find_peaks returns.")
    if "channel" in guide:
        guide = guide[guide["channel"] == channel]
    if guide["peak"].duplicated().any():
        raise InputError(f"The guide lists a peak twice for {channel}. Pass one condition's peaks.")
    return guide.set_index("peak")["latency_ms"].astype(float).reindex(names).to_dict()


def _follow_guide(
    found: pd.DataFrame, expected: dict[str, float], reach_ms: float
) -> dict[str, int]:
    """Give each extremum to the nearest of the guide's peaks, and keep each peak's largest."""
    chosen: dict[str, int] = {}
    for row in found.sort_values("height", ascending=False).itertuples():
        near = {
            name: abs(row.latency_ms - latency)
            for name, latency in expected.items()
            if abs(row.latency_ms - latency) <= reach_ms and row.sign in (0, polarity(name))
        }
        if near:
            chosen.setdefault(min(near, key=near.__getitem__), row.Index)
    return chosen
