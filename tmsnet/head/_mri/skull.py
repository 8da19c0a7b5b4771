"""Fits scalp, outer skull and inner skull to a bias-corrected T1. Millimetres.

From the outside in, a T1 shows air, skin, bright fat, muscle, the dark outer table, marrow of any
brightness, the dark inner table, the dura as a faint line, fluid and brain. Intensities are in
units of white matter. Each surface is the cheapest smooth path through a cost that states this.
"""

from dataclasses import dataclass

import numpy as np

from tmsnet.head._head import template_head
from tmsnet.head._mesh import Mesh, icosphere, ray_lengths, transform
from tmsnet.head._mri.brain_outline import Outline
from tmsnet.head._mri.shells import (
    RAYS,
    THINNEST_LAYER_MM,
    Shells,
    nest,
    radii_around,
    raise_to,
    slant,
    smooth,
)
from tmsnet.head._mri.tracing import rise, sample_profiles, sum_above, sum_below
from tmsnet.head._mri.volume import Volume

_SKIN_LEVEL = 0.25
_MIN_FLUID_MM = 1.5  # fluid and dura over the crown of a gyrus
_BASE_FLUID_MM = 4.0
_BASE_BONE_MM = 5.0
_FORBIDDEN = 5.0  # cost of each millimetre past a limit


@dataclass(frozen=True)
class SkullFit:
    shells: Shells
    limits: dict[str, np.ndarray]
    """For each kind of limit, the rays on which a surface rests on it and not on the image."""
    vault: np.ndarray
    """The rays above the skull base."""
    template_points: np.ndarray
    """Where each ray leaves the brain, in the template's space."""


def fit_skull(t1: Volume, to_image: np.ndarray, outline: Outline, pial: np.ndarray) -> SkullFit:
    """The three surfaces around `outline` and the points `pial`."""
    centre, brain = outline.centre, outline.radii
    places = transform(np.linalg.inv(to_image), centre + brain[:, None] * RAYS.points)
    vault = _vault(places)
    skin, unseen = _trace_skin(t1, to_image, outline)
    floor = radii_around(_with_clearance(pial, to_image), centre)
    floor = np.maximum(floor, brain + (_MIN_FLUID_MM + 0.3 * _blur(t1)) * slant(brain))
    outer = _trace_outer_skull(t1, outline, skin, vault)
    inner = _trace_inner_skull(t1, outline, outer, vault)

    # The skull base follows the brain at a fixed distance.
    inner += (1 - vault) * (smooth(brain, 8) + _BASE_FLUID_MM - inner)
    lifted = raise_to(inner, floor)
    stretch = slant(lifted)
    on_base = raise_to(smooth(lifted, 8) + _BASE_BONE_MM, lifted + 3.5 * smooth(stretch, 4))
    outer += (1 - vault) * (on_base - outer)
    shells = nest(centre, lifted, outer, skin)
    thinnest = (THINNEST_LAYER_MM + 0.1) * stretch
    limits = {
        "the scalp lies outside the image": unseen,
        "the inner skull was moved out to clear the cortex": lifted - inner > 1.0,
        "the skull is as thin as is allowed": shells.outer_skull - lifted < thinnest,
        "the scalp is as thin as is allowed": shells.outer_skin - shells.outer_skull < thinnest,
    }
    return SkullFit(shells, limits, vault == 1, places)


def _blur(t1: Volume) -> float:
    """By how many millimetres the voxels exceed one. A coarse image is trusted less."""
    return max(float(t1.voxel_size.mean()) - 1, 0)


def _with_clearance(pial: np.ndarray, to_image: np.ndarray) -> np.ndarray:
    """Points around the cortex: further out on the base, where its place is less sure."""
    margin = 1 + 4 * (1 - _vault(transform(np.linalg.inv(to_image), pial) - [0, 0, 6]))
    return (pial + margin[:, None] * icosphere(0).points[:, None]).reshape(-1, 3)


def _vault(places: np.ndarray) -> np.ndarray:
    """1 above the skull base and 0 on it, where sinuses and muscle hide the bone from a T1."""
    _, y, z = places.T
    rim = np.interp(y, [-85, -55, -20, 10, 45, 70], [-45, -20, -15, -12, 0, 5])
    return np.clip(1 + (z - rim) / 12, 0, 1)


