"""The reference electrode: a channel of zeros that is data, and not a fault."""

import mne
import numpy as np

from tmsnet.errors import SettingsError
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.channel_names import standard_names
from tmsnet.io._recordings.source import Source

_ADDED = "added_reference"


def reference_channel(info: mne.Info) -> str | None:
    """The EEG channel that is the recording reference, if the file has it.

    MNE stores the reference's position with each channel, so this one is referred to itself.
    """
    for index in mne.pick_types(info, eeg=True, exclude=()):
        place = info["chs"][index]["loc"]
        if place[:3].any() and np.array_equal(place[:3], place[3:6]):
            return info.ch_names[index]
    return None


def absent_reference(source: Source, options: InputOptions) -> str | None:
    """Note the user's reference on the source, and name it if it has to be added."""
    if options.reference == "auto":
        return None
    name = standard_names([options.reference]).get(options.reference, options.reference)
    source.reference = name
    if name in source.inst.ch_names or not source.names("eeg"):
        return None
    data = np.nan_to_num(source.probe(source.names("eeg")))
    data -= data.mean(axis=-1, keepdims=True)
    if np.linalg.norm(data.mean(axis=1)) < 1e-3 * np.linalg.norm(data.std(axis=1)):
        raise SettingsError(
            f"{source.name} is already referred to the average of its channels, so {name} cannot "
            'be restored as zeros. Set input.reference to "auto".'
        )
    return name


def note_added_reference(info: mne.Info, name: str) -> None:
    """Remember, until the recording is saved, that this channel was not recorded."""
    info["temp"] = {_ADDED: name}


def added_reference(info: mne.Info) -> str | None:
    """The reference electrode that was added as zeros when the recording was read."""
    notes = info.get("temp")
    return notes.get(_ADDED) if isinstance(notes, dict) else None


def mark_reference(source: Source) -> None:
    """If the declared reference is a flat EEG channel, record that it is the reference."""
    name = standard_names([source.reference or ""]).get(source.reference or "", source.reference)
    if name is None or name not in source.names("eeg") or name in source.inst.info["bads"]:
        return
    if np.ptp(source.probe([name]), axis=-1).max() == 0:
        info = source.inst.info
        place = info["chs"][info.ch_names.index(name)]["loc"][:3]
        for index in mne.pick_types(info, eeg=True, exclude=()):
            info["chs"][index]["loc"][3:6] = place
