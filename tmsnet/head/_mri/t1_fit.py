"""From a T1 to surfaces, with the checks that refuse a wrong head. Millimetres."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from tmsnet._core.progress import track
from tmsnet.errors import InputError
from tmsnet.head._head import cortex_points, template_head
from tmsnet.head._mesh import Mesh, transform, vertex_normals
from tmsnet.head._mri.affine_registration import BRAIN_CENTRE, GOOD_MATCH, Alignment, align
from tmsnet.head._mri.bias import correct_bias
from tmsnet.head._mri.brain_outline import find_outline
from tmsnet.head._mri.cortex_warp import Warp, warp_template
from tmsnet.head._mri.skull import SkullFit, fit_skull
from tmsnet.head._mri.volume import Volume

_MIN_AFFINE_MATCH = 0.42
_MIN_WARP_MATCH = 0.6
_SIZE_RANGE = 0.6, 1.2  # of the template, along any axis
_MAX_CORTEX_MISSING = 0.02
_MAX_SCALP_MISSING = 0.08
_MAX_TURN_DEGREES = 60
_SHARE_TO_WARN = 0.2  # of a part of the head
_COARSE_VOXEL_MM = 2.0


@dataclass(frozen=True)
class T1Fit:
    corrected: Volume
    """Without its bias field, and with white matter at 1."""
    warp: Warp
    bem: dict[str, Mesh]
    warnings: tuple[str, ...]


def fit_t1(t1: Volume, pial: np.ndarray | None = None) -> T1Fit:
    """The inner skull encloses the points `pial`, or else the warped template's pial surface."""
    progress = iter(track(range(4), "Fitting the head to the MRI"))
    next(progress)
    alignment = align(t1)
    _check_alignment(alignment)
    to_image = alignment.to_image
    _check_coverage(t1, to_image)
    _check_surroundings(t1, to_image)

    next(progress)
    corrected = correct_bias(t1.blurred_to(1.0), to_image)
    outline = find_outline(corrected, to_image, transform(to_image, BRAIN_CENTRE))

    next(progress)
    warp = warp_template(corrected, to_image, outline)
    if not warp.match >= _MIN_WARP_MATCH:
        raise _failed(f"the brain's tissues correlate {warp.match:.2f} with the template's")

    next(progress)
    if pial is None:
        pial = warp(1000 * cortex_points(template_head(), "pial"))
    skull = fit_skull(corrected, to_image, outline, pial)
    next(progress, None)
    warnings = (*_weak_match(alignment), *_odd_pose(to_image), *_coarseness(t1), *_limits(skull))
    return T1Fit(corrected, warp, skull.shells.meshes(), warnings)


def _failed(evidence: str) -> InputError:
    return InputError(
        f"The registration of the MRI to the template failed: {evidence}. Check that it is a "
        "T1-weighted image of a whole human head, with dark air around it (of an MP2RAGE, give "
        "the denoised image)."
    )


def _check_alignment(alignment: Alignment) -> None:
    if alignment.match < _MIN_AFFINE_MATCH:
        raise _failed(f"the best match is {alignment.match:.2f}, where a T1 gives about 0.8")
    sizes = np.linalg.svd(alignment.to_image[:3, :3], compute_uv=False)
    if sizes.min() < _SIZE_RANGE[0] or sizes.max() > _SIZE_RANGE[1]:
        raise _failed(f"the brain would be {sizes.min():.2f} to {sizes.max():.2f} times its size")


def _check_coverage(t1: Volume, to_image: np.ndarray) -> None:
    values = t1.at(transform(to_image, 1000 * cortex_points(template_head())), outside=0)
    missing = np.mean(values <= 0.02 * np.median(values))
    if missing > _MAX_CORTEX_MISSING:
        raise InputError(
            f"The MRI leaves out about {missing:.0%} of the cortex. Give an image that covers the "
            "whole brain and the scalp above it."
        )


def _check_surroundings(t1: Volume, to_image: np.ndarray) -> None:
    """Over the upper head, there must be scalp around the brain and dark air around the scalp."""
    template, image = template_head(), t1.moved(np.linalg.inv(to_image))
    brain = np.nanmedian(image.at(1000 * cortex_points(template)))
    scalp = template.bem_surfaces()["outer_skin"]
    upper = scalp.points[:, 2] > 0
    points, outward = 1000 * scalp.points[upper, None], vertex_normals(scalp)[upper, None]
    near = image.at(points + outward * np.arange(-10, 10)[:, None], outside=0)
    bare = np.mean(near.max(axis=1) <= 0.25 * brain)
    if bare > 0.5:
        raise InputError(
            "The MRI shows a brain with no scalp around it: it has been skull-stripped. "
            "Give the original whole-head T1."
        )
    if bare > _MAX_SCALP_MISSING:
        raise InputError(
            f"The MRI is cut off: it shows no scalp over {bare:.0%} of the upper head. Give an "
            "image that covers the whole brain and the scalp around it."
        )
    air = image.at(points + outward * np.arange(15, 25)[:, None])
    air = air[np.isfinite(air)]
    if air.size > 500 and np.median(air) > 0.25 * brain:
        raise InputError(
            "The air around the head is not dark in the MRI, so the scalp cannot be found. For an "
            "MP2RAGE, give the image with its background noise removed (UNI-DEN)."
        )


def _weak_match(alignment: Alignment) -> list[str]:
    if alignment.match >= GOOD_MATCH:
        return []
    return [
        f"The brain matches the template poorly ({alignment.match:.2f}, where about 0.8 is usual), "
        "as with low contrast, large ventricles or a lesion. Check the picture of the surfaces."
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


def _limits(skull: SkullFit) -> list[str]:
    """A sentence for each limit on which a sizeable part of a surface rests."""
    x, y, z = skull.template_points.T
    lobe = np.select([y > 15, (y < -70) & (z < 40), z < 25], ["front", "back", "temple"], "top")
    part = np.char.add(np.where(x < 0, "left ", "right "), lobe)
    sentences = []
    for limit, rays in skull.limits.items():
        shares = {name: rays[skull.vault & (part == name)].mean() for name in np.unique(part)}
        places = [
            f"{share:.0%} of the {n}" for n, share in shares.items() if share > _SHARE_TO_WARN
        ]
        if places:
            sentences.append(
                f"Part of the head model rests on a limit and not on the MRI: {limit}, over "
                f"{', '.join(places)}. Check the picture of the surfaces there."
            )
    return sentences
