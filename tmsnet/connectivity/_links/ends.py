"""Whether a place away from its ROI explains the end of a link better.

An active area with no ROI lends its links to the ROIs that pick it up. But a link from a source
with the scalp map a to one with the map b gives the channels' lagged covariances an antisymmetric
part d(τ)(ba' − ab'), which no leakage has. Its product with the sender's series is the receiver's
map, and the other way round. A dipole scan then says where each map comes from.
"""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import convolve1d
from scipy.spatial.distance import cdist

from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._analysis import ConnectivityResult, condition_labels
from tmsnet.connectivity._links.granger import window_taper
from tmsnet.connectivity._models.estimators import odd_width
from tmsnet.connectivity._models.evoked import autocorrelation, remove_variations, whitened
from tmsnet.connectivity._models.series import decimate
from tmsnet.connectivity._models.specification import delay_lags
from tmsnet.connectivity._models.spectra import LINK
from tmsnet.connectivity._options import ConnectivityOptions
from tmsnet.errors import InputError
from tmsnet.head import template_head
from tmsnet.source import Roi, RoiFilter
from tmsnet.source import _internal as source

_COLUMNS = ["source_elsewhere", "target_elsewhere"]
_ENDS = ("source", "target")
_MOST_DIMENSIONS = 64  # the EEG's principal components; more add noise and memory, not detail
# A place within this distance of an ROI counts as in it: about the error of a template head.
_WITHIN_MM = 12.0
# A place outside must leave less than this share of what the best one within leaves unexplained.
# In simulations over real EEG, ends in their ROIs gave 0.9 or more, and others 0.8 or less.
_BETTER = 0.85
_LEAST_MISFIT = 0.05  # a closer fit than the head model allows comes from having few channels


@one_blas_thread()
def check_link_ends(
    found: ConnectivityResult,
    data: mne.BaseEpochs | mne.Evoked,
    forward: mne.Forward,
    rois: Sequence[Roi],
    roi_filter: RoiFilter,
    options: ConnectivityOptions | None = None,
    *,
    conditions: ArrayLike | None = None,
    fill_window: tuple[float, float] | None = None,
) -> ConnectivityResult:
    """Say where a place away from its ROI explains the end of a link better.

    Parameters
    ----------
    found
        From `analyse_connectivity`.
    data
        The cleaned trials that the series came from. The links of an average cannot be checked.
    forward
        The forward model, from `tmsnet.head.make_forward`.
    rois
        The regions.
    roi_filter
        The filter that gave their series.
    options
        As given to `analyse_connectivity`.
    conditions
        As given to `analyse_connectivity`.
    fill_window
        As given to `analyse_connectivity`.

    Returns
    -------
    ConnectivityResult
        A copy, whose `edges` and `changes` have the columns `source_elsewhere` and
        `target_elsewhere`. Each is empty, or names the better place, as in "superiortemporal-lh
        (-58, -30, 4)", in MNI millimetres. `details["ends_checked"]` is False for an average.

    Raises
    ------
    InputError
        If the ROIs are not those of `found` and `roi_filter`, or `data` lack the filter's channels.
    """
    names, blank = [roi.name for roi in rois], dict.fromkeys(_COLUMNS, "")
    if not names == list(found.dataset["source"].values) == list(roi_filter.weights["roi"].values):
        raise InputError("The ROIs must be those of the filter and of the links, in their order.")
    edges, changes = found.edges.assign(**blank), found.changes.assign(**blank)
    checked = isinstance(data, mne.BaseEpochs) and not found.details["on_average"]
    if checked and len(edges) + len(changes):
        options = options or ConnectivityOptions()
        maps = _LinkMaps(found, data, roi_filter, options, conditions, fill_window)
        judge = _Judge(source.MapScan(forward, maps.ch_names, maps.basis, maps.covariance), rois)
        keys = ["condition", *_ENDS]
        links, steady = changes[changes["measure"] == LINK], edges[edges["kind"] != "evoked"]
        for (*link, rose), rows in links.groupby([*keys, links["difference"] > 0]):
            places = judge.elsewhere(rows, maps.of(rows, changed=True))
            changes.loc[rows.index, _COLUMNS] = places
            if rose:
                same = (edges[keys] == link).all(axis=1) & (edges["kind"] == "evoked")
                edges.loc[same, _COLUMNS] = places
        for _, rows in steady.groupby(keys):
            edges.loc[rows.index, _COLUMNS] = judge.elsewhere(rows, maps.of(rows, changed=False))
        # An ongoing link is no finding about the pulse, so its mark in the table is enough.
        _warn_of(pd.concat([changes, edges[edges["kind"] == "untested"]]))
    details = found.details.copy()
    details["ends_checked"] = checked
    return replace(found, edges=edges, changes=changes, details=details)


