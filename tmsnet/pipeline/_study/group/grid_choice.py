"""Choose a study's frame, reading one average at a time."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tmsnet import io, tep
from tmsnet._core.details import GridDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError, WindowError
from tmsnet.head import template_head
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._study.group.common_grid import Frame, positions
from tmsnet.pipeline._study.group.finished_recordings import Member
from tmsnet.pipeline._study.group.mirror import mirrored_channel, mirrored_vertices
from tmsnet.source import Roi, make_rois, roi_table
from tmsnet.source._internal import label_vertices, local_maxima

_NETWORK_MEASURES = {"roi", "adtf", "flow", "graph"}
_MIN_ROIS, _MAX_ROIS = 3, 8
# A further maximum is taken for another site's if it has this share of the first, this far away.
_MIN_HEIGHT, _SITE_GAP_MM = 0.6, 40.0


def write_frame(members: Sequence[Member], settings: Settings, folder: Path) -> Notes[GridDetails]:
    """Write `frame.json` and the shared ROIs."""
    frame, wanted = _sensor_frame(members, settings), set(settings.group.measures)
    notes = Notes[GridDetails](
        {
            "sfreq": frame.sfreq,
            "window": frame.window,
            "n_trials": frame.n_trials,
            "guide": frame.guide,
            "order": frame.order,
            "n_channels": len(frame.channels),
            "mirrored": [m.entry.name for m in members if m.entry.mirrored],
        }
    )
    try:
        peaks = tep.find_peaks(
            _grand_average(members, frame), settings.tep, fill_window=frame.fill_window
        )
        for peak in peaks[peaks["present"]].itertuples():
            frame.guide.setdefault(peak.channel, {})[peak.peak] = peak.latency_ms
    except InputError as error:
        notes.omit("the group's peaks", error)
    frame.has_sources = "source" in wanted and all("sources" in m.steps for m in members)
    if wanted & _NETWORK_MEASURES and all("connectivity" in m.steps for m in members):
        notes.details["rois"], rois = _shared_rois(members, frame, settings)
        frame.rois = {roi.name: roi.vertices.tolist() for roi in rois}
        frame.order = notes.details["order"] = _shared_order(members, settings)
        io.write_table(roi_table(rois, template_head()), folder / "rois.tsv")
    file_formats.write_json(frame.model_dump(mode="json"), folder / "frame.json")
    return notes


def _sensor_frame(members: Sequence[Member], settings: Settings) -> Frame:
    caps, rates, lowpasses, spans = [], [], [], []
    for member in members:
        evoked, mirrored = member.evoked(), member.entry.mirrored
        names = [(mirrored and mirrored_channel(name)) or name for name in evoked.ch_names]
        caps.append(dict(zip(names, positions(evoked.info, mirrored=mirrored), strict=True)))
        rates.append(evoked.info["sfreq"])
        lowpasses.append(evoked.info["lowpass"])
        spans.append(evoked.times[[0, -1]])
    sfreq, lowpass = min(rates), min(lowpasses)
    if max(rates) > 1.001 * sfreq or max(lowpasses) > 1.01 * lowpass:
        warn(
            "common-ground",
            "The recordings differ in rate or bandwidth, so the group level uses the lowest: "
            f"{sfreq:g} Hz, with a low-pass at {lowpass:g} Hz.",
        )
    first, last = np.max(spans, axis=0)[0], np.min(spans, axis=0)[1]
    fills = [fill for m in members if (fill := m.details["clean"]["fill_window_s"])]
    fill = (min(f[0] for f in fills), max(f[1] for f in fills)) if fills else None
    samples = int(np.ceil(first * sfreq - 0.01)), int(np.floor(last * sfreq + 0.01))
    return Frame(
        channels=_shared_channels(caps),
        sfreq=sfreq,
        lowpass=lowpass,
        samples=samples,
        fill_window=fill,
        window=_window(settings, fill[1] if fill else first, samples[1] / sfreq),
        n_trials=_shared_trial_count(members),
        n_condition_trials=_shared_condition_count(members, settings),
    )


def _shared_channels(caps: list[dict[str, np.ndarray]]) -> dict[str, tuple[float, float, float]]:
    smallest = min(caps, key=len)
    shared = [name for name in smallest if all(name in cap for cap in caps)]
    if len(shared) < len(smallest) / 2:
        shared = list(smallest)
        warn(
            "common-ground",
            "The recordings have few channel names in common, so all are interpolated onto the "
            f"smallest cap, of {len(shared)} channels.",
        )
    elif len(shared) < max(map(len, caps)):
        warn(
            "common-ground",
            f"Sensor measures use the {len(shared)} channels that every recording has, against "
            f"their average. The largest cap has {max(map(len, caps))}.",
        )
    # Rounded, so that one more person seldom changes the frame and with it every cache key.
    return {
        name: tuple(np.median([cap[name] for cap in caps if name in cap], axis=0).round(3))
        for name in shared
    }


def _window(settings: Settings, earliest: float, latest: float) -> tuple[float, float]:
    start, stop = (time / 1e3 for time in settings.group.window_ms)
    window = max(start, earliest), min(stop, latest)
    span = f"{1e3 * earliest:.0f} to {1e3 * latest:.0f} ms"
    if window[0] >= window[1]:
        raise WindowError(f"The recordings share only {span}. Set group.window_ms within that.")
    if not np.allclose(window, (start, stop), rtol=0, atol=1e-3):
        warn(
            "common-ground", f"Every recording has data only from {span}, which shortens the tests."
        )
    return window


def _shared_trial_count(members: Sequence[Member]) -> int | None:
    counts = {member.entry.name: member.counts["all"] for member in members if member.counts}
    if not counts:
        return None
    if len(counts) < len(members):
        warn(
            "people-left-out",
            "Some recordings are only averages. Their trial counts cannot be matched with the "
            "others', and they take no part in the tests of connectivity.",
        )
    fewest = min(counts, key=counts.__getitem__)
    if counts[fewest] < np.median(list(counts.values())) / 2:
        warn(
            "outliers",
            f"{fewest} has only {counts[fewest]} trials, and all recordings are compared at that "
            "count. To leave it out, raise group.min_trials.",
        )
    return counts[fewest]


def _shared_condition_count(members: Sequence[Member], settings: Settings) -> int | None:
    options = settings.group
    if not any(
        "condition" in c.where or (c.between and c.factor == "condition") for c in options.contrasts
    ):
        return None
    counts = (n for m in members for n in m.counts.values() if n >= options.min_trials)
    return min(counts, default=None)


def _grand_average(members: Sequence[Member], frame: Frame) -> mne.Evoked:
    per_person = Counter(member.entry.labels.subject for member in members)
    total = np.zeros((len(frame.channels), len(frame.times)))
    for member in members:
        evoked = frame.conform(member.evoked())
        shared = frame.channel_map(evoked.info, mirrored=member.entry.mirrored) @ evoked.data
        total += shared / per_person[member.entry.labels.subject]
    return frame.evoked(total / len(per_person))


def _shared_order(members: Sequence[Member], settings: Settings) -> int:
    """The DTF depends on the model order, so all get the median of those at the lowest rate."""
    if isinstance(settings.connectivity.order, int):
        return settings.connectivity.order
    fits = [member.details["connectivity"] for member in members]
    rate = min(fit["sfreq"] for fit in fits)
    return max(1, round(np.median([fit["order"] * rate / fit["sfreq"] for fit in fits])))


def _shared_rois(
    members: Sequence[Member], frame: Frame, settings: Settings
) -> tuple[str, list[Roi]]:
    spec: str | pd.DataFrame = settings.rois.choice
    choice = "table" if settings.files.rois else settings.rois.choice
    if settings.files.rois:
        spec = io.read_rois(settings.files.rois)
    elif choice in ("peaks", "field"):
        if choice == "field":
            warn("common-ground", "People's fields differ, so the shared ROIs come from the peaks.")
            choice = "peaks"
        try:
            spec = _peak_centres(members, frame, settings.rois.radius_mm)
        except InsufficientDataError as error:
            warn("no-usual-peak", f"{error} So the shared ROIs are the motor ones.")
            spec = choice = "motor"
    return choice, make_rois(spec, template_head(), settings.rois)


def _peak_centres(members: Sequence[Member], frame: Frame, radius_mm: float) -> pd.DataFrame:
    """The maxima of the mean map at each peak: one for each site, as far as the map has them."""
    head = template_head()
    n_sites = len({member.entry.labels.site for member in members})
    candidates = sorted(
        (rank, -values[vertex] / values.max(), vertex)
        for values in _mean_peak_maps(members, frame)
        for rank, vertex in enumerate(local_maxima(values, head.mni, 2 * radius_mm))
    )
    chosen: list[int] = []
    for rank, depth, vertex in candidates:
        gap = np.linalg.norm(head.mni[chosen] - head.mni[vertex], axis=1).min(initial=np.inf)
        other_site = rank < n_sites and -depth >= _MIN_HEIGHT and gap >= _SITE_GAP_MM
        wanted = rank == 0 or other_site or len(chosen) < _MIN_ROIS
        if wanted and gap >= 2 * radius_mm and len(chosen) < _MAX_ROIS:
            chosen.append(vertex)
    if len(chosen) < 2:
        raise InsufficientDataError("The grand average's maps have only one maximum.")
    table = pd.DataFrame(head.mni[chosen], columns=["x", "y", "z"])
    regions = pd.Series(label_vertices(head, "desikan", np.array(chosen)))
    repeats = regions.groupby(regions).cumcount() + 1
    return table.assign(name=regions.where(repeats == 1, regions + "-" + repeats.astype(str)))


def _mean_peak_maps(members: Sequence[Member], frame: Frame) -> np.ndarray:
    """(peak, vertex), with each recording scaled to its own maximum."""
    latencies = [latency / 1e3 for latency in frame.guide.get("GMFP", {}).values()]
    latencies = [time for time in latencies if time <= frame.window[1]]
    if not latencies:
        raise InsufficientDataError("The grand average has no peak to place ROIs at.")
    total = np.zeros((len(latencies), len(template_head().mni)))
    for member in members:
        stem = member.details["sources"]["maps"]["all"]
        stc = mne.read_source_estimate(member.folder / f"{stem}-lh.stc")
        maps = stc.data[:, np.abs(stc.times[:, None] - latencies).argmin(axis=0)].T
        total += (maps[:, mirrored_vertices()] if member.entry.mirrored else maps) / maps.max()
    return total * template_head().cortex_mask
