"""Where the coil is: over an electrode, or where a navigation system saw it.

A pose is the rigid map (4, 4) from the coil's frame to the head's surface RAS, in metres.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from tmsnet._core.options import suggest
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, SettingsError
from tmsnet.head._coregistration.alignment import Coregistration
from tmsnet.head._coregistration.coil_placement import place_coil
from tmsnet.head._coregistration.electrodes import standard_positions
from tmsnet.head._coregistration.stimulation import coil_poses
from tmsnet.head._field.options import FieldOptions
from tmsnet.head._head import Head, from_mni_affine, from_template
from tmsnet.head._mesh import Projector, transform, unit, vertex_normals
from tmsnet.io import CoilPositions

LAID_FLAT = "flat over the navigation file's position"

_CONTACT = 0.012  # the SD of the patch of scalp on which a coil rests
_TOUCHING = 0.0001  # m: far less than the error of any scalp
_MIDLINE_MM = 5.0
# The coil's centre, and points 30 mm from it, by which a turn counts like a shift.
_LANDMARKS = np.array([[0, 0, 0, 1], [0.03, 0, 0, 1], [0, 0.03, 0, 1]]).T
_SAME_POSE = 0.010


def pose_at_electrode(
    head: Head, name: str, options: FieldOptions, coregistration: Coregistration | None
) -> np.ndarray:
    point, on_midline = (
        electrode_place(head, name, coregistration),
        name.strip().lower().endswith("z"),
    )
    return _flat_pose(head, point, options.distance_mm / 1e3, options.angle_deg, on_midline)


def _flat_pose(
    head: Head, point: np.ndarray, gap: float, angle_deg: float, on_midline: bool = False
) -> np.ndarray:
    """Flat on the scalp. "Backwards" is carried down from the vertex, so it exists everywhere."""
    scalp = head.bem_surfaces()["outer_skin"]
    place = Projector(scalp)(point[None]).points[0]
    closeness = np.exp(-np.square(scalp.points - place).sum(axis=1) / (2 * _CONTACT**2))
    outward = unit(closeness @ vertex_normals(scalp))
    right, front, up = polar(from_mni_affine(head)[:3, :3])[0].T
    on_right = head.to_mni(place)[0] > _MIDLINE_MM and not on_midline
    angle = np.radians(angle_deg)
    at_vertex = np.sin(angle) * (right if on_right else -right) - np.cos(angle) * front
    handle = Rotation.align_vectors(outward, up)[0].apply(at_vertex)
    centre = place + gap * outward
    columns = np.column_stack([np.cross(handle, outward), -handle, -outward, centre])
    return np.vstack([columns, [0, 0, 0, 1]])


def clear_of_scalp(
    head: Head, pose: np.ndarray, windings: np.ndarray, gap: float
) -> tuple[np.ndarray, float]:
    """The pose lifted until no winding is nearer to the scalp than `gap`, and the lift in m.

    A bent coil rests on its wings, and not on its centre.
    """
    scalp, lifted, lift = Projector(head.bem_surfaces()["outer_skin"]), pose.copy(), 0.0
    while (short := gap - scalp(transform(lifted, windings)).distance.min()) > _TOUCHING:
        lift += short
        lifted[:3, 3] -= short * pose[:3, 2]
    return lifted, lift


def electrode_place(head: Head, name: str, coregistration: Coregistration | None) -> np.ndarray:
    """The recording's own electrode, or else the standard place of that name."""
    own: dict[str, np.ndarray] = {}
    if coregistration is not None:
        table = coregistration.electrodes
        places = table[["x_mm", "y_mm", "z_mm"]].to_numpy(float) / 1e3
        own = dict(zip(table["name"].astype(str).str.lower(), places, strict=True))
    key, standard = name.strip().lower(), standard_positions()
    if key in own:
        return own[key]
    if key in standard:
        return transform(from_template(head), standard[key])
    hint = suggest(name, map(str.capitalize, own | standard))
    raise SettingsError(
        f"There is no electrode '{name}' to put the coil over. "
        + (hint if hint.endswith("?") else "Give a 10-05 name, such as C3.")
    )


