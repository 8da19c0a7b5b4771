"""Finding the pulses, from their artifact and their markers together."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.resampling import nearest
from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import Recording, is_epochs
from tmsnet.clean._data.reader import Reader
from tmsnet.clean._options import PulseOptions
from tmsnet.clean._pulses.markers import (
    Markers,
    event_names,
    guess_pulse_markers,
    label_pulses,
    named_markers,
    read_markers,
    share_near,
    with_lost_markers,
)
from tmsnet.clean._pulses.repetitive import LONGEST_BURST, describe_repetitive, repetitive_trials
from tmsnet.clean._pulses.spikes import Spike, find_spikes, scan
from tmsnet.clean._records import StepRecord, counted
from tmsnet.errors import InputError
from tmsnet.limits import MAX_TRIALS

_MARKER_REACH = 0.05  # s; a marker this close to a pulse belongs to it
_NEAR_MARKER = 0.01  # s; a trusted marker is no further from its artifact
_AFTERMATH = 0.05  # s in which a spike is the last pulse's twitch, unless it looks like a pulse
_WEAKEST = 0.15  # the share of the usual height that an unmarked pulse must reach
_CLEAR_STEP = 500e-6  # V; a smaller spike in ready-cut trials may be only what cleaning left


@dataclass(frozen=True)
class Pulses:
    """The pulses of a recording, in the samples of its `Reader`."""

    trials: pd.DataFrame
    """A row a trial: `trial, sample, onset_s, marker, marker_lag_ms, has_artifact`."""
    groups: list[np.ndarray]
    """The samples of each trial's pulses."""
    every: np.ndarray
    """The samples of all pulses, those that belong to no trial included."""
    record: StepRecord
    timed_by_input: bool = False
    """Whether ready-cut trials kept their own time zero, for lack of a clear artifact."""

    @property
    def samples(self) -> np.ndarray:
        """Time zero of each trial."""
        return self.trials["sample"].to_numpy()

    def next_in_trial(self, used: np.ndarray) -> int | None:
        """The fewest samples from time zero to a later pulse of a `used` trial, as in a train."""
        zeros = self.samples
        delays = np.concatenate([self.groups[row] - zeros[row] for row in np.flatnonzero(used)])
        return int(delays[delays > 0].min()) if (delays > 0).any() else None

    @property
    def intervals(self) -> np.ndarray:
        """The samples from the pulse before time zero in each trial, or 0 if there is none."""
        pairs = zip(self.groups, self.samples, strict=True)
        return np.array([zero - g[g < zero][-1] if g[0] < zero else 0 for g, zero in pairs])

    @property
    def has_artifact(self) -> bool:
        """Whether the pulses show in the signal."""
        return bool(self.trials["has_artifact"].mean() >= 0.2)


def find_pulses(inst: Recording, options: PulseOptions | None = None) -> pd.DataFrame:
    """Find the TMS pulses in continuous data, in trials or in an average.

    Markers are checked against the artifact and moved onto it; pulses without a marker are found
    too. Blocks of repetitive stimulation among other trials are left out, with a warning.

    Parameters
    ----------
    inst
        The recording, in V. EEG channels are searched, or EMG channels if there are no others.
    options
        The detector, the markers, and how pulses are grouped into trials.

    Returns
    -------
    pandas.DataFrame
        A row a pulse: `trial` (shared by the pulses of a pair or train), `sample` and `onset_s`
        (from the first stored sample; if the data are already cut, the trial's own sample and
        time), `is_zero` (whether it is its trial's time zero), `marker`, `marker_lag_ms` (the
        marker's delay after the pulse) and `has_artifact`.

    Raises
    ------
    SettingsError
        If `options.markers` names an unknown marker.
    InputError
        If no pulse is found, it is unclear which markers are pulses, or there is no good EEG or EMG
        channel.
    """
    reader = Reader(inst)
    pulses = locate_pulses(reader, options or PulseOptions())
    table = pulses.trials.loc[pulses.trials.index.repeat([len(g) for g in pulses.groups])]
    samples = np.concatenate(pulses.groups)
    table = table.assign(is_zero=samples == table["sample"].to_numpy())
    start = 0.0
    if not reader.continuous:
        samples, start = samples % len(inst.times), inst.times[0]
    table = table.assign(sample=samples, onset_s=start + samples / reader.sfreq)
    columns = ["trial", "sample", "onset_s", "is_zero", "marker", "marker_lag_ms", "has_artifact"]
    return table[columns].reset_index(drop=True)


def search_channels(info: mne.Info) -> np.ndarray:
    """The channels in which to look for the artifact."""
    for kind in ("eeg", "emg"):
        if len(picks := mne.pick_types(info, exclude="bads", **{kind: True})):
            return picks
    raise InputError("The recording has no good EEG or EMG channel. Check the channel types.")


