"""One small spatial filter that turns channels into signed ROI time series."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
import xarray as xr

from tmsnet._core.details import RoiFilterDetails
from tmsnet._core.sizes import check_limit
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.head import Head
from tmsnet.limits import MAX_ROIS
from tmsnet.source import _beamformer
from tmsnet.source._calibration import calibrate
from tmsnet.source._inverse import Inverse, make_inverse
from tmsnet.source._options import RoiOptions, SourceOptions
from tmsnet.source._rois import Roi
from tmsnet.source._sensors import (
    N_VERTICES,
    Data,
    cortex_normals,
    cropped,
    data_subspace,
    electrode_sites,
    lead_field,
    read_samples,
    require_window,
    second_moment,
    usable_channels,
)

_MIN_SAMPLES_PER_DIMENSION = 10
_MIXED = 0.5**0.5  # each series holds the other's source at half the power of its own
_SAME_SERIES = 0.95  # the correlation of two series; real EEG gives neighbours up to 0.93
_SAME_MAPS = 0.08  # the share of a scalp map that a shift of some 6 mm changes
_PAIRS_NAMED = 4


@dataclass(frozen=True, eq=False, repr=False)
class RoiFilter:
    """A linear map from EEG channels to one signed series an ROI. `make_roi_filter` builds it.

    Attributes
    ----------
    weights
        (roi, channel), in `unit` per volt. They include the average reference.
    patterns
        (roi, channel), in V/(A·m): the scalp map of each ROI's source.
    crosstalk
        (source, target): the RMS amplitude with which a dipole in `source` appears in the series of
        `target`, over that of an equal dipole in `target` itself.
    method
        "beamformer", or the inverse method that the weights come from.
    unit
        The series' unit: "A·m", or for dSPM "noise SD".
    details
        `method`, `rank`, `nulls`, `calibrated`, `largest_crosstalk` and `confused_pairs`.
    """

    weights: xr.DataArray
    patterns: xr.DataArray
    crosstalk: xr.DataArray
    method: str
    unit: str
    details: RoiFilterDetails

    def apply(self, data: Data) -> xr.DataArray:
        """Turn EEG into one signed series an ROI.

        Parameters
        ----------
        data
            Trials or an average, in V.

        Returns
        -------
        xarray.DataArray
            Series in `unit`, over (trial, roi, time) for trials or (roi, time) for an average, with
            time in s. `trial` is `metadata["trial"]` if there is one, or else `data.selection`.

        Raises
        ------
        InputError
            If the data hold NaN, or lack one of the filter's channels or mark it as bad.
        """
        series = self.weights.values @ read_samples(data, self.weights["channel"].values.tolist())
        coords = {"roi": self.weights["roi"].values, "time": data.times.copy()}
        if isinstance(data, mne.BaseEpochs):
            numbered = data.metadata is not None and "trial" in data.metadata
            trials = data.metadata["trial"].to_numpy() if numbered else data.selection
            coords = {"trial": trials.copy(), **coords}
        attrs = {"method": self.method, "unit": self.unit}
        return xr.DataArray(series, coords, list(coords), name="series", attrs=attrs)

    def __repr__(self) -> str:
        n_rois, n_channels = self.weights.shape
        return f"<RoiFilter {self.method} | {n_channels} channels to {n_rois} ROIs>"


@one_blas_thread()
def make_roi_filter(
    data: Data,
    forward: mne.Forward,
    rois: Sequence[Roi],
    options: RoiOptions | None = None,
    *,
    head: Head | None = None,
    inverse: Inverse | None = None,
    rank: int | None = None,
) -> RoiFilter:
    """Fit one filter to all trials of a recording, to be applied to every trial and condition.

    Parameters
    ----------
    data
        Cleaned trials or an average, in V, with the pulse at time 0.
    forward
        The forward model, from `tmsnet.head.make_forward`.
    rois
        The regions, from `make_rois`.
    options
        The kind of filter, and the window that it is fitted to.
    head
        The head that `forward` was made on, by default the template.
    inverse
        The beamformer needs none. The other methods use it, or make their own with its settings if
        it is of another method or other channels.
    rank
        The number of dimensions left after cleaning. Without it, it is measured from the data.

    Returns
    -------
    RoiFilter
        The weights, with each ROI's scalp pattern and the cross-talk between ROIs.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 8 good EEG channels, `rank` is below 4, or the beamformer is asked
        for without enough trials that differ.
    WindowError
        If `options.covariance_ms` lies outside the data.
    InputError
        If there is no ROI, one has no sources, or two share a name or all their vertices; if the
        data are continuous or hold NaN; or if `forward` does not match them.
    """
    options = options or RoiOptions()
    check_rois(rois)
    ch_names = usable_channels(data, forward)
    samples = read_samples(data, ch_names)
    basis = data_subspace(samples, rank)
    window = cropped(
        samples, require_window(data.times, options.covariance_ms, "rois.covariance_ms")
    )
    trials = window.reshape(-1, *window.shape[-2:])
    method = _choose_method(options.series, trials, basis.shape[1], inverse)

    gains = [lead_field(forward, ch_names, np.asarray(roi.vertices)) for roi in rois]
    correction = None
    if method == "beamformer":
        _check_variation(trials)
        covariance = _beamformer.emphasised_covariance(trials, data.info["sfreq"])
        covariance = _beamformer.normalised(basis.T @ covariance @ basis)
        cortex = lead_field(forward, ch_names, np.arange(0, N_VERTICES, 8))
        if options.calibrate:
            sites = electrode_sites(forward, ch_names)
            modes = np.array([_beamformer.leading_modes(gain) for gain in gains])
            even = _beamformer.even_activity(cortex)
            correction = calibrate(covariance, modes, even, basis, sites)
        if correction is not None:
            cortex, *gains = (np.tensordot(correction, field, axes=1) for field in (cortex, *gains))
        weights, patterns, ridge = _beamform(covariance, basis, gains, cortex, options)
        unit = "A·m"
    else:
        if inverse is None or inverse.method != method or inverse.ch_names != ch_names:
            settings = (inverse.options if inverse else SourceOptions()).model_dump()
            source_options = SourceOptions(**{**settings, "method": method})
            inverse = make_inverse(data, forward, source_options, head=head, rank=rank)
        weights, patterns = _from_inverse(trials, inverse, forward, rois, gains)
        ridge, unit = 0.0, inverse.unit

    names = [roi.name for roi in rois]
    directions = np.array([_moment(g, p) for g, p in zip(gains, patterns, strict=True)])
    signs = _outward_signs(directions, rois, forward)[:, None]
    crosstalk = _crosstalk(weights, gains, directions)
    alike = _same_maps(gains, basis) | _same_series(weights, trials, crosstalk)
    confused = _confused_pairs(alike, crosstalk, names)
    _warn_of_leakage(confused, len(rois), basis.shape[1], ridge)
    details: RoiFilterDetails = {
        "method": method,
        "rank": basis.shape[1],
        "nulls": options.nulls if method == "beamformer" else None,
        "calibrated": correction is not None,
        "largest_crosstalk": float((crosstalk - np.eye(len(rois))).max()),
        "confused_pairs": confused,
    }
    by_channel = {"roi": names, "channel": ch_names}
    by_pair = {"source": names, "target": names}
    return RoiFilter(
        weights=xr.DataArray(signs * weights, by_channel, list(by_channel), name="weights"),
        patterns=xr.DataArray(signs * patterns, by_channel, list(by_channel), name="patterns"),
        crosstalk=xr.DataArray(crosstalk, by_pair, list(by_pair), name="crosstalk"),
        method=method,
        unit=unit,
        details=details,
    )


def check_rois(rois: Sequence[Roi]) -> None:
    if not rois:
        raise InputError("There are no ROIs. Make some with tmsnet.source.make_rois.")
    check_limit(len(rois), MAX_ROIS, "ROIs")
    if len({roi.name for roi in rois}) < len(rois):
        raise InputError("Two ROIs have the same name. Give each its own.")
    seen: dict[frozenset[int], str] = {}
    for roi in rois:
        vertices = frozenset(np.asarray(roi.vertices).tolist())
        if not vertices or min(vertices) < 0 or max(vertices) >= N_VERTICES:
            raise InputError(f"ROI '{roi.name}' needs vertices from 0 to {N_VERTICES - 1:,}.")
        if vertices in seen:
            raise InputError(
                f"ROIs '{seen[vertices]}' and '{roi.name}' are the same cortex. Remove one."
            )
        seen[vertices] = roi.name


def _choose_method(asked: str, trials: np.ndarray, rank: int, inverse: Inverse | None) -> str:
    n_trials, _, n_times = trials.shape
    enough = (n_trials - 1) * n_times >= _MIN_SAMPLES_PER_DIMENSION * rank
    if asked == "beamformer" and not enough:
        held = "one average" if n_trials == 1 else f"only {n_trials} trials of {n_times} samples"
        raise InsufficientDataError(
            f"The beamformer needs a covariance over trials, and the data hold {held}. Set "
            '`rois.series` to "auto" or "MNE".'
        )
    if asked != "auto":
        return asked
    if enough:
        return "beamformer"
    method = (inverse.options if inverse else SourceOptions()).method
    if n_trials > 1:
        warn(
            "inverse-fallback",
            f"{n_trials} trials are too few for the beamformer, so ROI series come from {method}.",
        )
    return method


def _check_variation(trials: np.ndarray) -> None:
    if np.ptp(trials, axis=0).max() <= 1e-6 * max(trials.max(), -trials.min()):
        raise InsufficientDataError(
            "All trials are the same, so the beamformer has no covariance. Set `rois.series` "
            'to "MNE".'
        )


def _beamform(
    covariance: np.ndarray,
    basis: np.ndarray,
    gains: list[np.ndarray],
    cortex: np.ndarray,
    options: RoiOptions,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Weights and patterns by channel, scaled to A·m, and the ridge."""
    even = _beamformer.even_activity(np.tensordot(basis.T, cortex, axes=1))
    inside = [np.tensordot(basis.T, gain, axes=1) for gain in gains]
    modes = np.array([_beamformer.leading_modes(gain) for gain in inside])
    if options.nulls == "exact":
        beams = _beamformer.exact_nulls(covariance, modes, even, options.loading)
    else:
        beams = _beamformer.weighted_nulls(covariance, modes, even, basis, options.loading)
    sizes = [np.linalg.norm(_moment(g, p)) for g, p in zip(inside, beams.patterns, strict=True)]
    patterns = beams.patterns / np.array(sizes)[:, None]
    weights = beams.weights / np.sum(beams.weights * patterns, axis=1, keepdims=True)
    return weights @ basis.T, patterns @ basis.T, beams.ridge