def navigated_pose(
    head: Head, positions: CoilPositions, options: FieldOptions
) -> tuple[np.ndarray, np.ndarray, str]:
    """The most central pose, the rows of the export that it stands for, and its origin in words."""
    poses = coil_poses(positions, head)
    rows = np.flatnonzero(np.isfinite(poses).all(axis=(1, 2)))
    if not len(rows):
        return _assumed_pose(head, positions, options)
    if options.angle_deg != FieldOptions().angle_deg:
        warn(
            "not-used",
            "The navigation file gives the handle's angle, so field.angle_deg is unused.",
        )
    central = rows[_most_central(poses[rows, :3] @ _LANDMARKS)]
    kind = "planned" if positions.planned else "navigated"
    words = f"at the most central of {len(rows)} {kind} poses" if len(rows) > 1 else f"as {kind}"
    return poses[central], rows, words


def _assumed_pose(
    head: Head, positions: CoilPositions, options: FieldOptions
) -> tuple[np.ndarray, np.ndarray, str]:
    """For an export of positions alone, or of targets in the brain."""
    placed = place_coil(positions, head)
    rows = np.flatnonzero(placed.on_head)
    central = rows[_most_central(placed.positions[rows, :, None])]
    gap = options.distance_mm / 1e3 if placed.in_head[central] else placed.scalp.distance[central]
    handle = f"the handle assumed {options.angle_deg:g}° outwards from straight back"
    warn(
        "coil-position",
        "The navigation file gives no orientation of a coil on the scalp. For the field, the coil "
        "was laid flat over the exported position, with %s (field.angle_deg).",
        handle,
    )
    pose = _flat_pose(head, placed.positions[central], gap, options.angle_deg)
    return pose, rows, f"{LAID_FLAT}, with {handle}"


def _most_central(marks: np.ndarray) -> int:
    """Of poses given by points on the coil, (pose, xyz, point)."""
    apart = np.linalg.norm(marks - np.median(marks, axis=0), axis=1).max(axis=1)
    if (elsewhere := np.mean(apart > _SAME_POSE)) > 0.25:
        warn(
            "coil-moved",
            "The coil did not keep one pose: in %.0f%% of the navigation file it was moved or "
            "turned. The field is that of the most central pose.",
            100 * elsewhere,
        )
    return int(apart.argmin())


def checked_pose(pose: ArrayLike, head: Head) -> np.ndarray:
    matrix = np.array(pose, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
        raise InputError("A coil's pose must be one 4 × 4 matrix, without NaN.")
    rotation = matrix[:3, :3]
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3) or np.linalg.det(rotation) < 0:
        raise InputError("The coil's pose is not a rotation and a shift.")
    scalp = Projector(head.bem_surfaces()["outer_skin"])(matrix[None, :3, 3])
    if not -0.01 < scalp.distance[0] < 0.1 or scalp.normals[0] @ rotation[:, 2] > 0:
        raise InputError(
            "The pose does not put the coil on the scalp and facing it. It must be in metres of "
            "the head's surface RAS, with the coil's +z into the head."
        )
    return matrix


def coil_movement(positions: CoilPositions, options: FieldOptions) -> pd.DataFrame:
    """Each entry's `coil_shift_mm` and `coil_turn_deg` from the median pose, and `coil_moved`.

    The turn is the whole rotation, or the tilt alone if the handle's direction was not exported.
    """
    shifts = np.linalg.norm(positions.positions - np.median(positions.positions, axis=0), axis=1)
    turns = np.full(len(shifts), np.nan)
    if positions.normals is not None:
        usual = unit(np.nanmedian(positions.normals, axis=0))
        cosines = positions.normals @ usual
        if positions.headings is not None:
            heading = np.nanmedian(positions.headings, axis=0)
            heading = unit(heading - (heading @ usual) * usual)
            across = np.cross(positions.headings, positions.normals) @ np.cross(heading, usual)
            whole = (cosines + positions.headings @ heading + across - 1) / 2
            cosines = np.where(np.isnan(whole), cosines, whole)
        turns = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
    return pd.DataFrame(
        {
            "coil_shift_mm": shifts.round(1),
            "coil_turn_deg": turns.round(1),
            "coil_moved": (shifts > options.moved_mm) | (turns > options.moved_deg),
        }
    )