def locate_pulses(reader: Reader, options: PulseOptions) -> Pulses:
    """`find_pulses`, in the form that the other steps work from."""
    spikes = []
    if options.method != "markers":
        spikes = scan(reader, search_channels(reader.info), options.method, options.threshold)
    locate = _locate_in_continuous if reader.continuous else _locate_in_trials
    pulses = locate(reader, spikes, options)
    if options.method == "markers":
        # The markers give the times, but only the signal can say whether there is a pulse to fill.
        shown = [_shows_artifact(reader, sample, options) for sample in pulses.samples]
        pulses.trials["has_artifact"] = shown
        pulses.record.details["n_with_artifact"] = sum(shown)
    return pulses


def _shows_artifact(reader: Reader, sample: int, options: PulseOptions) -> bool:
    before, reach = reader.samples(0.1), reader.samples(_NEAR_MARKER)
    data = reader.around(search_channels(reader.info), sample, -before, 2 * reach)
    spikes = find_spikes(data, reader.sfreq, "threshold", options.threshold, -before)
    return any(spike.sample + spike.held >= -reach and spike.sample <= reach for spike in spikes)


def _locate_in_continuous(reader: Reader, spikes: list[Spike], options: PulseOptions) -> Pulses:
    reach = reader.samples(_MARKER_REACH)
    markers = read_markers(reader)
    if options.markers:
        markers = {k: markers[k] for k in named_markers(options.markers, list(markers))}
    seen = _choose_pulses(spikes, markers, reader)
    if _are_meps(seen, markers, reader):
        seen = seen[:0]
    if not options.markers:
        kinds = [k for k, samples in markers.items() if share_near(samples, seen, reach) >= 0.5]
        if not kinds and not _speak_for_themselves(seen, spikes, markers, options.threshold):
            seen, kinds = seen[:0], guess_pulse_markers(markers, reach)
        elif markers and not kinds:
            warn("markers", "No marker lies within 50 ms of the pulses, so markers were ignored.")
        markers = {name: markers[name] for name in kinds}

    unseen = _markers_without_pulse(markers, seen, reach)
    trusted = bool(options.markers) or not len(seen)
    every = np.union1d(seen, unseen) if trusted else seen
    groups = np.split(
        every, 1 + np.flatnonzero(np.diff(every) > options.group_ms * reader.sfreq / 1e3)
    )
    table = _label_groups(groups, markers, reader, options)
    table["has_artifact"] = np.isin(table["sample"], seen)
    if options.markers:
        marked = table["marker_lag_ms"].notna().to_numpy()
        table = table[marked].reset_index(drop=True)
        groups = [group for group, keep in zip(groups, marked, strict=True) if keep]
    table.insert(1, "onset_s", table["sample"] / reader.sfreq)
    table, groups, left_out = _without_repetitive(table, groups, reader, options)
    check_limit(len(table), MAX_TRIALS, "trials")
    table.insert(0, "trial", np.arange(len(table)))
    table["marker"] = with_lost_markers(table["marker"].tolist())
    if len(unseen) and not trusted:
        warn(
            "markers",
            f"{counted(len(unseen), 'marker')} with no pulse artifact went unused. To analyse "
            "every marker, name it in clean.pulses.markers.",
        )
    elif not len(seen) and options.method != "markers" and not options.markers:
        warn(
            "markers",
            f"No pulse artifact was found. The markers '{', '.join(markers)}' were taken as "
            "pulses.",
        )
    record = _describe(table, groups, options, reader.sfreq)
    record.summary += left_out
    return Pulses(table, groups, every, record)


def _without_repetitive(
    table: pd.DataFrame, groups: list[np.ndarray], reader: Reader, options: PulseOptions
) -> tuple[pd.DataFrame, list[np.ndarray], str]:
    """The trials that are left, and what to add to the record's summary."""
    timed = table if reader.continuous else table.assign(onset_s=np.nan)
    found = repetitive_trials(timed, groups, reader.sfreq, options)
    if not found.any():
        return table, groups, ""
    kept = [group for group, drop in zip(groups, found, strict=True) if not drop]
    summary = describe_repetitive(timed, groups, found)
    return table[~found].reset_index(drop=True), kept, f" {summary}"


def _speak_for_themselves(
    seen: np.ndarray, spikes: list[Spike], markers: Markers, threshold: float
) -> bool:
    """Whether spikes that no marker confirms are too many and too sharp to be glitches."""
    if len(seen) < max([3, *(len(samples) / 4 for samples in markers.values())]):
        return False
    heights = [spike.height for spike in spikes if spike.sample in seen and not spike.held]
    return len(heights) < len(seen) / 2 or bool(np.median(heights) >= 2 * threshold)


