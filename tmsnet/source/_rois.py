"""Regions of interest: from the response's peaks, the motor system, an atlas or a table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from tmsnet._core.options import suggest
from tmsnet._core.sizes import check_limit
from tmsnet.errors import InputError, InsufficientDataError, SettingsError
from tmsnet.head import CoilField, Head
from tmsnet.limits import MAX_ROIS
from tmsnet.source._maxima import label_vertices, local_maxima, peak_maps
from tmsnet.source._options import RoiOptions
from tmsnet.source._sensors import N_PER_HEMISPHERE

_ATLASES = ("desikan", "brodmann")
_MIN_PEAK_ROIS = 3
_STIMULATED = "stimulated"
# MNI millimetres on the left; the right is their mirror image. M1 and S1 are the hand areas.
_MOTOR_AREAS = {
    "M1": (-36.0, -19.0, 58.0),
    "S1": (-47.0, -32.0, 55.0),
    "premotor": (-23.0, -4.0, 62.0),
    "SMA": (-6.0, -6.0, 60.0),
}
_BEHIND_SULCUS = ("postcentral", "supramarginal", "superiorparietal")


@dataclass(frozen=True, eq=False)
class Roi:
    """A named set of cortical vertices.

    Attributes
    ----------
    name
        Its label in series, tables and figures.
    vertices
        Indices from 0 to 20,483, the left hemisphere first.
    centre
        (3,) in MNI millimetres.
    radius_mm
        None unless the ROI is a sphere.
    """

    name: str
    vertices: np.ndarray
    centre: np.ndarray
    radius_mm: float | None = None

    def __repr__(self) -> str:
        x, y, z = self.centre
        return f"<Roi '{self.name}' at ({x:.0f}, {y:.0f}, {z:.0f}) | {len(self.vertices)} vertices>"


def make_rois(
    spec: str | pd.DataFrame,
    head: Head,
    options: RoiOptions | None = None,
    *,
    stc: mne.SourceEstimate | None = None,
    peaks: pd.DataFrame | None = None,
    stimulated_point: ArrayLike | None = None,
    field: CoilField | None = None,
) -> list[Roi]:
    """Choose the regions of interest.

    Parameters
    ----------
    spec
        "peaks", "field", "motor", "desikan" or "brodmann". Or a table with `name, x, y, z` and
        optionally `radius_mm`, in MNI millimetres. "field" is the region that the coil stimulated,
        and the peaks outside it.
    head
        The head whose vertices the ROIs hold.
    options
        The radius of spheres, and whether the stimulated point gets one.
    stc
        The source map, for "peaks" and "field".
    peaks
        `peak` and `latency_ms`, for "peaks" and "field".
    stimulated_point
        (3,) in MNI millimetres. It adds no ROI to "field" or to an atlas.
    field
        From `tmsnet.head.coil_field`, for "field".

    Returns
    -------
    list of Roi
        The regions, for `make_roi_filter`.

    Raises
    ------
    SettingsError
        If `spec` is unknown, or lacks what it needs.
    InputError
        If the table is faulty, a point is not near the cortex, or the map has too few maxima for a
        network.
    """
    options = options or RoiOptions()
    stimulated = None
    if stimulated_point is not None and options.add_stimulated:
        centre = head.mni[nearest_vertex(head, stimulated_point)]
        stimulated = sphere(_STIMULATED, centre, options.radius_mm, head)

    if isinstance(spec, pd.DataFrame):
        rois = _from_table(spec, head, options.radius_mm)
    elif (choice := str(spec).lower()) in ("peaks", "field"):
        if stc is None or peaks is None:
            raise SettingsError(f"ROIs from '{choice}' need the arguments `stc` and `peaks`.")
        if choice == "field":
            return _from_field(stc, peaks, head, options.radius_mm, field)
        return _from_peaks(stc, peaks, head, options.radius_mm, stimulated)
    elif choice == "motor":
        rois = _motor(head, options.radius_mm)
    elif choice in _ATLASES:
        return _from_atlas(choice, head)
    else:
        raise SettingsError(
            f"Unknown ROIs '{spec}'. {suggest(choice, ('peaks', 'field', 'motor', *_ATLASES))}"
        )

    if stimulated is not None and not any(
        roi.name == _STIMULATED or np.isin(stimulated.vertices, roi.vertices).any() for roi in rois
    ):
        rois.append(stimulated)
    return rois


def roi_table(rois: Sequence[Roi], head: Head) -> pd.DataFrame:
    """List ROIs with their places, sizes and anatomical labels.

    Parameters
    ----------
    rois
        The regions, from `make_rois`.
    head
        The head whose vertices they hold.

    Returns
    -------
    pandas.DataFrame
        A row an ROI: `name, x, y, z, radius_mm, n_vertices, region, brodmann`. The coordinates (MNI
        millimetres) and the labels are the centre's. `radius_mm` is NaN unless the ROI is a sphere.
    """
    x, y, z = np.reshape([roi.centre for roi in rois], (-1, 3)).T.round(1)
    central = np.array([_closest(head, roi.vertices, roi.centre) for roi in rois], dtype=int)
    return pd.DataFrame(
        {
            "name": [roi.name for roi in rois],
            "x": x,
            "y": y,
            "z": z,
            "radius_mm": np.array([roi.radius_mm for roi in rois], dtype=float),
            "n_vertices": [len(roi.vertices) for roi in rois],
            "region": label_vertices(head, "desikan", central),
            "brodmann": label_vertices(head, "brodmann", central),
        }
    )


def nearest_vertex(head: Head, point: ArrayLike) -> int:
    """The cortical vertex under a stimulated point, given in MNI millimetres."""
    point = np.asarray(point, dtype=float)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError(f"The stimulated point must be three MNI coordinates, not {point}.")
    vertex = _closest(head, np.flatnonzero(head.cortex_mask), point)
    # The scalp is up to 30 mm from the white surface; a point near the origin is in metres.
    if np.linalg.norm(head.mni[vertex] - point) > 35 or np.linalg.norm(point) < 1:
        raise InputError(
            f"The stimulated point {point.tolist()} is not near the cortex. Give it in MNI "
            "millimetres."
        )
    return vertex


def sphere(name: str, centre: ArrayLike, radius_mm: float, head: Head) -> Roi:
    """The cortex within a radius. It stays in its centre's hemisphere unless x is 0."""
    centre = np.array(centre, dtype=float)
    cortex = np.flatnonzero(head.cortex_mask)
    if centre[0] != 0:
        on_left = _closest(head, cortex, centre) < N_PER_HEMISPHERE
        cortex = cortex[(cortex < N_PER_HEMISPHERE) == on_left]
    distances = np.linalg.norm(head.mni[cortex] - centre, axis=1)
    if distances.min() > radius_mm:
        raise InputError(
            f"'{name}' holds no cortex: the nearest is {distances.min():.1f} mm from "
            f"{centre.tolist()}, and its radius is {radius_mm:g} mm. Check that the coordinates "
            "are MNI millimetres, or use a larger radius."
        )
    return Roi(name, cortex[distances <= radius_mm], centre, float(radius_mm))


