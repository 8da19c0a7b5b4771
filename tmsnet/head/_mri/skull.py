"""Fits scalp, outer skull and inner skull to a bias-corrected T1. Millimetres.

From the outside in, a T1 shows air, skin, bright fat, muscle, the dark outer table, marrow of any
brightness, the dark inner table, the dura as a faint line, fluid and brain. Intensities are in
units of white matter. Each surface is the cheapest smooth path through a cost that states this.
"""

from dataclasses import dataclass

import numpy as np

from tmsnet.head._head import template_head
from tmsnet.head._mesh import Mesh, icosphere, ray_lengths, transform
from tmsnet.head._mri import regions
from tmsnet.head._mri.brain_outline import Outline
from tmsnet.head._mri.layers import FORBIDDEN, Layers, blur
from tmsnet.head._mri.outer_skull import hidden_bone, trace_outer_skull
from tmsnet.head._mri.shells import (
    RAYS,
    THINNEST_LAYER_MM,
    Shells,
    bridged,
    local_median,
    nest,
    radii_around,
    raise_to,
    slant,
    smooth,
)
from tmsnet.head._mri.tracing import STEP, rise, sample_profiles, sum_above, sum_below
from tmsnet.head._mri.volume import Volume

_SKIN_LEVEL = 0.25
_ROOM_MM = 7.0, 12.0  # from brain to air, in a small child and in the leanest adult
_THINNEST_MM = 3.3  # of an adult's skull, off the temple
_USUAL_MM = 6.5  # of an adult's skull on the crown, as in the heads in which the bone shows
_LEAN_SCALP_MM = 3.5  # the least that a skull of usual thickness leaves for the scalp
_MARROW_LEVEL = 0.55
_TABLE_MM = 1.5
_BRIDGE_ROUNDS = 30  # spans a cleft of about 4 cm
_BASE_FLUID_MM = 4.0
_BASE_BONE_MM = 5.0


@dataclass(frozen=True)
class SkullFit:
    shells: Shells
    limits: dict[str, np.ndarray]
    """For each kind of limit, the rays on which a surface rests on it and not on the image."""
    places: np.ndarray
    """Where each ray leaves the brain, in the template's space."""
    maturity: float
    """1 for an adult's head, and down to 0.4 for the thin skull and scalp of a small child's."""


def fit_skull(t1: Volume, to_image: np.ndarray, outline: Outline, pial: np.ndarray) -> SkullFit:
    """The three surfaces around `outline` and the points `pial`."""
    centre, brain = outline.centre, outline.radii
    places = transform(np.linalg.inv(to_image), centre + brain[:, None] * RAYS.points)
    vault, temple = regions.vault(places), regions.temple(places)
    # Fluid and the sagittal sinus, not bone, fill the fissure between the hemispheres.
    brain = brain + regions.fissure(places) * (bridged(brain, _BRIDGE_ROUNDS) - brain)
    outline = Outline(centre, brain)
    skin, unseen = _trace_skin(t1, to_image, outline)
    room = np.median(((skin - brain) / slant(brain))[(vault == 1) & (temple == 0)])
    maturity = float(np.interp(room, _ROOM_MM, [0.4, 1]))
    muscle = temple * np.interp(blur(t1), [1, 2], [1, 0])
    layers = Layers(outline, skin, vault, temple, muscle, regions.crown(places), maturity)
    floor = radii_around(_with_clearance(pial, to_image), centre)
    floor = np.maximum(floor, brain + (layers.least_fluid + 0.3 * blur(t1)) * slant(brain))
    hidden = hidden_bone(t1, layers)
    outer = trace_outer_skull(t1, layers, hidden)
    inner = _trace_inner_skull(t1, layers, outer)

    # The skull base follows the brain at a fixed distance.
    inner += (1 - vault) * (smooth(brain, 8) + _BASE_FLUID_MM - inner)
    lifted = raise_to(inner, floor)
    moved_out = lifted - inner
    lifted, outer = _with_usual_thickness(lifted, outer, floor, layers, hidden)
    stretch = slant(lifted)
    on_base = raise_to(smooth(lifted, 8) + _BASE_BONE_MM, lifted + 3.5 * smooth(stretch, 4))
    outer += (1 - vault) * (on_base - outer)
    least = maturity * (_THINNEST_MM + 0.5 * layers.crown) * (1 - temple) * vault
    thickened = raise_to(outer, lifted + least * smooth(stretch, 4))
    shells = nest(centre, lifted, thickened, skin)
    thinnest = (THINNEST_LAYER_MM + 0.1) * stretch
    thin_skull = (shells.outer_skull - lifted < thinnest) | (thickened - outer > 1.0)
    limits = {
        "the scalp lies outside the image": unseen,
        "no dark bone shows, so the skull has at least a usual thickness": hidden > 0.8,
        "the inner skull was moved out to clear the cortex": moved_out > 1.0,
        "the skull is as thin as is allowed": thin_skull & (temple == 0),
        "the scalp is as thin as is allowed": shells.outer_skin - shells.outer_skull < thinnest,
    }
    return SkullFit(shells, limits, places, maturity)


