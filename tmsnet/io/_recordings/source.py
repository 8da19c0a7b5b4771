"""A recording between its format's reader and the corrections that all formats share."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF

from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._positions.layout import Layout
from tmsnet.io._tables.text import listing
from tmsnet.limits import MAX_CHANNELS, MAX_SAMPLES, MAX_TRIALS

Recording: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked

VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "nV": 1e-9}
LONGEST_TRIAL_S = 30  # a single stretch that is longer is continuous, wherever its time starts
BOUNDARY = ("BAD boundary", "EDGE boundary")  # MNE's marks for a break in the recording

_TYPES = {
    **{kind: kind for kind in ("eeg", "emg", "eog", "ecg", "misc", "stim")},
    **{"heog": "eog", "veog": "eog", "ekg": "ecg", "trig": "stim", "trigger": "stim"},
    **dict.fromkeys(("audio", "eyegaze", "gsr", "ppg", "pupil", "resp", "sysclock"), "misc"),
    **dict.fromkeys(("temp", "other", "ecog", "seeg", "dbs"), "misc"),
}


class AssumedLayout(NamedTuple):
    """A last resort for channels with neither 10-05 names nor positions."""

    layout: Layout
    how: str  # what became of the channels, for the warning


@dataclass
class Source:
    """`inst` is the reader's own, and is corrected in place."""

    name: str
    inst: Recording
    unit: float = 1.0  # the volts that the reader took one stored unit to be
    gains: dict[str, float] = field(default_factory=dict)  # factors still to apply to channels
    layout: Layout | None = None
    assumed_layout: AssumedLayout | None = None
    reference: str | None = None
    declared_types: set[str] = field(default_factory=set)  # channels that a sidecar typed
    chosen_types: set[str] = field(default_factory=set)  # channels that the user typed

    def names(self, *kinds: str) -> list[str]:
        types = self.inst.get_channel_types()
        return [name for name, kind in zip(self.inst.ch_names, types, strict=True) if kind in kinds]

    def probe(self, names: Sequence[str]) -> np.ndarray:
        """Short stretches from all over the recording: (stretch, channel, time), with the gains."""
        picks = [self.inst.ch_names.index(name) for name in names]
        if isinstance(self.inst, mne.Evoked):
            data = self.inst.data[np.newaxis, picks]
        elif isinstance(self.inst, mne.BaseEpochs):
            data = self.inst.get_data(copy=False)[np.ix_(_spread(len(self.inst)), picks)]
        else:
            length = min(self.inst.n_times, max(round(self.inst.info["sfreq"] / 2), 16))
            starts = length * _spread(self.inst.n_times // length)
            data = np.array([self.inst.get_data(picks, start, start + length) for start in starts])
        return data * np.array([self.gains.get(name, 1.0) for name in names])[:, np.newaxis]


def _spread(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, 9).round().astype(int))


def volts_per_unit(unit: str) -> float | None:
    """The size of a unit of voltage, however it is spelt, or None for any other unit."""
    text = re.sub(r"(?:Â?µ|μ|Î¼|\x83Ê|[mM]icro)\s*", "u", unit.strip()).casefold()
    text = re.sub(r"olts?$", "", text.replace("milli", "m").replace("nano", "n"))
    return {name.casefold(): size for name, size in VOLTS.items()}.get(text)


def current_density_error(name: str) -> InputError:
    return InputError(
        f"{name} holds current source density (CSD, a surface Laplacian), and cleaning and source "
        "imaging need potentials. Give the data from before that transform."
    )


def declared_type(text: object) -> str | None:
    """Our type for one that a file declares."""
    return _TYPES.get(text.strip().casefold()) if isinstance(text, str) else None


def retype(inst: Recording, types: Mapping[str, str]) -> None:
    current = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))
    changed = {name: kind for name, kind in types.items() if current[name] != kind}
    for channel in inst.info["chs"]:
        if changed.get(channel["ch_name"]) == "misc":  # MNE retypes no channel of a rare unit
            channel["unit"] = FIFF.FIFF_UNIT_NONE
    if changed:
        inst.set_channel_types(changed, on_unit_change="ignore")


def unique_names(name: str, labels: Sequence[str]) -> list[str]:
    """Channel names, with a number for a blank one. Repeated ones end in -0, -1, as in MNE."""
    labels = [label or str(number) for number, label in enumerate(labels, start=1)]
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    names = [
        f"{label}-{labels[:index].count(label)}" if label in repeated else label
        for index, label in enumerate(labels)
    ]
    if repeated:
        warn(
            "channels",
            f"{name} has more than one channel called {listing(repeated)}. They became "
            f"{listing(new for new in names if new not in labels)}; input.rename changes that.",
        )
    return names


def check_size(name: str, n_channels: int, n_samples: int, n_trials: int = 1) -> None:
    check_limit(n_channels, MAX_CHANNELS, f"channels in {name}")
    check_limit(n_trials, MAX_TRIALS, f"trials in {name}")
    check_limit(n_samples * n_trials, MAX_SAMPLES, f"samples a channel in {name}")
    if min(n_channels, n_trials) < 1 or n_samples < 2:
        raise InputError(f"{name} holds no data. Copy or export it again.")


def make_segments(
    data: np.ndarray,
    info: mne.Info,
    tmin: float,
    *,
    labels: Sequence[str] | None = None,
    onsets: np.ndarray | None = None,
) -> mne.BaseEpochs | mne.Evoked:
    """Epochs from (trial, channel, time) in volts, or an average if there is only one trial.

    `onsets` (s) are the trials' times in the recording that they were cut from, where known.
    """
    if len(data) == 1:
        return mne.EvokedArray(data[0], info, tmin, comment=labels[0] if labels else "")
    labels = labels or ["trial"] * len(data)
    event_id = {label: code for code, label in enumerate(dict.fromkeys(labels), start=1)}
    samples, metadata = np.arange(len(data)) * data.shape[2], None
    if onsets is not None and onsets[0] >= 0 and (np.diff(onsets) > 1 / info["sfreq"]).all():
        samples, metadata = np.round(onsets * info["sfreq"]), pd.DataFrame({"onset_s": onsets})
    events = np.column_stack([samples, np.zeros(len(data)), [event_id[x] for x in labels]])
    return mne.EpochsArray(data, info, events.astype(int), tmin, event_id, metadata=metadata)


def choose_average(name: str, labels: Sequence[str], condition: str) -> int:
    """Which of a file's averages to read. tmsnet's own files start with one called `all`."""
    if condition == "auto" and (len(labels) == 1 or labels[0] == "all"):
        return 0
    if list(labels).count(condition) == 1:
        return labels.index(condition)
    if condition.isdecimal() and 1 <= int(condition) <= len(labels):
        return int(condition) - 1
    choices = ", ".join(f"{number}: '{label}'" for number, label in enumerate(labels, start=1))
    raise InputError(
        f"{name} holds the averages {choices}. Set input.condition to the name or number of one."
    )