def _from_inverse(
    trials: np.ndarray,
    inverse: Inverse,
    forward: mne.Forward,
    rois: Sequence[Roi],
    gains: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Each ROI's mean current vector, along the direction in which it varies most."""
    covariance = second_moment(trials)
    normals = cortex_normals(forward)
    weights, patterns = [], []
    for roi, gain in zip(rois, gains, strict=True):
        kernel = inverse.kernel[roi.vertices]
        if not kernel.any():
            raise InputError(f"ROI '{roi.name}' lies on the medial wall, which has no sources.")
        if kernel.shape[1] == 1:
            kernel = normals[roi.vertices, :, None] * kernel
        vector = kernel.mean(axis=0)
        direction = np.linalg.eigh(vector @ covariance @ vector.T)[1][:, -1]
        weights.append(direction @ vector)
        patterns.append(gain.mean(axis=1) @ direction)
    return np.array(weights), np.array(patterns)


def _moment(gain: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """The dipole moment that, spread evenly over the ROI, comes closest to a scalp pattern."""
    return np.linalg.lstsq(gain.mean(axis=1), pattern)[0]


def _outward_signs(directions: np.ndarray, rois: Sequence[Roi], forward: mne.Forward) -> np.ndarray:
    """Signs that make current away from the centre of the brain positive."""
    points = forward["source_rr"]
    outward = np.array([points[roi.vertices].mean(axis=0) for roi in rois]) - points.mean(axis=0)
    return np.where(np.sum(directions * outward, axis=1) < 0, -1.0, 1.0)


def _crosstalk(weights: np.ndarray, gains: list[np.ndarray], directions: np.ndarray) -> np.ndarray:
    # Dipoles anywhere in an ROI: its one pattern would pass the nulls by construction.
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    outputs = [weights @ (gain @ unit) for gain, unit in zip(gains, units, strict=True)]
    picked_up = np.sqrt([np.mean(output**2, axis=1) for output in outputs])
    return picked_up / np.diag(picked_up)


def _same_maps(gains: list[np.ndarray], basis: np.ndarray) -> np.ndarray:
    """(roi, roi): whether each can make the other's scalp maps, to within a head model's error.

    A beamformer may still give such ROIs two series, by orientation, but their names are arbitrary.
    """
    fields = np.array([basis.T @ gain.mean(axis=1) for gain in gains])
    fields /= np.linalg.norm(fields, axis=(1, 2), keepdims=True)
    shared = np.einsum("adi,bdj->abij", np.linalg.qr(fields)[0], fields)
    close = 1 - np.square(shared).sum(axis=(2, 3)) < _SAME_MAPS**2
    return close & close.T


def _same_series(weights: np.ndarray, trials: np.ndarray, crosstalk: np.ndarray) -> np.ndarray:
    """(roi, roi): whether leakage has made two series nearly one.

    Cross-talk alone would not do. It is that of equal sources, and a beamformer rightly spends no
    null on an ROI that is silent.
    """
    series = weights @ trials
    if len(series) > 1:
        series = series - series.mean(axis=0)
    covariance = np.atleast_2d(np.cov(np.concatenate(series, axis=1)))
    spread = np.sqrt(np.diag(covariance))
    together = np.abs(covariance) >= _SAME_SERIES * np.outer(spread, spread)
    return together & (crosstalk * crosstalk.T > _MIXED**2)


def _confused_pairs(alike: np.ndarray, crosstalk: np.ndarray, names: list[str]) -> list[list[str]]:
    """The names of the pairs that are alike, those with most cross-talk first."""
    mutual = crosstalk * crosstalk.T
    pairs = sorted(np.argwhere(np.triu(alike, k=1)), key=lambda pair: -mutual[tuple(pair)])
    return [[names[i], names[j]] for i, j in pairs]


def _warn_of_leakage(confused: list[list[str]], n_rois: int, rank: int, ridge: float) -> None:
    remedy = "Use fewer ROIs, further apart."
    if n_rois > rank:
        warn(
            "rois-inseparable",
            f"The data hold {rank} independent signals, too few to separate {n_rois} ROIs. The "
            "series come from a regularised fit and each is a mixture of its neighbours, so read "
            f"a link as one between broad areas. {remedy}",
        )
    elif ridge > 0:
        warn(
            "rois-inseparable",
            f"These {n_rois} ROIs look too alike at the scalp for the beamformer to cancel each "
            f"in the others, so it was regularised and some leakage remains. {remedy}",
        )
    if confused:
        named = [" and ".join(pair) for pair in confused[:_PAIRS_NAMED]]
        if len(confused) > _PAIRS_NAMED:
            named.append(f"{len(confused)} pairs in all")
        warn(
            "rois-inseparable",
            f"These ROIs cannot be told apart: {'; '.join(named)}. "
            "A link of one may belong to the other. Merge them or move them apart.",
        )