def _trace_skin(
    t1: Volume, to_image: np.ndarray, outline: Outline
) -> tuple[np.ndarray, np.ndarray]:
    """The radii of the scalp, and the rays on which it lies outside the image."""
    points, triangles = template_head().bem_surfaces()["outer_skin"]
    expected = Mesh(transform(to_image, 1000 * points), triangles)
    skin = ray_lengths(expected, outline.centre, RAYS.points)
    level = _SKIN_LEVEL + 0.07 * _blur(t1)  # blur spreads the bright fat into the air
    for reach, stiffness in ((25, 0.25), (5, 0.15)):
        profiles = sample_profiles(t1, outline.centre, skin, -reach, reach)
        tissue = np.clip((profiles.values / level - 1) * 2, -1, 1)
        # Bone and sinuses are as dark as air, so darkness within the head costs little.
        cost = sum_above(np.maximum(tissue, 0)) + 0.3 * sum_below(np.maximum(-tissue, 0))
        cost += 0.5 * rise(tissue, 1.0) + 0.01 * np.abs(profiles.heights)
        cost += _FORBIDDEN * np.maximum(profiles.height_of(outline.radii) + 6 - profiles.heights, 0)
        skin = profiles.trace(cost, stiffness)
    unseen = np.isnan(t1.at(outline.centre + (skin[:, None] - 1) * RAYS.points))
    return skin, unseen


def _trace_outer_skull(
    t1: Volume, outline: Outline, skin: np.ndarray, vault: np.ndarray
) -> np.ndarray:
    """The outermost rise from the darkness of bone to muscle or fat."""
    brain = smooth(outline.radii, 4)
    outer = usual = brain + smooth(np.minimum(0.6 * (skin - brain), 14 * slant(brain)), 6)
    scalp = sample_profiles(t1, outline.centre, skin, -4, -2).values[vault == 1]
    dark = min(0.5, 0.65 * float(np.nanmedian(scalp)))  # fat suppression dims the scalp
    for reach in (9, 5):
        profiles = sample_profiles(t1, outline.centre, outer, -reach, reach + 4)
        heights, values = profiles.heights, profiles.values
        under_skin = profiles.height_of(skin) - heights
        over_brain = heights - profiles.height_of(outline.radii)
        # A rise is wanted, with no dark bone left above it and little bright fat below.
        cost = -3 * rise(np.minimum(values, 1.1), 2.0)
        cost += 5 * sum_above(np.maximum(dark - values, 0) * (under_skin > 3))
        cost += 0.45 * sum_below(np.clip(values - 0.6, 0, 0.5) * (over_brain > 2))
        cost = vault[:, None] * cost
        cost += (0.005 + 0.035 * _blur(t1)) * np.square(heights - profiles.height_of(usual))
        cost += _FORBIDDEN * (
            np.maximum(THINNEST_LAYER_MM - under_skin, 0) + np.maximum(3 - over_brain, 0)
        )
        outer = profiles.trace(cost, 0.3)
    return outer


def _trace_inner_skull(
    t1: Volume, outline: Outline, outer: np.ndarray, vault: np.ndarray
) -> np.ndarray:
    """The fall from the dura to the inner table. Where it is too faint, the usual proportions."""
    brain = smooth(outline.radii, 2)
    stretch = slant(brain)
    room = smooth((outer - brain) / stretch, 4)
    usual = smooth(brain + stretch * np.maximum(0.3 * room, room - 9), 3)
    inner = usual
    for reach in (5, 3):
        profiles = sample_profiles(t1, outline.centre, inner, -reach, reach)
        heights, values = profiles.heights, profiles.values
        over_brain = heights - profiles.height_of(outline.radii)
        in_bone = profiles.height_of(outer) - heights
        # The brain's own edge and the marrow's outer edge also fall, and more steeply.
        plausible = np.clip(over_brain - 1 - _blur(t1), 0, 1) * np.clip(in_bone - 3, 0, 1)
        cost = plausible * np.tanh(rise(values, 1.0) / 0.05)
        # Nothing between brain and bone is as bright as marrow.
        cost += 4 * sum_below(np.maximum(values - 0.55, 0) * (over_brain > 2.5 + _blur(t1)))
        cost = vault[:, None] * cost + 0.06 * np.square(heights - profiles.height_of(usual))
        cost += _FORBIDDEN * (
            np.maximum(THINNEST_LAYER_MM - in_bone, 0) + np.maximum(_MIN_FLUID_MM - over_brain, 0)
        )
        inner = profiles.trace(cost, 0.5)
    return inner
