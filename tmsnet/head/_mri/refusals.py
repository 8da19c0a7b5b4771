"""The images from which no head is built, each with its cause. Millimetres."""

import numpy as np

from tmsnet.errors import InputError
from tmsnet.head._head import cortex_points, template_head
from tmsnet.head._mesh import transform, unit
from tmsnet.head._mri import regions
from tmsnet.head._mri.affine_registration import GOOD_MATCH, Alignment, depth_in_head
from tmsnet.head._mri.brain_outline import Outline
from tmsnet.head._mri.cortex_warp import Warp
from tmsnet.head._mri.shells import RAYS
from tmsnet.head._mri.template_brain import away_from_ventricles, brain_depth, template_brain
from tmsnet.head._mri.volume import Volume, local_mean

_MIN_MATCH = 0.3
_MIN_LEAD = 1.4  # of a weak match over that of the brain turned round
_MIN_WARP_MATCH = 0.45
_SIZE_RANGE = 0.5, 1.25  # of the template, along any axis
_MAX_CORTEX_MISSING = 0.02
_MAX_SCALP_MISSING = 0.08
_TISSUE = 0.2  # of white matter
_EMPTY = 0.02
_MP2RAGE = "For an MP2RAGE, give the image with its background noise removed (UNI-DEN)."


def check_alignment(t1: Volume, alignment: Alignment) -> None:
    """An unusual brain matches the template weakly, but still far better than when turned round."""
    match, rival = alignment.match, alignment.rival
    if match < GOOD_MATCH and match < max(_MIN_MATCH, _MIN_LEAD * rival):
        evidence = f"no pose stands out (the best matches {match:.2f}, and its reverse {rival:.2f})"
        raise _failed(t1, evidence)
    sizes = np.linalg.svd(alignment.to_image[:3, :3], compute_uv=False)
    if sizes.min() < _SIZE_RANGE[0] or sizes.max() > _SIZE_RANGE[1]:
        raise _failed(
            t1, f"the brain would be {sizes.min():.2f} to {sizes.max():.2f} times its size"
        )


def check_warp(t1: Volume, warp: Warp) -> None:
    if not warp.match >= _MIN_WARP_MATCH:
        raise _failed(t1, f"the brain's tissues correlate {warp.match:.2f} with the template's")


def check_contrast(corrected: Volume, to_image: np.ndarray) -> None:
    brain, deep = template_brain(), brain_depth().data > 3
    white, grey = (
        np.nanmedian(corrected.at(transform(to_image, points[away_from_ventricles(points)])))
        for points in (
            brain.points(deep & (brain.data > 0.93))[::5],
            brain.points(deep & (np.abs(brain.data - 0.7) < 0.05))[::5],
        )
    )
    if not white > 1.03 * grey:
        raise InputError(
            "The MRI is not T1-weighted: its white matter is no brighter than its cortex, as in a "
            "T2, FLAIR or proton-density image, or in the first months of life. Give the 3-D T1."
        )


def check_surroundings(corrected: Volume, to_image: np.ndarray, outline: Outline) -> None:
    """Over the upper head, there must be scalp around the brain and dark air around the scalp."""
    edge = outline.centre + outline.radii[:, None] * RAYS.points
    places = transform(np.linalg.inv(to_image), edge)
    upper = (regions.vault(places) == 1) & (places[:, 2] > 0)
    heights = np.arange(3.5, 50)
    beyond = corrected.at(edge[upper, None] + RAYS.points[upper, None] * heights[:, None])
    brightest = np.nan_to_num(beyond[:, heights < 35]).max(axis=1)
    bare = brightest < _TISSUE
    if bare.mean() > 0.5:
        raise InputError(
            "The MRI shows a brain with no scalp around it: it has been skull-stripped. "
            "Give the original whole-head T1."
        )
    _check_coverage(corrected, to_image, outline.centre)
    if bare.mean() > _MAX_SCALP_MISSING:
        ends = np.isnan(beyond[:, heights < 15]).any(axis=1) | (beyond[:, heights < 15][:, -1] == 0)
        problem = "is cut off" if ends[bare].mean() > 0.5 else "is too dark at its edge"
        raise InputError(
            f"The MRI {problem}: it shows no scalp over {bare.mean():.0%} of the upper head. Give "
            "an image that shows the whole brain and the scalp around it."
        )
    air = beyond[:, heights > 35]
    air = air[np.isfinite(air)]
    if air.size > 500 and np.median(air) > _TISSUE:
        raise InputError(
            "The air around the head is not dark in the MRI, so the scalp cannot be found. "
            + _MP2RAGE
        )


def _check_coverage(corrected: Volume, to_image: np.ndarray, centre: np.ndarray) -> None:
    """Fluid can be as dark as what was cut away, but it has tissue beyond it."""
    cortex = transform(to_image, 1000 * cortex_points(template_head())[::3])
    outward = cortex[:, None] + unit(cortex - centre)[:, None] * np.arange(0, 30, 2)[:, None]
    missing = np.mean(corrected.at(outward, outside=0).max(axis=1) <= _EMPTY)
    if missing > _MAX_CORTEX_MISSING:
        raise InputError(
            f"The MRI leaves out about {missing:.0%} of the cortex. Give an image that covers the "
            "whole brain and the scalp above it."
        )


def _failed(t1: Volume, evidence: str) -> InputError:
    cause = _other_kind(t1) or (
        f"{evidence}. Check that it is a T1-weighted image of a whole human head, with dark air "
        f"around it. {_MP2RAGE}"
    )
    return InputError(f"The registration of the MRI to the template failed: {cause}")


def _other_kind(t1: Volume) -> str | None:
    """What the image is, if its intensities in and around the upper brain tell."""
    image, depth = depth_in_head(t1)
    if np.mean(depth[image.data >= 0] > 0) > 0.9:
        return f"the image has no dark air around a head. {_MP2RAGE}"
    height = image.grid_points()[..., 2]
    upper = height > height[depth > 0].max() - 100
    core, shell = upper & (depth > 22), upper & (depth > 3) & (depth < 18)
    if core.sum() < 1000:
        return None
    level = local_mean(image.data, core, 20 / image.voxel_size[0])
    low, middle, high = np.percentile(image.data[core] / np.maximum(level[core], 1e-9), [3, 50, 97])
    rim = image.data[shell] / np.median(image.data[core])
    flat, saturated = high - low < 0.1 * middle, np.mean(rim > 0.95 * rim.max()) > 0.1
    if (flat or saturated) and np.mean(rim > 1.25) > 0.15:
        return "it is a CT, to judge by its bright skull. Give a T1-weighted MRI."
    if high - middle > 1.5 * (middle - low) and high > 1.25 * middle:
        return "it is T2-weighted, to judge by its bright fluid. Give the 3-D T1."
    return None
