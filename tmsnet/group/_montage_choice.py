"""Choose a study's common montage, time base and ROIs, taking one recording at a time."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError, WindowError
from tmsnet.group._mirror import mirrored_channel, mirrored_vertices
from tmsnet.group._montage import CommonMontage, positions
from tmsnet.group._options import GroupOptions
from tmsnet.head import template_head
from tmsnet.source import Roi
from tmsnet.source._internal import around, least_gap, local_maxima, numbered, separated

Averages = Iterable[tuple[mne.Evoked, bool]]
"""Each recording's average, and whether it is to be mirrored."""
Maps = Iterable[tuple[mne.SourceEstimate, bool, Sequence[float]]]
"""Likewise, with the latencies (ms) of the peaks whose sources the recording could place."""
Counts = Mapping[str, Mapping[str, int]]
"""Kept trials by recording and condition. A recording that is only an average has no entries."""

_MIN_ROIS, _MAX_ROIS = 3, 8
# A further maximum is taken for another site's if it has this share of the first, this far away.
_MIN_HEIGHT, _SITE_GAP_MM = 0.6, 40.0
_SAME_PEAK = 0.25  # of its latency: less than the step from P30 to N45, or from N45 to P60


def choose_montage(
    averages: Averages, fills: Sequence[Sequence[float]], counts: Counts, options: GroupOptions
) -> CommonMontage:
    """What all the recordings have. `fills` are the windows (s) that cleaning filled in."""
    caps, rates, lowpasses, spans = [], [], [], []
    for evoked, mirrored in averages:
        caps.append(cap_of(evoked, mirrored))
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
    fill = (min(f[0] for f in fills), max(f[1] for f in fills)) if fills else None
    samples = int(np.ceil(first * sfreq - 0.01)), int(np.floor(last * sfreq + 0.01))
    return CommonMontage(
        channels=_shared_channels(caps),
        sfreq=sfreq,
        lowpass=lowpass,
        samples=samples,
        fill_window=fill,
        window=_window(options, fill[1] if fill else first, samples[1] / sfreq),
        n_trials=_shared_trial_count(counts),
        n_condition_trials=_shared_condition_count(counts, options),
    )


def cap_of(evoked: mne.Evoked, mirrored: bool) -> dict[str, np.ndarray]:
    """Its electrodes' positions, by the names that they have at the group level."""
    names = [(mirrored and mirrored_channel(name)) or name for name in evoked.ch_names]
    return dict(zip(names, positions(evoked.info, mirrored=mirrored), strict=True))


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
    # Rounded, so that one more person seldom changes the montage and with it every cache key.
    return {
        name: tuple(np.median([cap[name] for cap in caps if name in cap], axis=0).round(3))
        for name in shared
    }


def _window(options: GroupOptions, earliest: float, latest: float) -> tuple[float, float]:
    start, stop = (time / 1e3 for time in options.window_ms)
    window = max(start, earliest), min(stop, latest)
    span = f"{1e3 * earliest:.0f} to {1e3 * latest:.0f} ms"
    if window[0] >= window[1]:
        raise WindowError(f"The recordings share only {span}. Set group.window_ms within that.")
    if not np.allclose(window, (start, stop), rtol=0, atol=1e-3):
        warn(
            "common-ground", f"Every recording has data only from {span}, which shortens the tests."
        )
    return window


def _shared_trial_count(by_condition: Counts) -> int | None:
    counts = {name: own["all"] for name, own in by_condition.items() if own}
    if not counts:
        return None
    if len(counts) < len(by_condition):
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


def _shared_condition_count(counts: Counts, options: GroupOptions) -> int | None:
    if not any(
        "condition" in c.where or (c.between and c.factor == "condition") for c in options.contrasts
    ):
        return None
    usable = (n for own in counts.values() for n in own.values() if n >= options.min_trials)
    return min(usable, default=None)


def grand_average(averages: Averages, subjects: Sequence[str], common: CommonMontage) -> mne.Evoked:
    """The mean over people of each one's mean over their recordings."""
    per_person, total = Counter(subjects), np.zeros((len(common.channels), len(common.times)))
    for (average, mirrored), subject in zip(averages, subjects, strict=True):
        own = common.conform(average)
        total += common.channel_map(own.info, mirrored=mirrored) @ own.data / per_person[subject]
    return common.evoked(total / len(per_person))


def peak_rois(
    stcs: Maps, common: CommonMontage, at_sites: list[Roi], n_sites: int, radius_mm: float
) -> list[Roi]:
    """`at_sites`, and at each peak the mean map's maxima: one for each site, if it has them."""
    head = template_head()
    candidates = sorted(
        (rank, -values[vertex] / values.max(), vertex)
        for values in _mean_peak_maps(stcs, common, n_sites)
        for rank, vertex in enumerate(local_maxima(values, head.mni, 2 * radius_mm))
    )
    rois = separated(at_sites, head)
    most = max(_MAX_ROIS, len(rois) + _MIN_ROIS)
    for rank, depth, vertex in candidates:
        gap = min((np.linalg.norm(roi.centre - head.mni[vertex]) for roi in rois), default=np.inf)
        stands_out = -depth >= _MIN_HEIGHT and gap >= _SITE_GAP_MM
        wanted = rank == 0 or (stands_out and (rank < n_sites or len(rois) < _MIN_ROIS))
        if wanted and gap >= least_gap(radius_mm) and len(rois) < most:
            rois.append(around(vertex, radius_mm, head))
    if len(rois) < 2:
        raise InsufficientDataError("Too few peaks have a clear source in most recordings.")
    return numbered(rois)


def _mean_peak_maps(stcs: Maps, common: CommonMontage, n_sites: int) -> np.ndarray:
    """(peak, vertex), over the recordings that place the peak, each scaled to its own maximum.

    A peak is left out unless half of one site's recordings place it.
    """
    latencies = np.array([*common.guide.get("GMFP", {}).values()]) / 1e3
    latencies = latencies[latencies <= common.window[1]]
    total, placed = np.zeros((len(latencies), len(template_head().mni))), []
    for stc, mirrored, own_ms in stcs if len(latencies) else ():
        maps = stc.data[:, np.abs(stc.times[:, None] - latencies).argmin(axis=0)].T
        gaps = np.abs(np.subtract.outer(latencies, np.divide(own_ms, 1e3)))
        placed.append(gaps.min(axis=1, initial=np.inf) <= _SAME_PEAK * latencies)
        maps = maps[:, mirrored_vertices()] if mirrored else maps
        total += placed[-1][:, None] * maps / maps.max()
    enough = np.sum(placed, axis=0) >= len(placed) / (2 * n_sites)
    return total[enough] * template_head().cortex_mask if placed else total
