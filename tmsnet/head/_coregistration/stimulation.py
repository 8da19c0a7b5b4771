"""The place on the cortex under a navigated coil. Metres of surface RAS, unless named otherwise."""

import logging

import nibabel as nib
import numpy as np

from tmsnet.errors import InputError
from tmsnet.head._coregistration.scalp_fit import rigid_fit
from tmsnet.head._head import Head, cortex_points, from_mni_affine
from tmsnet.head._mesh import Projector, transform, unit
from tmsnet.head._subject_folder import surface_to_scanner
from tmsnet.io import CoilPositions

logger = logging.getLogger(__name__)

_MAX_HEIGHT = 0.025  # of a coil over the scalp
_MAX_MISS = 0.015
_DEPTH_WEIGHT = 0.35
_UNDER_SKIN = 0.010  # deeper than this, a position is a planned target and not a coil
_MAX_TILT_DEGREES = 45
_SAME_SITE = 0.010
_MAX_FIDUCIAL_ERROR = 0.025


def stimulated_point(coil: CoilPositions, head: Head) -> np.ndarray:
    """MNI152 coordinates (mm) of the vertex where the coil's axis reaches the cortex.

    Of several samples the most central one is used, leaving out those off the head.
    """
    to_head = _to_surface_ras(coil, head)
    positions = transform(to_head, coil.positions)
    scalp = Projector(head.bem_surfaces()["outer_skin"])(positions)
    sample = _central_sample(positions, scalp.distance)
    axis = -scalp.normals[sample]
    if coil.normals is not None:
        exported = unit(to_head[:3, :3] @ coil.normals[sample])
        _check_tilt(exported, axis, scalp.distance[sample])
        axis = exported
    return head.mni[_vertex_on_axis(head, positions[sample], axis)].copy()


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


def _to_surface_ras(coil: CoilPositions, head: Head) -> np.ndarray:
    """The map from the coil's millimetres to the head's metres."""
    from_mm = np.diag([0.001, 0.001, 0.001, 1.0])
    if coil.space == "mni":
        return from_mni_affine(head)
    if coil.space == "scanner_ras" and head.kind in ("mri", "freesurfer"):
        return from_mm @ np.linalg.inv(surface_to_scanner(nib.load(head.mri_path)))
    landmarks = coil.fiducials or {}
    if not {"lpa", "nasion", "rpa"} <= set(landmarks):
        remedy = (
            "Give that image (files.mri), or export in MNI coordinates"
            if coil.space == "scanner_ras"
            else "Export in NIfTI or MNI coordinates"
        )
        raise InputError(
            "The coil positions are relative to an image that tmsnet does not have. "
            f"{remedy}, or with the nasion and both ears as landmarks."
        )
    own = np.array([landmarks[name] for name in ("lpa", "nasion", "rpa")]) / 1000
    size = np.sqrt(head.fiducials.var(axis=0).sum() / own.var(axis=0).sum())
    size = size if head.kind == "template" else 1.0
    aligned = rigid_fit(size * own, head.fiducials) @ np.diag([size, size, size, 1.0])
    if not np.abs(transform(aligned, own) - head.fiducials).max() < _MAX_FIDUCIAL_ERROR:
        raise InputError("The landmarks in the navigation file do not fit this head's fiducials.")
    logger.warning(
        "The coil was placed on the head by three landmarks alone, so the stimulated point may be "
        "off by a centimetre or more. An export in MNI coordinates avoids this."
    )
    return aligned @ from_mm


def _central_sample(positions: np.ndarray, heights: np.ndarray) -> int:
    on_head = np.flatnonzero(heights < _MAX_HEIGHT)
    if len(on_head) < len(positions) / 2:
        raise InputError(
            f"The coil lies a median {1000 * np.median(heights):.0f} mm from the scalp. Check that "
            "the navigation file belongs to this head and declares its coordinate system rightly."
        )
    points = positions[on_head]
    central = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()
    elsewhere = np.mean(np.linalg.norm(points - points[central], axis=1) > _SAME_SITE)
    if elsewhere > 0.25:
        logger.warning(
            "The coil was not at one site: %.0f%% of its positions lie over 10 mm from the central "
            "one, which gave the stimulated point. Export only this recording's pulses.",
            100 * elsewhere,
        )
    return int(on_head[central])


def _check_tilt(axis: np.ndarray, inward: np.ndarray, height: float) -> None:
    tilt = np.degrees(np.arccos(np.clip(axis @ inward, -1, 1)))
    if tilt > _MAX_TILT_DEGREES and height > -_UNDER_SKIN:
        raise InputError(
            f"The coil is tilted {tilt:.0f}° against the scalp. Check that the navigation file "
            "belongs to this head and declares its coordinate system rightly."
        )