def _closest(head: Head, vertices: np.ndarray, point: np.ndarray) -> int:
    return int(vertices[np.linalg.norm(head.mni[vertices] - point, axis=1).argmin()])


def _from_table(table: pd.DataFrame, head: Head, default_radius: float) -> list[Roi]:
    if missing := [column for column in ("name", "x", "y", "z") if column not in table]:
        raise InputError(
            f"The ROI table lacks {', '.join(missing)}. Its columns are name, x, y, z, radius_mm."
        )
    if table.empty:
        raise InputError("The ROI table has no rows. Give one for each ROI.")
    check_limit(len(table), MAX_ROIS, "ROIs")
    names = [str(name) for name in table["name"]]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The ROI name '{repeated[0]}' is used twice. Give each ROI its own.")
    given = table.reindex(columns=["x", "y", "z", "radius_mm"]).fillna(
        {"radius_mm": default_radius}
    )
    rois = []
    for name, row in zip(
        names, given.apply(pd.to_numeric, errors="coerce").to_numpy(float), strict=True
    ):
        if not np.isfinite(row).all() or row[3] <= 0:
            raise InputError(f"ROI '{name}' needs numbers for x, y and z, and a positive radius.")
        rois.append(sphere(name, row[:3], row[3], head))
    return rois


def _motor(head: Head, radius_mm: float) -> list[Roi]:
    spheres = [
        sphere(f"{area}-{hemisphere}", (side * x, y, z), radius_mm, head)
        for hemisphere, side in (("lh", 1), ("rh", -1))
        for area, (x, y, z) in _MOTOR_AREAS.items()
    ]
    # A vertex goes to the nearest centre on its own side of the central sulcus.
    behind = np.array([str(name).startswith(_BEHIND_SULCUS) for name in head.atlas("desikan")])
    sensory = np.array([roi.name.startswith("S1") for roi in spheres])
    distances = cdist(head.mni, [roi.centre for roi in spheres])
    owner = np.where(behind[:, None] == sensory, distances, np.inf).argmin(axis=1)
    return [replace(r, vertices=r.vertices[owner[r.vertices] == i]) for i, r in enumerate(spheres)]


