"""The default ROIs: the stimulated region, its mirror image, and the sources of the peaks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tmsnet.errors import InsufficientDataError
from tmsnet.head import Head
from tmsnet.source._maxima import label_vertices, local_maxima, peak_maps
from tmsnet.source._options import RoiOptions
from tmsnet.source._rois import STIMULATED, Roi, closest, nearest_vertex, patch, sphere
from tmsnet.source._uncertainty import ONE_SOURCE, SEVERAL_SOURCES

CONTRALATERAL = "contralateral"
_APART_MM = 25.0  # twice the usual error of a source; nearer ROIs trade their signals
_WANTED_ROIS = 3
_LEAST_HEIGHT = 0.5  # of a further maximum, as a share of its map's; lower ones are side lobes
_EARLY_MS = 70.0  # later peaks may be the response to the click, wherever the coil was


def placed_peaks(peaks: pd.DataFrame) -> pd.DataFrame:
    """The peaks whose sources can be trusted. Without the column `fit`, all are taken to be."""
    return peaks[peaks["fit"].isin([ONE_SOURCE, SEVERAL_SOURCES])] if "fit" in peaks else peaks


def first_source(stc: mne.SourceEstimate, peaks: pd.DataFrame) -> int | None:
    """The vertex of the earliest placed peak, if it is early enough to lie under the coil."""
    present, maps = peak_maps(stc, placed_peaks(peaks))
    latencies = present["latency_ms"].to_numpy(float)
    if latencies.min(initial=np.inf) > _EARLY_MS:
        return None
    return int(maps[:, latencies.argmin()].argmax())


def peak_rois(
    stc: mne.SourceEstimate,
    peaks: pd.DataFrame,
    head: Head,
    options: RoiOptions,
    stimulated: Roi | None,
) -> list[Roi]:
    """A `stimulated` sphere takes in the peaks near it, and the field's region ousts them."""
    present, maps = peak_maps(stc, placed_peaks(peaks))
    radius, maxima = options.radius_mm, maps.argmax(axis=0).tolist()
    rois = []
    if stimulated is not None:
        rois = [stimulated]
        if options.add_stimulated:
            rois += contralateral(stimulated, head, radius)
    elif options.add_stimulated and (first := first_source(stc, peaks)) is not None:
        mirrors = contralateral(around(first, radius, head), head, radius)
        maxima += [nearest_vertex(head, mirror.centre) for mirror in mirrors]
    region = (
        stimulated.vertices if stimulated and stimulated.radius_mm is None else np.empty(0, int)
    )

    def is_clear(vertex: int) -> bool:
        to_region = cdist([head.mni[vertex]], head.mni[region]).min(initial=np.inf)
        if to_region == np.inf:
            return True
        return to_region > radius and _distance(head.mni[vertex], rois[:1]) >= least_gap(radius)

    rois = separated([*rois, *(around(v, radius, head) for v in filter(is_clear, maxima))], head)
    # The lesser maxima of a map that one source explains are noise.
    crowded = present["fit"].eq(SEVERAL_SOURCES).to_numpy() if "fit" in present else slice(None)
    for vertex in filter(is_clear, _further_maxima(maps[:, crowded], head, radius)):
        if len(rois) < _WANTED_ROIS and _distance(head.mni[vertex], rois) >= least_gap(radius):
            rois.append(around(vertex, radius, head))
    if len(rois) < 2:
        found = "only one source" if maps.shape[1] else "no peak whose source is"
        raise InsufficientDataError(
            f"The response has {found} clear enough for an ROI, and a network needs two ROIs. Use "
            "--rois motor, prefrontal or parietal, or a file of ROIs."
        )
    return numbered(rois)


def least_gap(radius_mm: float) -> float:
    """The least distance between the centres of two default ROIs, in mm."""
    return max(_APART_MM, 2 * radius_mm)


def contralateral(stimulated: Roi, head: Head, radius_mm: float) -> list[Roi]:
    """A sphere at the mirror image, or none for a site on the midline."""
    centre = head.mni[nearest_vertex(head, stimulated.centre * [-1, 1, 1])]
    mirror = sphere(CONTRALATERAL, centre, radius_mm, head)
    is_apart = _distance(centre, [stimulated]) >= least_gap(radius_mm)
    return [mirror] if is_apart and not np.isin(mirror.vertices, stimulated.vertices).any() else []


def around(vertex: int, radius_mm: float, head: Head) -> Roi:
    """A sphere that is named after its centre's region."""
    name = label_vertices(head, "desikan", np.array([vertex]))[0]
    return sphere(name, head.mni[vertex], radius_mm, head)


def separated(rois: Sequence[Roi], head: Head) -> list[Roi]:
    """Merge the nearest two, until all are far enough apart. The earlier keeps its place."""
    rois = list(rois)
    gap = least_gap(max((roi.radius_mm or 0 for roi in rois), default=0))
    while len(rois) > 1:
        centres = [roi.centre for roi in rois]
        distances = np.where(np.tri(len(rois), dtype=bool), np.inf, cdist(centres, centres))
        first, second = np.unravel_index(distances.argmin(), distances.shape)
        if distances[first, second] >= gap:
            break
        rois[first] = _merge(rois[first], rois.pop(second), head)
    return rois


def numbered(rois: Sequence[Roi]) -> list[Roi]:
    """Tell ROIs of the same region apart as "name", "name-2" and so on."""
    seen: Counter[str] = Counter()
    named = []
    for roi in rois:
        seen[roi.name] += 1
        suffix = f"-{seen[roi.name]}" if seen[roi.name] > 1 else ""
        named.append(replace(roi, name=roi.name + suffix))
    return named


def _distance(point: np.ndarray, rois: Sequence[Roi]) -> float:
    return min((float(np.linalg.norm(roi.centre - point)) for roi in rois), default=np.inf)


def _further_maxima(maps: np.ndarray, head: Head, radius_mm: float) -> list[int]:
    """The local maxima of all maps, by their height as a share of their own map's maximum."""
    found = [
        (-values[vertex] / values.max(), int(vertex))
        for values in maps.T
        for vertex in local_maxima(values, head.mni, radius_mm)
    ]
    return [vertex for depth, vertex in sorted(found) if -depth >= _LEAST_HEIGHT]


def _merge(first: Roi, second: Roi, head: Head) -> Roi:
    vertices = np.union1d(first.vertices, second.vertices)
    if len(vertices) == len(first.vertices):
        return first
    merged = patch(first.name, vertices, head)
    if first.name.startswith((STIMULATED, CONTRALATERAL)):
        return merged
    centre = np.array([closest(head, vertices, merged.centre)])
    return replace(merged, name=label_vertices(head, "desikan", centre)[0])
