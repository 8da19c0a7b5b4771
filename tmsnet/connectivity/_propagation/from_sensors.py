"""Responses in the EEG, separated by their dipoles and given to ROIs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from tmsnet.connectivity._propagation.leakage import dipole_leakage, without_the_first
from tmsnet.connectivity._propagation.responses import N_AXES, Response, Separation
from tmsnet.connectivity._propagation.sampling import Sampling
from tmsnet.connectivity._propagation.timing import onsets_and_peaks
from tmsnet.connectivity._propagation.waveforms import Waveforms
from tmsnet.source._internal import DipoleModel, Place, label_vertices

# In SDs of the head model's shift. One patch's dipoles scatter so far with their orientation.
_ONE_REGION = 3.0
# Dipoles up to twice as far apart are one region too if their waveforms correlate so well.
_SAME_WAVEFORM = 0.7
_FIRST_WAVE_S = 0.008  # past its onset, the map by which a region is placed
_IN_AN_ROI = 0.7  # the prior probability that a response lies where the ROIs were put
_SURE = 0.7  # a response is given to an ROI that has this share of all ROIs' probability
_NEAR_COIL_MM = 15.0
_UNDER_COIL = 30.0  # the prior odds that the first response lies there, not in another ROI
_WORTH_NAMING = 0.1
# Of the largest response. Less is what dipoles leave of an extended source, or of an artifact.
_LEAST_SIZE, _LEAST_UNPLACED = 0.15, 0.25
_LEAST_DIFFERENCE = 0.05  # keeps filters finite for ROIs with nearly one scalp map


@dataclass
class _Region:
    dipoles: list[int]
    place: Place | None
    chances: np.ndarray
    """Of each ROI, and of none."""


def separate_sensors(
    trials: np.ndarray,
    model: DipoleModel,
    sampling: Sampling,
    waveforms: Waveforms,
    stimulated_point: np.ndarray | None,
    alpha: float,
) -> Separation:
    """`trials` are (trial, dimension, time) in the model's basis."""
    names, whitener = [roi.name for roi in model.rois], waveforms.whitener
    patterns, mni = model.fit(waveforms.maps, waveforms.noise)
    white = whitener @ patterns
    signals = np.linalg.pinv(white) @ whitener @ trials
    averages = signals[..., sampling.window].mean(axis=0)
    stimulated = _under_coil(model, stimulated_point)
    times = sampling.window_times

    regions = _regions(patterns, averages, mni, times, model, waveforms, stimulated)
    peaks = [
        np.abs(model.basis @ patterns[:, r.dipoles] @ averages[r.dipoles]).max() for r in regions
    ]
    silent = sorted(set(range(len(names))) - {region.chances.argmax() for region in regions})
    series = _silent_filters(white, whitener @ model.roi_patterns, silent) @ whitener @ trials
    series -= series.mean(axis=0)
    kept = []
    for region, peak in zip(regions, peaks, strict=True):
        rest = _apart_from(np.delete(white, region.dipoles, axis=1), whitener @ waveforms.maps)
        size = float(np.linalg.norm(rest, 2))
        least = max(peaks) * (_LEAST_UNPLACED if region.place is None else _LEAST_SIZE)
        if peak >= least and waveforms.p_value(size) <= alpha:
            own = region.dipoles
            # The steepest waveform comes first.
            axes = np.linalg.svd(np.diff(patterns[:, own] @ averages[own]))[0][:, :N_AXES]
            axes[:, len(own) :] = 0
            kept.append((region, size, axes, axes.T @ patterns[:, own] @ signals[:, own]))
    places = [model.head.mni[r.place.vertex] if r.place else np.full(3, np.nan) for r, *_ in kept]
    fields, leakage = without_the_first(
        np.array([field for *_, field in kept]),
        dipole_leakage(np.reshape(places, (-1, 3))),
        sampling,
    )
    responses = []
    for (region, size, axes, _), field in zip(kept, fields, strict=True):
        best, roi = int(region.chances.argmax()), ""
        if best < len(names):
            series[:, best] = field[:, 0]
            if region.chances[best] >= _SURE * region.chances[:-1].sum():
                roi = names[best]
        peak_uv = 1e6 * np.abs(model.basis @ axes @ field[..., sampling.window].mean(axis=0)).max()
        p, share = waveforms.p_value(size), waveforms.noise_share(size)
        columns = _columns(region, names, model)
        name = roi or _name(region, names, columns.get("region"))
        responses.append(Response(name, roi, field, peak_uv, p, share, columns))
    under_coil = "" if stimulated is None else names[stimulated]
    return Separation(names, sampling, responses, series, leakage, True, under_coil)


def _apart_from(patterns: np.ndarray, maps: np.ndarray) -> np.ndarray:
    return maps - patterns @ np.linalg.pinv(patterns) @ maps