class _LinkMaps:
    """The trials without their response, as ROI series and as principal components."""

    def __init__(
        self,
        found: ConnectivityResult,
        epochs: mne.BaseEpochs,
        roi_filter: RoiFilter,
        options: ConnectivityOptions,
        conditions: ArrayLike | None,
        fill_window: tuple[float, float] | None,
    ) -> None:
        self.ch_names = roi_filter.weights["channel"].values.tolist()
        self._names = roi_filter.weights["roi"].values.tolist()
        sfreq, baseline_ms = found.details["sfreq"], found.details.get("baseline_ms")
        self._lags = delay_lags(options, sfreq)
        self._taper = window_taper(odd_width(options.model.width_ms / 1e3, sfreq), 0)
        samples = source.read_samples(epochs, self.ch_names)
        self.basis = source.data_subspace(samples, roi_filter.details["rank"])[
            :, -_MOST_DIMENSIONS:
        ]
        self._filters = roi_filter.weights.values @ self.basis

        margin = (options.model.width_ms + options.model.max_delay_ms) / 1e3
        first, last = found.dataset["time"].values[[0, -1]]
        start = baseline_ms[0] / 1e3 if baseline_ms else first - margin
        kept = (epochs.times >= start - 1e-6) & (epochs.times <= last + margin)
        step = round(epochs.info["sfreq"] / sfreq)
        parts = [
            decimate(self.basis.T @ trial[:, kept], epochs.times[kept], step, is_smooth=False)
            for trial in samples
        ]
        trials, self._ms = np.array([part for part, _ in parts]), 1e3 * parts[0][1]
        measured = ~_during(self._ms, *np.multiply(fill_window or (np.inf, np.inf), 1e3))
        trials = remove_variations(trials * measured / trials.std())
        self._labels = condition_labels(conditions, len(trials))
        for label in set(self._labels):
            trials[self._labels == label] -= trials[self._labels == label].mean(axis=0)
        self._trials = whitened(trials, autocorrelation(trials)) * measured
        self.covariance = source.second_moment(self._trials)
        self._before = _during(self._ms, *baseline_ms) if baseline_ms else None

    def of(self, rows: pd.DataFrame, *, changed: bool) -> np.ndarray:
        """(end, dimension): the maps of one link's source and target, at the times of its rows."""
        link, spans = rows.iloc[0], rows[["start_ms", "stop_ms"]].to_numpy()
        during = np.any([_during(self._ms, start - 2, stop + 2) for start, stop in spans], axis=0)
        weights = convolve1d(during.astype(float), self._taper, mode="constant")
        weights /= weights.sum()
        if changed and self._before is not None:
            weights -= self._before / self._before.sum()
        trials = self._trials
        if link["condition"] != "all":
            trials = trials[self._labels == link["condition"]]
        series = self._filters[[self._names.index(link[end]) for end in _ENDS]] @ trials
        # The two series say at which delays the link acts, and so how to weigh the delays.
        probes = np.zeros_like(series)
        for lag in range(1, self._lags + 1):
            early, late = (s * weights[lag:] for s in (series[..., :-lag], series[..., lag:]))
            sent = np.vdot(early[:, 0], series[:, 1, lag:])
            asymmetry = sent - np.vdot(early[:, 1], series[:, 0, lag:])
            probes[..., lag:] += asymmetry * early
            probes[..., :-lag] -= asymmetry * late
        return (probes @ trials.mT).sum(axis=0)[::-1]


class _Judge:
    def __init__(self, scan: source.MapScan, rois: Sequence[Roi]) -> None:
        self._scan, self._head = scan, template_head()
        self._rois = {roi.name: roi for roi in rois}

    def elsewhere(self, rows: pd.DataFrame, maps: np.ndarray) -> list[str]:
        """For the source and the target, the place that explains its map better, or ""."""
        return [self._place(rows[end].iloc[0], own) for end, own in zip(_ENDS, maps, strict=True)]

    def _place(self, name: str, scalp_map: np.ndarray) -> str:
        mni, misfits = self._head.mni, self._scan.misfits(scalp_map)
        distances = cdist(mni[self._scan.vertices], mni[self._rois[name].vertices]).min(axis=1)
        within = misfits[distances <= _WITHIN_MM].min(initial=1)
        if max(misfits.min(), _LEAST_MISFIT) >= _BETTER * within:
            return ""
        best = self._scan.vertices[[misfits.argmin()]]
        region = source.label_vertices(self._head, "desikan", best)[0]
        return "{} ({:.0f}, {:.0f}, {:.0f})".format(region, *mni[best[0]])


def _during(times: np.ndarray, start: float, stop: float) -> np.ndarray:
    return (times >= start - 1e-3) & (times <= stop + 1e-3)


def _warn_of(links: pd.DataFrame) -> None:
    doubts = dict.fromkeys(
        f"in {row['source']} → {row['target']}, the {end} fits {row[column]} better"
        for row in links.to_dict("records")
        for end, column in zip(_ENDS, _COLUMNS, strict=True)
        if row[column]
    )
    if doubts:
        more = f"; and {len(doubts) - 3} more" if len(doubts) > 3 else ""
        warn(
            "link-elsewhere",
            f"A link's end may lie outside its ROI: {'; '.join(list(doubts)[:3])}{more}.",
        )
