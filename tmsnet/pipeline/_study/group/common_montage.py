"""Choose and store a study's common montage, peaks and ROIs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import mne
import numpy as np

from tmsnet import io, tep
from tmsnet._core.details import GridDetails
from tmsnet.errors import InputError
from tmsnet.group import _internal as group
from tmsnet.head import template_head
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._study.design.sites import stimulated_sites
from tmsnet.pipeline._study.group.finished_recordings import Member
from tmsnet.pipeline._study.group.shared_rois import shared_rois
from tmsnet.source import roi_table
from tmsnet.tep._internal import average_eeg, site_index


def write_montage(members: Sequence[Member], settings: Settings, folder: Path) -> Notes:
    """Write `frame.json` and the shared ROIs."""

    def averages() -> Iterator[tuple[mne.Evoked, bool]]:
        return ((member.evoked(), member.entry.mirrored) for member in members)

    fills = [fill for m in members if (fill := m.details["clean"]["fill_window_s"])]
    counts = {member.entry.name: member.counts for member in members}
    common = group.choose_montage(averages(), fills, counts, settings.group)
    notes = Notes[GridDetails](
        {
            "sfreq": common.sfreq,
            "window": common.window,
            "n_trials": common.n_trials,
            "guide": common.guide,
            "order": common.order,
            "n_channels": len(common.channels),
            "mirrored": [m.entry.name for m in members if m.entry.mirrored],
        }
    )
    try:
        mean = group.grand_average(averages(), [m.entry.labels["subject"] for m in members], common)
        peaks = tep.find_peaks(mean, settings.tep, fill_window=common.fill_window)
        for peak in peaks[peaks["present"]].itertuples():
            common.guide.setdefault(peak.channel, {})[peak.peak] = peak.latency_ms
    except InputError as error:
        notes.omit("the group's peaks", error)
    try:
        notes.details["local_sites"] = _shared_sites(members, common, settings.tep)
    except InputError as error:
        notes.omit("the shared site of the local measures", error)
    families = group.chosen_families(settings.group.measures)
    wanted = {group.FAMILIES[name].needs for name in families}
    stages = wanted.intersection(*(member.steps for member in members))
    common.has_sources = "sources" in stages
    common.has_indices = common.has_sources and settings.sources.indices and "indices" in families
    if "connectivity" in stages:
        notes.details["rois"], rois, notes.details["sites"] = shared_rois(members, common, settings)
        common.rois = {roi.name: roi.vertices.tolist() for roi in rois}
        common.order = notes.details["order"] = _shared_order(members, settings)
        io.write_table(roi_table(rois, template_head()), folder / "rois.tsv")
        file_formats.write_json([vars(roi) for roi in rois], folder / "rois.json")
    file_formats.write_json(common.model_dump(mode="json"), folder / "frame.json")
    return notes


def _shared_sites(
    members: Sequence[Member], common: group.CommonMontage, options: tep.TepOptions
) -> dict[str, str]:
    """By recording: the electrode that it names, or else one for all recordings of its site."""
    if options.site != "auto":
        return {member.entry.name: options.site for member in members}
    sites: dict[str, str] = {}
    labels = stimulated_sites([member.entry for member in members])
    for label in dict.fromkeys(labels):
        own = [member for member, site in zip(members, labels, strict=True) if site == label]
        named = {
            entry.name: (entry.mirrored and group.mirrored_channel(site)) or site
            for entry in (member.entry for member in own)
            if (site := entry.settings.tep.site) != "auto"
        }
        if named:
            usual = Counter(named.values()).most_common(1)[0][0]
        else:
            averages = ((member.evoked(), member.entry.mirrored) for member in own)
            subjects = [member.entry.labels["subject"] for member in own]
            eeg = average_eeg(group.grand_average(averages, subjects, common))
            usual = eeg.names[site_index(eeg, options)]
        sites |= {member.entry.name: named.get(member.entry.name, usual) for member in own}
    return sites


def _shared_order(members: Sequence[Member], settings: Settings) -> int:
    """The DTF depends on the model order, so all get the median of those at the lowest rate."""
    if isinstance(settings.connectivity.order, int):
        return settings.connectivity.order
    fits = [member.details["connectivity"] for member in members]
    rate = min(fit["sfreq"] for fit in fits)
    return max(1, round(np.median([fit["order"] * rate / fit["sfreq"] for fit in fits])))