def _from_atlas(atlas: str, head: Head) -> list[Roi]:
    labels = np.where(head.cortex_mask, head.atlas(atlas), "")
    names = {str(name) for name in labels} - {""}
    order = sorted(names, key=lambda n: (n[-2:], int("0" + "".join(filter(str.isdigit, n))), n))
    return [_patch(name, np.flatnonzero(labels == name), head) for name in order]


def _patch(name: str, vertices: np.ndarray, head: Head) -> Roi:
    """An ROI of any shape. Its centre is the vertex nearest to its centre of mass."""
    return Roi(name, vertices, head.mni[_closest(head, vertices, head.mni[vertices].mean(axis=0))])


def _from_field(
    stc: mne.SourceEstimate,
    peaks: pd.DataFrame,
    head: Head,
    radius_mm: float,
    field: CoilField | None,
) -> list[Roi]:
    if field is None:
        raise SettingsError(
            "ROIs from 'field' need the coil's field, and so its pose. Give --navigation, or an "
            "electrode as field.at."
        )
    region = Roi(_STIMULATED, field.stimulated_region, head.mni[field.peak_vertex])
    return _from_peaks(stc, peaks, head, radius_mm, None, region)


def _from_peaks(
    stc: mne.SourceEstimate,
    peaks: pd.DataFrame,
    head: Head,
    radius_mm: float,
    stimulated: Roi | None,
    region: Roi | None = None,
) -> list[Roi]:
    """A `stimulated` sphere merges with those that it overlaps, and a `region` replaces them."""
    _, maps = peak_maps(stc, peaks)
    if maps.shape[1] == 0:
        raise InsufficientDataError(
            "The response has no peak to place ROIs at. Use --rois motor, or a table of ROIs."
        )
    taken = np.empty((0, 3)) if region is None else head.mni[region.vertices]

    def is_clear(vertex: int) -> bool:
        return cdist([head.mni[vertex]], taken).min(initial=np.inf) > radius_mm

    spheres = [] if stimulated is None else [stimulated]
    spheres += [_around(v, radius_mm, head) for v in filter(is_clear, maps.argmax(axis=0))]
    centres = np.reshape([roi.centre for roi in spheres], (-1, 3))
    n_groups, group = connected_components(cdist(centres, centres) < 2 * radius_mm)
    rois = [] if region is None else [region]
    rois += [
        _merge([spheres[i] for i in np.flatnonzero(group == g)], head) for g in range(n_groups)
    ]

    if len(rois) < _MIN_PEAK_ROIS:
        for vertex in filter(is_clear, _further_maxima(maps, head, radius_mm)):
            apart = cdist([head.mni[vertex]], centres).min(initial=np.inf)
            if len(rois) < _MIN_PEAK_ROIS and apart >= 2 * radius_mm:
                rois.append(_around(vertex, radius_mm, head))
                centres = np.vstack([centres, head.mni[vertex]])
    if len(rois) < 2:
        raise InsufficientDataError(
            "The source maps have only one maximum, which is too few ROIs for a network. Use "
            "--rois motor, a table of ROIs, or a smaller `rois.radius_mm`."
        )
    return _numbered(rois)


def _further_maxima(maps: np.ndarray, head: Head, radius_mm: float) -> list[int]:
    """The local maxima of all maps, by their height as a share of their own map's maximum."""
    found = [
        (-values[vertex] / values.max(), int(vertex))
        for values in maps.T
        for vertex in local_maxima(values, head.mni, radius_mm)
    ]
    return [vertex for _, vertex in sorted(found)]


def _around(vertex: int, radius_mm: float, head: Head) -> Roi:
    name = label_vertices(head, "desikan", np.array([vertex]))[0]
    return sphere(name, head.mni[vertex], radius_mm, head)


def _merge(spheres: list[Roi], head: Head) -> Roi:
    first = spheres[0]
    vertices = np.unique(np.concatenate([roi.vertices for roi in spheres]))
    if len(vertices) == len(first.vertices):
        return first
    merged = _patch(first.name, vertices, head)
    if first.name == _STIMULATED:
        return merged
    centre = np.array([_closest(head, vertices, merged.centre)])
    return replace(merged, name=label_vertices(head, "desikan", centre)[0])


def _numbered(rois: list[Roi]) -> list[Roi]:
    """Tell ROIs of the same region apart as "name", "name-2" and so on."""
    seen: Counter[str] = Counter()
    named = []
    for roi in rois:
        seen[roi.name] += 1
        suffix = f"-{seen[roi.name]}" if seen[roi.name] > 1 else ""
        named.append(replace(roi, name=roi.name + suffix))
    return named