def _locate_in_trials(reader: Reader, spikes: list[Spike], options: PulseOptions) -> Pulses:
    reach, zeros = reader.samples(_MARKER_REACH), reader.zeros
    seen = _choose_pulses(spikes, {"": zeros}, reader)
    if share_near(zeros, seen, reach) < 0.2:
        seen = seen[:0]
    steps = [np.abs(spike.step).max() for spike in spikes if spike.sample in seen]
    retime = bool(steps) and np.median(steps) >= _CLEAR_STEP
    groups, found = [], []
    for zero in zeros:
        low, high = reader.bounds(zero)
        inside = seen[(seen >= low) & (seen < high)]
        joined = 1 + np.flatnonzero(np.diff(inside) > options.group_ms * reader.sfreq / 1e3)
        near = [g for g in np.split(inside, joined) if share_near(g, np.array([zero]), reach)]
        found.append(bool(near))
        groups.append(near[0] if near and retime else np.array([zero]))
    # Whoever cut the trials chose which pulse of a group is time zero.
    samples = np.array([g[np.argmin(np.abs(g - z))] for g, z in zip(groups, zeros, strict=True)])
    table = _trial_identities(reader).assign(
        sample=samples,
        marker=event_names(reader),
        marker_lag_ms=1e3 * (zeros - samples) / reader.sfreq,
        has_artifact=found,
    )
    every = np.union1d(seen if retime else seen[:0], samples)
    if options.markers and is_epochs(reader.inst):
        wanted = table["marker"].isin(named_markers(options.markers, list(set(table["marker"]))))
        groups = [group for group, keep in zip(groups, wanted, strict=True) if keep]
        table = table[wanted].reset_index(drop=True)
    table, groups, left_out = _without_repetitive(table, groups, reader, options)
    record = _describe(table, groups, options, reader.sfreq)
    if not retime:
        record.summary = "The pulse was taken to be at the time that the input gives."
    record.summary += left_out
    return Pulses(table, groups, every, record, timed_by_input=not retime)


def _trial_identities(reader: Reader) -> pd.DataFrame:
    """`trial` and `onset_s` of ready-cut trials: from their metadata, or else their order."""
    table = pd.DataFrame({"trial": np.arange(len(reader.zeros)), "onset_s": np.nan})
    metadata = reader.inst.metadata if is_epochs(reader.inst) else None
    if metadata is not None:
        trial = metadata.get("trial")
        if trial is not None and pd.api.types.is_integer_dtype(trial) and trial.is_unique:
            table["trial"] = trial.to_numpy(int)
        if "onset_s" in metadata:
            table["onset_s"] = metadata["onset_s"].to_numpy(float)
    return table


def _choose_pulses(spikes: list[Spike], markers: Markers, reader: Reader) -> np.ndarray:
    """The samples of the spikes or gaps that are pulses."""
    gaps = [spike for spike in spikes if spike.held]
    sharp = _without_aftermath([spike for spike in spikes if not spike.held], reader)
    pulses = _pulse_like(sharp, markers, reader.samples(_MARKER_REACH))
    starts = np.array([gap.sample for gap in gaps], int)
    # A gap that opens with a spike is a saturated amplifier, and is timed by that spike.
    if not gaps or (len(pulses) and share_near(pulses, starts, reader.samples(_AFTERMATH)) < 0.5):
        return pulses
    marked = np.unique(np.concatenate([starts[:0], *markers.values()]))
    chosen = []
    for gap in gaps:
        # The hold begins some time ahead of the pulse, so a marker inside it is the better time.
        inside = marked[(marked >= gap.sample - 1) & (marked <= gap.sample + gap.held)]
        ahead = pulses[(pulses <= gap.sample) & (pulses >= gap.sample - reader.samples(0.003))]
        chosen.append([*inside, *ahead, gap.sample][0])
    return np.unique(chosen)


def _without_aftermath(spikes: list[Spike], reader: Reader) -> list[Spike]:
    """Drop the ringing and the twitch after a pulse, but not the second pulse of a pair."""
    kept: list[Spike] = []
    for spike in spikes:
        if not kept or spike.sample - kept[-1].sample > reader.samples(_AFTERMATH):
            kept.append(spike)
        elif kept[-1].height < _WEAKEST * spike.height:
            kept[-1] = spike
        elif (
            spike.sample - kept[-1].sample >= max(2, reader.samples(0.001))
            and spike.height >= 0.5 * kept[-1].height
            and _cosine(spike.step, kept[-1].step) > 0.8
        ):
            kept.append(spike)
    return kept


