"""Choose and store a study's common montage, peaks and ROIs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tmsnet import io, tep
from tmsnet._core.details import GridDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.group import _internal as group
from tmsnet.head import template_head
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._study.group.finished_recordings import Member
from tmsnet.source import Roi, make_rois, roi_table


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
    families = group.chosen_families(settings.group.measures)
    wanted = {group.FAMILIES[name].needs for name in families}
    stages = wanted.intersection(*(member.steps for member in members))
    common.has_sources = "sources" in stages
    common.has_indices = common.has_sources and settings.sources.indices and "indices" in families
    if "connectivity" in stages:
        notes.details["rois"], rois = _shared_rois(members, common, settings)
        common.rois = {roi.name: roi.vertices.tolist() for roi in rois}
        common.order = notes.details["order"] = _shared_order(members, settings)
        io.write_table(roi_table(rois, template_head()), folder / "rois.tsv")
    file_formats.write_json(common.model_dump(mode="json"), folder / "frame.json")
    return notes


def _shared_order(members: Sequence[Member], settings: Settings) -> int:
    """The DTF depends on the model order, so all get the median of those at the lowest rate."""
    if isinstance(settings.connectivity.order, int):
        return settings.connectivity.order
    fits = [member.details["connectivity"] for member in members]
    rate = min(fit["sfreq"] for fit in fits)
    return max(1, round(np.median([fit["order"] * rate / fit["sfreq"] for fit in fits])))


def _shared_rois(
    members: Sequence[Member], common: group.CommonMontage, settings: Settings
) -> tuple[str, list[Roi]]:
    spec: str | pd.DataFrame = settings.rois.choice
    choice = "table" if settings.files.rois else settings.rois.choice
    if settings.files.rois:
        spec = io.read_rois(settings.files.rois)
    elif choice in ("peaks", "field"):
        if choice == "field":
            warn("common-ground", "People's fields differ, so the shared ROIs come from the peaks.")
            choice = "peaks"
        maps = ((member.source_map(), member.entry.mirrored) for member in members)
        n_sites = len({member.entry.labels["site"] for member in members})
        try:
            spec = group.peak_centres(maps, common, n_sites, settings.rois.radius_mm)
        except InsufficientDataError as error:
            warn("no-usual-peak", f"{error} So the shared ROIs are the motor ones.")
            spec = choice = "motor"
    return choice, make_rois(spec, template_head(), settings.rois)