def _with_usual_thickness(
    inner: np.ndarray, outer: np.ndarray, floor: np.ndarray, layers: Layers, hidden: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both surfaces, moved apart where the bone is `hidden` and came out thinner than is usual.

    Scalp and fluid thin with age and the skull does not, so they give way, each as it has room.
    """
    stretch = smooth(slant(inner), 4)
    weight = np.clip(2 * hidden, 0, 1)
    lacking = weight * np.maximum(layers.maturity * _USUAL_MM * stretch - (outer - inner), 0)
    below = np.maximum(inner - floor, 0)
    above = np.maximum(layers.skin - _LEAN_SCALP_MM * stretch - outer, 0)
    share = np.minimum(lacking / np.maximum(below + above, 1e-6), 1)
    return raise_to(inner - smooth(share * below, 2), floor), outer + smooth(share * above, 2)


def _with_clearance(pial: np.ndarray, to_image: np.ndarray) -> np.ndarray:
    """Points around the cortex: further out on the base, where its place is less sure."""
    margin = 1 + 4 * (1 - regions.above_base(transform(np.linalg.inv(to_image), pial) - [0, 0, 6]))
    return (pial + margin[:, None] * icosphere(0).points[:, None]).reshape(-1, 3)


def _trace_skin(
    t1: Volume, to_image: np.ndarray, outline: Outline
) -> tuple[np.ndarray, np.ndarray]:
    """The radii of the scalp, and the rays on which it lies outside the image."""
    points, triangles = template_head().bem_surfaces()["outer_skin"]
    expected = Mesh(transform(to_image, 1000 * points), triangles)
    skin = ray_lengths(expected, outline.centre, RAYS.points)
    level = _SKIN_LEVEL + 0.07 * blur(t1)  # blur spreads the bright fat into the air
    for reach, stiffness in ((25, 0.25), (5, 0.15)):
        profiles = sample_profiles(t1, outline.centre, skin, -reach, reach)
        tissue = np.clip((profiles.values / level - 1) * 2, -1, 1)
        # Bone and sinuses are as dark as air, so darkness within the head costs little.
        cost = sum_above(np.maximum(tissue, 0)) + 0.3 * sum_below(np.maximum(-tissue, 0))
        cost += 0.5 * rise(tissue, 1.0) + 0.01 * np.abs(profiles.heights)
        cost += FORBIDDEN * np.maximum(profiles.height_of(outline.radii) + 6 - profiles.heights, 0)
        skin = profiles.trace(cost, stiffness)
    unseen = np.isnan(t1.at(outline.centre + (skin[:, None] - 1) * RAYS.points))
    return skin, unseen


def _thick_marrow(t1: Volume, layers: Layers, outer: np.ndarray) -> np.ndarray:
    """How far below `outer` a thick, unbroken bright layer reaches, as in an old frontal bone.

    It is 0 where there is none. An enhanced dura or sinus has the dark inner table above it.
    """
    profiles = sample_profiles(t1, layers.outline.centre, outer, -24, -5)
    over_brain = profiles.heights - profiles.height_of(layers.outline.radii)
    bright = (profiles.values > _MARROW_LEVEL) & (over_brain > 2.5 + blur(t1))
    run = STEP * np.cumprod(bright[:, ::-1], axis=1).sum(axis=1)
    depth = np.where(run >= 4.5, 5 + run, 0)
    return smooth(local_median(depth, layers.vault == 1, 7) * layers.vault * (1 - layers.temple), 3)


def _trace_inner_skull(t1: Volume, layers: Layers, outer: np.ndarray) -> np.ndarray:
    """The fall from the dura to the inner table. Where it is too faint, the usual proportions."""
    outline = layers.outline
    brain = smooth(outline.radii, 2)
    stretch = slant(brain)
    room = smooth((outer - brain) / stretch, 4)
    # A shrunken brain leaves more fluid, not more bone.
    marrow = _thick_marrow(t1, layers, outer)
    thickest = np.maximum(8 - 3 * layers.temple, marrow + _TABLE_MM)
    deepest_marrow = np.maximum(8.5 - 4 * layers.temple, marrow)[:, None]
    fluid = np.minimum(0.3 * layers.maturity * room, room - marrow - _TABLE_MM)
    usual = smooth(brain + stretch * np.maximum(fluid, room - thickest), 3)
    inner = usual
    for reach in (5, 3):
        profiles = sample_profiles(t1, outline.centre, inner, -reach, reach)
        heights, values = profiles.heights, profiles.values
        over_brain = heights - profiles.height_of(outline.radii)
        in_bone = profiles.height_of(outer) - heights
        # The brain's own edge and the marrow's outer edge also fall, and more steeply.
        plausible = np.clip(over_brain - 1 - blur(t1), 0, 1) * np.clip(in_bone - 3, 0, 1)
        cost = plausible * np.tanh(rise(values, 1.0) / 0.05)
        # A bright layer is marrow, unless it lies too deep: a contrast agent brightens the dura.
        in_reach = (over_brain > 2.5 + blur(t1)) & (in_bone < deepest_marrow)
        cost += 4 * sum_below(np.maximum(values - _MARROW_LEVEL, 0) * in_reach)
        cost = layers.vault[:, None] * cost + 0.06 * np.square(heights - profiles.height_of(usual))
        cost += FORBIDDEN * (
            np.maximum(THINNEST_LAYER_MM - in_bone, 0)
            + np.maximum(layers.least_fluid - over_brain, 0)
        )
        inner = profiles.trace(cost, 0.5)
    profiles = sample_profiles(t1, outline.centre, inner, -1.5, 1.5)
    shift = profiles.peak_height(-rise(profiles.values, 1.0), faint=0.01)
    trust = layers.vault * max(1 - blur(t1), 0)  # in coarse voxels that fall is the brain's edge
    return inner + smooth(trust * stretch * shift, 1)
