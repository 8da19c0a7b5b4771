"""From a T1 to surfaces, with the warnings about them. Millimetres."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from tmsnet._core.progress import track
from tmsnet._core.warning_kinds import Caution
from tmsnet.head._head import cortex_points, template_head
from tmsnet.head._mesh import Mesh, transform
from tmsnet.head._mri import faults, refusals
from tmsnet.head._mri.affine_registration import GOOD_MATCH, Alignment, align
from tmsnet.head._mri.bias import correct_bias
from tmsnet.head._mri.brain_outline import find_outline
from tmsnet.head._mri.cortex_warp import Warp, warp_template
from tmsnet.head._mri.shells import shell
from tmsnet.head._mri.skull import fit_skull
from tmsnet.head._mri.template_brain import BRAIN_CENTRE
from tmsnet.head._mri.volume import Volume

_MAX_TURN_DEGREES = 60
_COARSE_VOXEL_MM = 2.0


@dataclass(frozen=True)
class T1Fit:
    corrected: Volume
    """Without its bias field, and with white matter at 1."""
    warp: Warp
    bem: dict[str, Mesh]
    brain: Mesh
    """The envelope of the gyri, which lies outside the template's averaged cortex."""
    warnings: tuple[str, ...]


def fit_t1(t1: Volume, pial: np.ndarray | None = None) -> T1Fit:
    """The inner skull encloses the points `pial`, or else the warped template's pial surface."""
    progress = iter(track(range(4), "Fitting the head to the MRI"))
    next(progress)
    alignment = align(t1)
    refusals.check_alignment(t1, alignment)
    to_image = alignment.to_image

    next(progress)
    corrected = correct_bias(t1.blurred_to(1.0), to_image)
    outline = find_outline(corrected, to_image, transform(to_image, BRAIN_CENTRE))
    refusals.check_surroundings(corrected, to_image, outline)
    refusals.check_contrast(corrected, to_image)

    next(progress)
    warp = warp_template(corrected, to_image, outline)
    refusals.check_warp(t1, warp)
    doubts = [*_weak_match(alignment), *_coarseness(t1)]
    if pial is None:
        pial = warp(1000 * cortex_points(template_head(), "pial"))
        doubts += faults.cortex_faults(corrected, warp)

    next(progress)
    skull = fit_skull(corrected, to_image, outline, pial)
    doubts += faults.resting_on_limits(skull.limits, skull.places)
    doubts += faults.skull_faults(skull.shells, skull.places, skull.maturity)
    next(progress, None)
    brain = shell(outline.centre, outline.radii)
    warnings = [Caution("mri-orientation", text) for text in _odd_pose(to_image)]
    warnings += [Caution("head-fit", text) for text in doubts]
    return T1Fit(corrected, warp, skull.shells.meshes(), brain, tuple(warnings))


def _weak_match(alignment: Alignment) -> list[str]:
    if alignment.match >= GOOD_MATCH:
        return []
    return [
        f"The brain matches the template poorly ({alignment.match:.2f}, where 0.75 is usual), "
        "as with low contrast or a large lesion. Check the picture of the surfaces."
    ]


def _odd_pose(to_image: np.ndarray) -> list[str]:
    turn = np.degrees(Rotation.from_matrix(polar(to_image[:3, :3])[0]).magnitude())
    if turn <= _MAX_TURN_DEGREES:
        return []
    return [
        f"The head is turned {turn:.0f}° from the orientation in the MRI's header. The header is "
        "probably wrong, and left and right may be swapped: check them against a known feature."
    ]


def _coarseness(t1: Volume) -> list[str]:
    if t1.voxel_size.max() <= _COARSE_VOXEL_MM + 0.01:
        return []
    return [
        f"The MRI's voxels are up to {t1.voxel_size.max():.1f} mm long, too coarse to show the "
        "dura, so the inner skull mostly follows the usual proportions of a head."
    ]
