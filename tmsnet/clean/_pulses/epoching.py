"""Cutting trials out of a recording, one at a time, at a rate low enough to hold them all."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd

from tmsnet._core.threads import thread_map
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import Recording, Window, is_epochs, seconds
from tmsnet.clean._data.reader import Reader, is_join
from tmsnet.clean._finishing.filters import decimate, decimation_reach, updated_info
from tmsnet.clean._options import CleanOptions
from tmsnet.clean._pulses.bridge import bridge
from tmsnet.clean._pulses.detection import Pulses, locate_pulses
from tmsnet.clean._pulses.fill import saturated_samples
from tmsnet.clean._pulses.repetitive import split_bursts_advice
from tmsnet.clean._records import span_ms
from tmsnet.errors import InputError, InsufficientDataError, WindowError

_EMG_WINDOW = (-0.3, 0.5)
_USUAL_SHARE = 0.2  # a fault on one channel in more trials than this is the channel's


@dataclass(frozen=True)
class Layout:
    """Where a trial begins and ends, in seconds from its time zero."""

    window: Window
    """The trial that the user gets."""
    padded: Window
    """The trial with the margins that filters need."""
    lead: float
    """How long before time zero the first pulse of a pair comes."""


def plan_layout(reader: Reader, pulses: Pulses, options: CleanOptions, padding: float) -> Layout:
    """The longest trials, up to a second each way, that most pulses leave room for."""
    zeros, sfreq = pulses.samples, reader.sfreq
    firsts, lasts = (np.array([group[end] for group in pulses.groups]) for end in (0, -1))
    lead = float(np.max(zeros - firsts) / sfreq)
    if not reader.continuous:
        room = window = (float(reader.inst.times[0]), float(reader.inst.times[-1]))
        if isinstance(options.epoch_ms, tuple):
            window = seconds(options.epoch_ms)
            if window[0] < room[0] - 1.5 / sfreq or window[1] > room[1] + 1.5 / sfreq:
                raise WindowError(f"clean.epoch_ms reaches past the data, {span_ms(room)}.")
            window = max(window[0], room[0]), min(window[1], room[1])
    else:
        bounds = np.array([reader.bounds(zero) for zero in zeros])
        every = np.r_[-np.inf, pulses.every, np.inf]
        since = (zeros - every[np.searchsorted(every, firsts) - 1]) / sfreq
        until = (every[np.searchsorted(every, lasts, "right")] - zeros) / sfreq
        # The response to the pulse before is given 600 ms to pass, where the rate allows.
        back = np.minimum(np.maximum(since - 0.6, 0.4 * since), (zeros - bounds[:, 0]) / sfreq)
        ahead = np.minimum(until - 0.02, (bounds[:, 1] - 1 - zeros) / sfreq)
        room = tuple(np.quantile([back, ahead], 0.2, axis=1, method="higher") * [-1, 1])
        window = -_whole_10ms(min(1 + lead, -room[0])), _whole_10ms(min(1, room[1]))
        if isinstance(options.epoch_ms, tuple):
            window = seconds(options.epoch_ms)
    bursts = split_bursts_advice(pulses.groups, sfreq) if reader.continuous else ""
    if window[0] > -lead - 0.02 or window[1] < 0.03:
        advice = bursts or "Set clean.epoch_ms, clean.pulses.group_ms or clean.pulses.zero."
        raise WindowError(
            f"Trials from {span_ms(window)} are too short: they need 20 ms before the first pulse "
            f"and 30 ms after time zero. {advice}"
        )
    if bursts:
        warn("trials-in-file", bursts)
    padded = (
        min(window[0], max(window[0] - padding, room[0])),
        max(window[1], min(window[1] + padding, room[1])),
    )
    return Layout(window, padded, lead)


def _whole_10ms(duration: float) -> float:
    return float(np.floor(100 * duration + 1e-6) / 100)


def time_grid(window: Window, sfreq: float) -> np.ndarray:
    """The numbers of the samples in `window`, with sample 0 at time 0."""
    return np.arange(np.ceil(window[0] * sfreq - 1e-3), np.floor(window[1] * sfreq + 1e-3) + 1)


def unusable_trials(
    reader: Reader, pulses: Pulses, layout: Layout, keep: tuple[int, ...]
) -> np.ndarray:
    """For each trial, why it cannot be cut out, or "" if it can."""
    reasons = np.full(len(pulses.samples), "", object)
    if not reader.continuous:
        return reasons
    first, last = (reader.samples(edge) for edge in layout.window)
    zeros, near = pulses.samples, reader.samples(0.05)
    for start, stop, name in reader.annotations():
        if name.lower().startswith("bad") and not is_join(name):
            only_the_pulse = (start >= zeros - near) & (stop <= zeros + near)
            overlaps = (start <= zeros + last) & (stop >= zeros + first) & ~only_the_pulse
            reasons[overlaps & ~pulses.trials["trial"].isin(keep)] = f"marked '{name}' in the file"
    starts, stops = np.searchsorted(pulses.every, [zeros + first, zeros + last + 1])
    crowded = np.array(
        [
            not np.isin(pulses.every[start:stop], group).all()
            for start, stop, group in zip(starts, stops, pulses.groups, strict=True)
        ]
    )
    if crowded.mean() > 0.5:
        warn(
            "trials-in-file",
            "Most trials reach into the next or the last pulse. Shorten clean.epoch_ms.",
        )
    else:
        reasons[crowded & ~pulses.trials["trial"].isin(keep)] = "too close to another pulse"
    bounds = np.array([reader.bounds(zero) for zero in zeros])
    outside = (zeros + first < bounds[:, 0]) | (zeros + last >= bounds[:, 1])
    outside |= np.isin(bounds[:, 0], reader.padding_starts)
    reasons[outside] = "too close to an end of the recording"
    return reasons


def cut_trials(
    reader: Reader,
    picks: np.ndarray,
    pulses: Pulses,
    chosen: np.ndarray,
    *,
    window: Window,
    gap: Window | None,
    factor: int,
    delays: np.ndarray,
) -> tuple[mne.BaseEpochs, np.ndarray]:
    """Read the `chosen` trials, bridge `gap` around every pulse, and decimate by `factor`.

    Also returns, by trial and channel, 1 where samples are missing and 2 where they are saturated.
    """
    grid = time_grid(window, reader.sfreq / factor).astype(int)
    first = grid[0] * factor - decimation_reach(factor)
    last = grid[-1] * factor + decimation_reach(factor)
    times = np.arange(first, last + 1) / reader.sfreq
    early = slice(*np.searchsorted(times, [-0.05, 0.1]))
    data = np.empty((len(chosen), len(picks), len(grid)))
    faults = np.zeros(data.shape[:2], int)

    def cut(row: int) -> None:
        trial = chosen[row]
        whole = round(delays[trial])
        zero = pulses.samples[trial] + whole
        piece = reader.around(picks, zero, first, last)
        if gap is not None:
            railed = saturated_samples(piece[:, early], times[early])
            faults[row, railed[:, times[early] > gap[1]].sum(axis=1) > reader.samples(0.002)] = 2
            low, high = reader.bounds(zero)
            nearby = pulses.every[(pulses.every >= low) & (pulses.every < high)] - zero - first
            _bridge_pulses(piece, nearby[(nearby >= 0) & (nearby < len(times))], gap, reader)
        missing = ~np.isfinite(piece).all(axis=1)
        piece[missing], faults[row, missing] = 0, 1
        data[row] = decimate(piece, factor, delays[trial] - whole)

    thread_map(cut, range(len(chosen)), "Cutting trials")
    info = updated_info(mne.pick_info(reader.info, picks), reader.sfreq / factor)
    tmin = grid[0] * factor / reader.sfreq
    return make_epochs(data, info, tmin, reader, pulses.trials.iloc[chosen]), faults


def _bridge_pulses(piece: np.ndarray, samples: np.ndarray, gap: Window, reader: Reader) -> None:
    before, after = int(np.floor(gap[0] * reader.sfreq + 1e-6)), reader.samples(gap[1]) + 1
    if len(samples):
        for group in np.split(samples, 1 + np.flatnonzero(np.diff(samples) > after - before)):
            # Holding still until the pulse keeps decimation from spreading the ramp backwards.
            start = max(group[0] + before, 1)
            piece[:, start : group[0]] = piece[:, [start - 1]]
            bridge(piece, group[0], group[-1] + after, "linear", reader.sfreq)


def blame_faults(faults: np.ndarray, names: list[str], bad: list[str]) -> tuple[dict, np.ndarray]:
    """Give up a channel if its fault recurs, and the trial if not. Return the reasons of each."""
    words = np.array(["", "missing samples", "saturated after the pulse"], object)
    faults = np.where(np.isin(names, bad), 0, faults)
    local = faults[(faults > 0).mean(axis=1) <= 0.5]
    recurs = (local > 0).sum(axis=0) > _USUAL_SHARE * len(local)
    channels = {names[c]: words[local[:, c].max()] for c in np.flatnonzero(recurs)}
    return channels, words[faults[:, ~recurs].max(axis=1, initial=0)]


def make_epochs(
    data: np.ndarray, info: mne.Info, tmin: float, reader: Reader, trials: pd.DataFrame
) -> mne.BaseEpochs:
    """Trials with their number, time and marker, and whatever metadata the input had."""
    metadata = trials[["trial", "onset_s", "marker"]].reset_index(drop=True)
    if is_epochs(reader.inst) and reader.inst.metadata is not None:
        own = reader.inst.metadata.iloc[trials["sample"] // len(reader.inst.times)]
        own = own.drop(columns=metadata.columns, errors="ignore").reset_index(drop=True)
        metadata = pd.concat([metadata, own], axis=1)
    codes, names = pd.factorize(trials["marker"].replace("", "pulse"), sort=True)
    samples = np.round(trials["sample"].to_numpy() * info["sfreq"] / reader.sfreq).astype(int)
    return mne.EpochsArray(
        data,
        info,
        np.c_[samples, np.zeros_like(codes), codes + 1],
        tmin,
        event_id={name: code + 1 for code, name in enumerate(names)},
        metadata=metadata,
        proj=False,
        verbose="warning",
    )


def epoch_emg(inst: Recording, options: CleanOptions | None = None) -> mne.BaseEpochs:
    """Cut out the EMG channels from -300 to 500 ms around every pulse, as recorded.

    Parameters
    ----------
    inst
        Continuous data, or trials, which keep their length. The recording need have no EEG.
    options
        Only `pulses` is used, to find the pulses.

    Returns
    -------
    mne.Epochs
        (trial, channel, time) in V. Samples beyond the recording's ends are NaN. The metadata hold
        `trial`, `onset_s` and `marker`.

    Raises
    ------
    InsufficientDataError
        If `inst` is an average.
    InputError
        If there is no EMG channel, or no pulse is found.
    """
    reader = Reader(inst)
    if not len(mne.pick_types(reader.info, emg=True, exclude=())):
        raise InputError("The recording has no EMG channel. Give its type in input.types.")
    if isinstance(inst, mne.Evoked):
        raise InsufficientDataError("An average holds no single MEPs. Use the single trials.")
    return cut_emg(reader, locate_pulses(reader, (options or CleanOptions()).pulses))


def cut_emg(reader: Reader, pulses: Pulses) -> mne.BaseEpochs:
    """`epoch_emg`, for pulses that have been found."""
    picks = mne.pick_types(reader.info, emg=True, exclude=())
    window = _EMG_WINDOW if reader.continuous else reader.inst.times[[0, -1]]
    first, last = (reader.samples(edge) for edge in window)
    data = np.stack(
        [
            reader.around(picks, zero, first, last, repeat_edge=not reader.continuous)
            for zero in pulses.samples
        ]
    )
    info = mne.pick_info(reader.info, picks)
    return make_epochs(data, info, first / reader.sfreq, reader, pulses.trials)