def _pulse_like(spikes: list[Spike], markers: Markers, reach: int) -> np.ndarray:
    """Spikes that are marked, or as high as a pulse and spread over the scalp like one."""
    samples = np.array([spike.sample for spike in spikes], int)
    if not spikes:
        return samples
    heights = np.array([spike.height for spike in spikes])
    marked = np.zeros(len(spikes), bool)
    for times in markers.values():
        if share_near(times, samples, reach) >= 0.5:
            closest = nearest(samples, times)
            marked[closest[np.abs(samples[closest] - times) <= reach]] = True
    # The third highest is the yardstick, so that one or two glitches cannot be.
    ranked = np.sort(heights[marked] if marked.any() else heights)[::-1]
    high = heights >= _WEAKEST * ranked[min(2, (len(ranked) - 1) // 2)]
    spreads = np.sqrt(np.abs([spike.step for spike in spikes]))
    usual = np.median(spreads[marked if marked.any() else high], axis=0)
    alike = np.array([_cosine(spread, usual) > 0.7 for spread in spreads])
    return samples[marked | (high & alike)]


def _cosine(first: np.ndarray, second: np.ndarray) -> float:
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))


def _are_meps(seen: np.ndarray, markers: Markers, reader: Reader) -> bool:
    """In EMG without an artifact, the sharpest thing after each marker is the MEP."""
    if not len(seen) or not markers or len(mne.pick_types(reader.info, eeg=True)):
        return False
    marked = np.unique(np.concatenate(list(markers.values())))
    delays = (seen - marked[nearest(marked, seen)]) / reader.sfreq
    return bool(0.012 < np.median(delays) < 0.08)


def _markers_without_pulse(markers: Markers, seen: np.ndarray, reach: int) -> np.ndarray:
    """The samples of such markers, with doubles counted once."""
    samples = np.unique(np.concatenate([seen[:0], *markers.values()]))
    if len(seen) and len(samples):
        samples = samples[np.abs(seen[nearest(seen, samples)] - samples) > reach]
    return samples[np.diff(samples, prepend=-np.inf) > reach]


def _label_groups(
    groups: list[np.ndarray], markers: Markers, reader: Reader, options: PulseOptions
) -> pd.DataFrame:
    """Time zero and the marker of each group, whichever of its pulses is marked."""
    labels, lags = label_pulses(np.concatenate(groups), markers, reader.samples(_MARKER_REACH))
    # Uneven bursts are of one protocol, and so are all timed alike.
    durations = pd.Series([np.ptp(group) for group in groups])
    usual = durations.groupby(np.array([len(group) for group in groups])).transform("median")
    rows, start = [], 0
    for group, burst in zip(groups, usual <= reader.samples(LONGEST_BURST), strict=True):
        last = options.zero == "last" or (options.zero == "auto" and burst)
        best = start + np.argmin(
            np.nan_to_num(np.abs(lags[start : start + len(group)]), nan=np.inf)
        )
        rows.append((group[-1 if last else 0], labels[best], 1e3 * lags[best] / reader.sfreq))
        start += len(group)
    return pd.DataFrame(rows, columns=["sample", "marker", "marker_lag_ms"])


def _describe(
    table: pd.DataFrame, groups: list[np.ndarray], options: PulseOptions, sfreq: float
) -> StepRecord:
    lags = table["marker_lag_ms"].dropna()
    details: CleaningStepDetails = {
        "method": options.method,
        "n_trials": len(table),
        "n_pulses": sum(len(group) for group in groups),
        "n_with_artifact": int(table["has_artifact"].sum()),
        "n_unmarked": len(table) - len(lags),
        "markers": sorted(set(table["marker"]) - {""}),
        "marker_lag_ms": float(lags.median()) if len(lags) else None,
        "marker_jitter_ms": float(lags.std(ddof=0)) if len(lags) else None,
    }
    if not table["has_artifact"].any():
        summary = f"The markers gave the times of {counted(details['n_pulses'], 'pulse')}."
        return StepRecord("pulses", True, summary, details)
    summary = f"The artifact gave the times of {counted(sum(map(len, groups)), 'pulse')}"
    if details["n_pulses"] != len(table):
        summary += f" in {counted(len(table), 'trial')}"
    if len(lags) and lags.abs().max() > 1e3 / sfreq:
        summary += f"; the markers were off by {lags.mean():.1f} ± {lags.std(ddof=0):.1f} ms"
    if 0 < len(lags) < len(table):
        summary += f"; {details['n_unmarked']} had no marker"
    return StepRecord("pulses", True, summary + ".", details)
