"""A region of interest, its shapes, and the table that lists ROIs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tmsnet.errors import InputError
from tmsnet.head import Head
from tmsnet.head._internal import cortex_points
from tmsnet.source._maxima import label_vertices
from tmsnet.source._sensors import N_PER_HEMISPHERE

STIMULATED = "stimulated"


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
    central = np.array([closest(head, roi.vertices, roi.centre) for roi in rois], dtype=int)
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
    vertex = closest(head, np.flatnonzero(head.cortex_mask), point)
    # The scalp is up to 30 mm from the white surface; a point near the origin is in metres.
    if np.linalg.norm(head.mni[vertex] - point) > 35 or np.linalg.norm(point) < 1:
        raise InputError(
            f"The stimulated point {point.tolist()} is not near the cortex. Give it in MNI "
            "millimetres."
        )
    return vertex


def under(electrode: np.ndarray, head: Head) -> int:
    """The cortical vertex under a place on the scalp, given in metres of surface RAS."""
    distances = np.linalg.norm(cortex_points(head, "pial") - electrode, axis=1)
    return int(np.where(head.cortex_mask, distances, np.inf).argmin())


def sphere(name: str, centre: ArrayLike, radius_mm: float, head: Head) -> Roi:
    """The cortex within a radius. It stays in its centre's hemisphere unless x is 0."""
    centre = np.array(centre, dtype=float)
    cortex = np.flatnonzero(head.cortex_mask)
    if centre[0] != 0:
        on_left = closest(head, cortex, centre) < N_PER_HEMISPHERE
        cortex = cortex[(cortex < N_PER_HEMISPHERE) == on_left]
    distances = np.linalg.norm(head.mni[cortex] - centre, axis=1)
    if distances.min() > radius_mm:
        raise InputError(
            f"'{name}' holds no cortex: the nearest is {distances.min():.1f} mm from "
            f"{centre.tolist()}, and its radius is {radius_mm:g} mm. Check that the coordinates "
            "are MNI millimetres, or use a larger radius."
        )
    return Roi(name, cortex[distances <= radius_mm], centre, float(radius_mm))


def closest(head: Head, vertices: np.ndarray, point: np.ndarray) -> int:
    return int(vertices[np.linalg.norm(head.mni[vertices] - point, axis=1).argmin()])


def patch(name: str, vertices: np.ndarray, head: Head) -> Roi:
    """An ROI of any shape. Its centre is the vertex nearest to its centre of mass."""
    return Roi(name, vertices, head.mni[closest(head, vertices, head.mni[vertices].mean(axis=0))])
