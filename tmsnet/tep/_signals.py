"""Checked access to the EEG of an average or of trials: channels, windows and the site."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import mne
import numpy as np

from tmsnet._core.options import suggest
from tmsnet.errors import (
    InputError,
    InsufficientDataError,
    NonFiniteError,
    SettingsError,
    WindowError,
)
from tmsnet.tep._options import TepOptions

Window = tuple[float, float]

_N_LOCAL = 9
_EARLY_RESPONSE_MS = (20.0, 70.0)
_AUTO_BASELINE_MS = (-500.0, -10.0)
_MIN_BASELINE_MS = 20.0
_NEAR_SITE_M = 0.045  # a little over one step of the 10-10 system


@dataclass(frozen=True)
class Eeg:
    """The good EEG channels, in volts, as (channel, time) or (trial, channel, time)."""

    data: np.ndarray
    times: np.ndarray
    names: list[str]
    info: mne.Info

    @property
    def sfreq(self) -> float:
        return float(self.info["sfreq"])

    def window(self, window_ms: Window, setting: str) -> slice:
        """The samples from the start of the window up to, but not including, its end."""
        position = (np.array(window_ms) / 1e3 - self.times[0]) * self.sfreq
        # The margin absorbs the single precision in which FIF files store their first time.
        start, stop = np.ceil(position - 0.01).astype(int)
        span = f"{window_ms[0]:g} to {window_ms[1]:g} ms ({setting})"
        if start < 0 or stop > len(self.times):
            raise WindowError(
                f"The window {span} reaches outside the epoch, which runs from "
                f"{self.times[0] * 1e3:.0f} to {self.times[-1] * 1e3:.0f} ms. "
                "Use longer epochs or another window."
            )
        if stop <= start:
            raise WindowError(f"The window {span} holds no sample at {self.sfreq:g} Hz. Widen it.")
        return slice(start, stop)

    def baseline(self, options: TepOptions, fill_window: Window | None = None) -> slice:
        """The samples of `tep.baseline_ms`, ending before any filled-in pulse."""
        if options.baseline_ms == "auto":
            start, stop = max(_AUTO_BASELINE_MS[0], self.times[0] * 1e3), _AUTO_BASELINE_MS[1]
        else:
            start, stop = options.baseline_ms
        stop = min(stop, fill_window[0] * 1e3 if fill_window else 0.0)
        if stop - start < _MIN_BASELINE_MS:
            raise WindowError(
                f"The noise cannot be measured: that takes at least {_MIN_BASELINE_MS:g} ms of "
                "baseline before the pulse. Use longer epochs, or change tep.baseline_ms."
            )
        return self.window((start, stop), "tep.baseline_ms")

    def index(self, name: str, setting: str) -> int:
        """The row of a channel, whatever the case of its name."""
        if name in self.names:
            return self.names.index(name)
        lowered = [known.lower() for known in self.names]
        if name.lower() not in lowered:
            raise SettingsError(
                f"'{name}' ({setting}) is not among the good EEG channels. "
                f"{suggest(name, self.names)}"
            )
        return lowered.index(name.lower())

    def indices(self, names: Sequence[str], setting: str) -> list[int]:
        return [self.index(name, setting) for name in names]


def average_eeg(evoked: mne.Evoked) -> Eeg:
    if not isinstance(evoked, mne.Evoked):
        raise InputError(
            f"This measure needs an average (mne.Evoked), not {type(evoked).__name__}. "
            "Make one with tmsnet.tep.average."
        )
    return _good_eeg(evoked)


def trial_eeg(epochs: mne.BaseEpochs, *, at_least: int, purpose: str) -> Eeg:
    if not isinstance(epochs, mne.BaseEpochs):
        raise InputError(f"{purpose} needs single trials, not {type(epochs).__name__}.")
    if not epochs.preload:
        with mne.use_log_level("warning"):
            epochs = epochs.copy().load_data()
    if len(epochs) < at_least:
        raise InsufficientDataError(
            f"{purpose} needs at least {at_least} trial{'s' * (at_least > 1)}, "
            f"and there are {len(epochs)}."
        )
    return _good_eeg(epochs)


def _good_eeg(inst: mne.Evoked | mne.BaseEpochs) -> Eeg:
    picks = mne.pick_types(inst.info, eeg=True, exclude="bads")
    if not len(picks):
        raise InsufficientDataError("The data have no good EEG channel.")
    is_whole = len(picks) == len(inst.ch_names)
    if isinstance(inst, mne.BaseEpochs) and is_whole:
        data = inst.get_data(copy=False).view()
        data.flags.writeable = False
    else:
        data = inst.get_data(picks)
    names = [inst.ch_names[pick] for pick in picks]
    finite = np.isfinite(data).all(axis=-1).reshape(-1, len(names)).all(axis=0)
    if not finite.all():
        raise NonFiniteError(
            f"There is NaN or infinity in {', '.join(np.array(names)[~finite][:8])}. "
            "Mark these channels as bad, or repair them."
        )
    if not any(np.ptp(part, axis=-1).any() for part in data):
        raise InsufficientDataError("Every EEG channel is flat, so there is nothing to measure.")
    info = inst.info if is_whole else mne.pick_info(inst.info, picks, verbose="warning")
    return Eeg(data, inst.times, names, info)


def after_fill(window_ms: Window, fill_window: Window | None) -> Window:
    """The part of a window that follows the filled-in pulse."""
    if fill_window is None:
        return window_ms
    return max(window_ms[0], fill_window[1] * 1e3), window_ms[1]


def site_index(eeg: Eeg, options: TepOptions) -> int:
    """The row of the electrode under the coil, or of the nearest if the cap lacks that one."""
    name = standard_name(options.site)
    if name and name.lower() not in map(str.lower, eeg.names):
        distance = np.linalg.norm(_positions(eeg) - _standard_positions()[name], axis=1)
        if distance.min() <= _NEAR_SITE_M:
            return int(distance.argmin())
    if options.site != "auto":
        return eeg.index(options.site, "tep.site")
    early = eeg.data[..., eeg.window(_EARLY_RESPONSE_MS, "the search for tep.site")]
    early = early.mean(axis=0) if early.ndim == 3 else early
    return int(np.argmax(np.square(early - early.mean(axis=0)).sum(axis=1)))


def local_indices(eeg: Eeg, options: TepOptions) -> np.ndarray:
    """The rows of the electrode under the coil and of its nearest neighbours, up to eight."""
    site = site_index(eeg, options)
    if len(eeg.names) <= _N_LOCAL:
        return np.roll(np.arange(len(eeg.names)), -site)
    positions = _positions(eeg)
    distance = np.linalg.norm(positions - positions[site], axis=1)
    return np.argsort(distance, kind="stable")[:_N_LOCAL]


def standard_name(word: str) -> str | None:
    """The 10-05 electrode that a word names, in whatever case."""
    return next((name for name in _standard_positions() if name.lower() == word.lower()), None)


@cache
def _standard_positions() -> dict[str, np.ndarray]:
    """In head coordinates, m."""
    montage = mne.channels.make_standard_montage("fsaverage_1005")
    montage.apply_trans(mne.channels.compute_native_head_t(montage))
    return montage.get_positions()["ch_pos"]


def _positions(eeg: Eeg) -> np.ndarray:
    stored = np.array([channel["loc"][:3] for channel in eeg.info["chs"]])
    if np.isfinite(stored).all() and stored.any(axis=1).all():
        return stored
    by_name = {name.lower(): position for name, position in _standard_positions().items()}
    unknown = [name for name in eeg.names if name.lower() not in by_name]
    if unknown:
        raise InputError(
            f"Local measures need electrode positions, and {', '.join(unknown[:8])} have neither "
            "a position nor a 10-05 name. Set a montage."
        )
    return np.array([by_name[name.lower()] for name in eeg.names])


def named_traces(eeg: Eeg, options: TepOptions) -> dict[str, np.ndarray]:
    """The time course of each channel and channel group that the settings name."""
    if options.channels == "auto":
        rows = [row for row, name in enumerate(eeg.names) if name.lower() == "cz"]
    else:
        rows = eeg.indices(options.channels, "tep.channels")
    traces = {eeg.names[row]: eeg.data[row] for row in rows}
    for group, members in options.groups.items():
        if group in (*eeg.names, "GMFP", "LMFP"):
            raise SettingsError(f"The name '{group}' is taken. Rename that group in tep.groups.")
        traces[group] = eeg.data[eeg.indices(members, f"tep.groups.{group}")].mean(axis=0)
    return traces
