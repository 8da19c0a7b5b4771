"""A navigated coil's pose, and the place on the cortex under it. Metres of surface RAS."""

import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.head._coregistration.coil_placement import place_coil
from tmsnet.head._head import Head, cortex_points
from tmsnet.head._mesh import Projector, unit
from tmsnet.io import CoilPositions

_MAX_MISS = 0.015
_DEPTH_WEIGHT = 0.35
_SAME_SITE = 0.010


def stimulated_point(coil: CoilPositions, head: Head) -> np.ndarray:
    """The vertex where the coil's axis reaches the cortex.

    Every position is checked against the head. Those inside it, well above the scalp or not facing
    it are left out with a warning, and the most central of the rest is used.

    Parameters
    ----------
    coil
        From `tmsnet.io.read_navigation`.
    head
        For an export in an image's coordinates, best the head from that image.

    Returns
    -------
    numpy.ndarray
        MNI152 coordinates, (3,) in millimetres.

    Raises
    ------
    InputError
        If most positions are off the head, with the coordinate system that they are likely in, or
        if the coil does not point at the cortex. Also if the export's coordinates are ambiguous or
        cannot be mapped to this head.
    """
    placed = place_coil(coil, head)
    rows = np.flatnonzero(placed.on_head)
    sample = rows[_central(placed.positions[rows])]
    axis = placed.normals[sample]
    if np.isnan(axis).any():
        axis = -placed.scalp.normals[sample]
    return head.mni[_vertex_on_axis(head, placed.positions[sample], axis)].copy()


def coil_poses(positions: CoilPositions, head: Head) -> np.ndarray:
    """The rigid map from the coil's frame to the head, for each position.

    The coil's frame is right-handed, with +z into the head and +y away from the handle. The
    positions are checked as in `stimulated_point`.

    Parameters
    ----------
    positions
        From `tmsnet.io.read_navigation`.
    head
        For an export in an image's coordinates, best the head from that image.

    Returns
    -------
    numpy.ndarray
        (position, 4, 4), to surface RAS in metres. A matrix is all NaN where there is no pose: the
        export gives no orientation, the coil was off the head, or a planned target lies in the
        brain.

    Raises
    ------
    InputError
        If most positions are off the head, with the coordinate system that they are likely in. Also
        if the export's coordinates are ambiguous or cannot be mapped to this head.
    """
    placed = place_coil(positions, head)
    poses = np.full((len(placed.positions), 4, 4), np.nan)
    if positions.headings is None:
        return poses
    z = placed.normals
    x = np.cross(unit(positions.headings @ placed.reading.to_head[:3, :3].T), z)
    posed = placed.on_head & ~placed.in_head & (np.linalg.norm(x, axis=1) > 0.5)
    x, z = unit(x[posed]), z[posed]
    poses[posed, :3] = np.stack([x, np.cross(z, x), z, placed.positions[posed]], axis=-1)
    poses[posed, 3] = [0, 0, 0, 1]
    return poses


def _vertex_on_axis(head: Head, origin: np.ndarray, axis: np.ndarray) -> int:
    """Nearness to the axis counts more than depth, or a coil over a sulcus would jump a gyrus."""
    path = origin + np.arange(0, 0.08, 0.0005)[:, None] * axis
    inside = Projector(head.bem_surfaces()["inner_skull"])(path).distance < 0
    offsets = cortex_points(head) - path[inside.argmax()]
    depth_weight = _DEPTH_WEIGHT if not inside[0] else 1.0  # a target in the brain is a place
    offsets -= (1 - depth_weight) * np.outer(offsets @ axis, axis)
    distance = np.where(head.cortex_mask, np.linalg.norm(offsets, axis=1), np.inf)
    if not inside.any() or distance.min() > _MAX_MISS:
        raise InputError(
            "The coil does not point at the cerebral cortex. Check that the navigation file "
            "belongs to this head and declares its coordinate system rightly."
        )
    return int(distance.argmin())


def _central(points: np.ndarray) -> int:
    central = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()
    elsewhere = np.mean(np.linalg.norm(points - points[central], axis=1) > _SAME_SITE)
    if elsewhere > 0.25:
        warn(
            "coil-moved",
            "The coil was not at one site: %.0f%% of its positions lie over 10 mm from the central "
            "one, which gave the stimulated point. Export only this recording's pulses.",
            100 * elsewhere,
        )
    return int(central)