def _silent_filters(responses: np.ndarray, patterns: np.ndarray, silent: list[int]) -> np.ndarray:
    """(roi, dimension), all whitened: they pass no response, and the silent ROIs share no noise."""
    filters = _apart_from(responses, patterns)
    filters /= np.linalg.norm(patterns, axis=0)
    left, sizes, right = np.linalg.svd(filters[:, silent], full_matrices=False)
    filters[:, silent] = left * sizes / np.hypot(sizes, _LEAST_DIFFERENCE) @ right
    return filters.T


def _under_coil(model: DipoleModel, point: np.ndarray | None) -> int | None:
    """The ROI that holds the stimulated point, or else the nearest if that is close."""
    if point is None:
        return None
    distances = [cdist([point], model.head.mni[roi.vertices]).min() for roi in model.rois]
    return int(np.argmin(distances)) if min(distances) <= _NEAR_COIL_MM else None


def _regions(
    patterns: np.ndarray,
    averages: np.ndarray,
    mni: np.ndarray,
    times: np.ndarray,
    model: DipoleModel,
    waveforms: Waveforms,
    stimulated: int | None,
) -> list[_Region]:
    """The dipoles that belong together, each set placed by its first wave. An ROI gets one set."""
    groups = _groups(np.linalg.norm(patterns, axis=0)[:, None] * averages, mni, model.shift_mm)
    fields = [patterns[:, own] @ averages[own] for own in groups]
    onsets = np.array([onsets_and_peaks(field, times)[0] for field in fields])
    prior = (1 - _IN_AN_ROI) * model.areas
    prior[:-1] += _IN_AN_ROI / len(model.rois)
    places, odds = [], np.zeros((len(groups), len(prior)))
    for own, field, onset, row in zip(groups, fields, onsets, odds, strict=True):
        first = np.linalg.svd(field[:, times <= onset + _FIRST_WAVE_S], full_matrices=False)[0]
        others = np.delete(patterns, own, axis=1)
        place = model.place(waveforms.as_measured(first[:, 0]), waveforms.noise, others)
        row[:] = np.eye(len(prior))[-1] if place is None else prior * place.likelihoods
        row /= row.sum()
        places.append(place)
    if stimulated is not None and (possible := odds[:, stimulated] > 1 / _UNDER_COIL).any():
        early = times <= onsets[possible].min() + _FIRST_WAVE_S
        sizes = [np.linalg.norm(field[:, early]) for field in fields]
        odds[np.argmax(possible * sizes), stimulated] *= _UNDER_COIL
    regions: list[_Region] = []
    for i in np.argsort(onsets):
        same = [r for r in regions if r.chances.argmax() == odds[i].argmax() < len(model.rois)]
        if same:
            same[0].dipoles += groups[i]
        else:
            regions.append(_Region(groups[i], places[i], odds[i] / odds[i].sum()))
    return regions


def _groups(waves: np.ndarray, mni: np.ndarray, shift_mm: float) -> list[list[int]]:
    """Each dipole joins the nearest steeper one that it cannot be told from."""
    slopes = np.diff(waves)
    steepness = np.linalg.norm(slopes, axis=1)
    alike = np.abs(slopes @ slopes.T) > _SAME_WAVEFORM * np.outer(steepness, steepness)
    apart = cdist(mni, mni) / (_ONE_REGION * shift_mm * (1 + alike))
    groups: list[list[int]] = []
    for dipole in np.argsort(-steepness).tolist():
        near = [group for group in groups if apart[dipole, group[0]] < 1]
        if near:
            min(near, key=lambda group: apart[dipole, group[0]]).append(dipole)
        else:
            groups.append([dipole])
    return groups


def _name(region: _Region, names: list[str], label: str | None) -> str:
    """Of a response that is given to no ROI."""
    if label is None:
        return "not placed"
    first, second = np.argsort(-region.chances[:-1])[:2]
    if region.chances.argmax() == first:
        return f"{names[first]} or {names[second]}"
    return f"outside the ROIs, near {label or 'the midline'}"


def _columns(region: _Region, names: list[str], model: DipoleModel) -> dict[str, Any]:
    if region.place is None:
        return {}
    chances, vertex = region.chances[:-1], region.place.vertex
    likely = [i for i in np.argsort(-chances) if chances[i] >= _WORTH_NAMING]
    return {
        "likely_rois": ", ".join(f"{names[i]} {min(chances[i], 0.99):.0%}" for i in likely),
        "region": label_vertices(model.head, "desikan", np.array([vertex]))[0],
        **dict(zip(("mni_x", "mni_y", "mni_z"), model.head.mni[vertex].round(1), strict=True)),
        "radius90_mm": round(region.place.radius_mm, 1),
    }
