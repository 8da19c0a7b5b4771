"""Traces the outer skull: under the temporal muscle, and over the marrow. Millimetres."""

import numpy as np

from tmsnet.head._mri.layers import FORBIDDEN, Layers, blur
from tmsnet.head._mri.shells import (
    RAYS,
    THINNEST_LAYER_MM,
    local_median,
    slant,
    smooth,
)
from tmsnet.head._mri.tracing import Profiles, rise, sample_profiles, sum_above, sum_below
from tmsnet.head._mri.volume import Volume

_FAT_LEVEL = 1.1  # brighter than this tells no more
_THICK_SCALP_MM = 9.0  # on the crown
_TEMPLE_MM = 6.5  # from brain to muscle


def trace_outer_skull(t1: Volume, layers: Layers, hidden: np.ndarray) -> np.ndarray:
    """The outermost rise from the darkness of bone to muscle or fat.

    One ray cannot tell marrow from fat. But a skull's thickness changes slowly, so it is traced
    again near what most rays of the region found, and the usual proportions hold where it is
    `hidden`.
    """
    brain = smooth(layers.outline.radii, 4)
    stretch = slant(brain)
    room = (layers.skin - brain) / stretch
    share = np.minimum(0.6 * room, 14)
    share += layers.crown * np.maximum(room - _THICK_SCALP_MM - share, 0)
    dark, bright = _soft_tissue_levels(t1, layers)
    trust = layers.vault * (1 - 0.9 * hidden)

    def usual_radii(at_temple: np.ndarray | float) -> np.ndarray:
        height = share - layers.temple * np.maximum(share - at_temple, 0)
        return brain + smooth(stretch * height, 6)

    def trace(guide: np.ndarray, reach: float, pull: float) -> np.ndarray:
        profiles = sample_profiles(t1, layers.outline.centre, guide, -12, 13)
        cost = trust[:, None] * _outer_table_cost(profiles, layers, dark, bright)
        from_usual = np.square(profiles.heights - profiles.height_of(usual))
        cost += (0.005 + 0.025 * blur(t1) + 0.05 * hidden[:, None]) * from_usual
        cost += pull * np.square(profiles.heights)
        return profiles.trace(cost, 0.3, reach)

    usual = usual_radii(_TEMPLE_MM)
    outer = trace(usual, 12, 0)
    # Under the muscle, bone ends a little nearer to the brain than it does around it.
    off_temple = (layers.vault == 1) & (layers.temple == 0)
    around = local_median((outer - brain) / stretch, off_temple, 150)
    usual = usual_radii(np.maximum(around - 1, _TEMPLE_MM))
    outer = trace(usual, 12, 0)
    for rays in (150, 37):
        region = usual + smooth(local_median(outer - usual, layers.vault == 1, rays), 4)
        outer = trace(region, 7, 0.03)

    # Those costs choose the layer. Its edge is where the image rises fastest.
    profiles = sample_profiles(t1, layers.outline.centre, outer, -2, 2)
    slope = rise(np.minimum(profiles.values, 1.3 + 0.2 * blur(t1)), 1.0)
    return outer + smooth(trust * stretch * profiles.peak_height(slope, faint=0.002), 1)


def hidden_bone(t1: Volume, layers: Layers) -> np.ndarray:
    """From 0 to 1, how little dark bone shows on top of the head.

    Marrow hides it in coarse voxels, and so does the scalp's fat, which a scanner can displace by
    several millimetres.
    """
    darkest = _across(t1, layers, 0.35, 0.62).min(axis=1)
    values = _across(t1, layers, 0.3, 0.95)
    dip = (values / np.maximum(_banks(values), 1e-3)).min(axis=1)
    darkest, dip = (smooth(local_median(v, layers.vault == 1, 37), 4) for v in (darkest, dip))
    no_band = np.clip((darkest - 0.28 - 0.04 * blur(t1)) / 0.12, 0, 1)
    no_table = np.clip((dip - 0.5) / 0.12, 0, 1)
    return no_band * no_table * layers.crown * (1 - layers.temple)


def _banks(values: np.ndarray) -> np.ndarray:
    """The level to which each dip in the profiles could be filled."""
    below = np.maximum.accumulate(values, axis=1)
    return np.minimum(below, np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1])


def _across(t1: Volume, layers: Layers, start: float, stop: float) -> np.ndarray:
    """The image along each ray, between those shares of the way from brain to air."""
    brain = layers.outline.radii[:, None]
    radii = brain + (layers.skin[:, None] - brain) * np.linspace(start, stop, 30)
    return t1.at(layers.outline.centre + radii[..., None] * RAYS.points[:, None], outside=0)


def _soft_tissue_levels(t1: Volume, layers: Layers) -> tuple[np.ndarray, np.ndarray]:
    """As columns: the level under which a layer is bone, and that of the tissue upon the bone."""
    scalp = sample_profiles(t1, layers.outline.centre, layers.skin, -4, -2).values
    # Fat suppression dims the scalp.
    dark = min(0.5, 0.65 * float(np.nanmedian(scalp[layers.vault == 1])))
    fossa = (layers.temple == 1) & (layers.vault > 0.5)
    bone = np.median(_across(t1, layers, 0.1, 0.7)[fossa].min(axis=1))
    muscle = max(float(np.median(_across(t1, layers, 0.5, 0.7)[fossa])), 0.4)
    temple = layers.muscle[:, None]
    return (
        dark + temple * min((bone + muscle) / 2 - dark, 0),
        _FAT_LEVEL + temple * min(muscle - _FAT_LEVEL, 0),
    )


def _outer_table_cost(
    profiles: Profiles, layers: Layers, dark: np.ndarray, bright: np.ndarray
) -> np.ndarray:
    heights, values = profiles.heights, np.nan_to_num(profiles.values, nan=1)
    under_skin = profiles.height_of(layers.skin) - heights
    over_brain = heights - profiles.height_of(layers.outline.radii)
    # Between bright marrow and fat, a thin outer table is only a dip.
    banks = np.minimum(_banks(values * (over_brain > 2.5)), 1.3)
    bone = np.maximum(np.maximum(dark, 0.7 * banks) - values, 0)
    # A rise is wanted, with no bone left above it and little soft tissue below.
    cost = -3 * np.sqrt(_FAT_LEVEL / bright) * rise(np.minimum(values, bright), 2.0)
    cost += 5 * sum_above(bone * np.clip((under_skin - 2.5) / 2, 0, 1))
    soft = np.clip(values - np.minimum(dark + 0.1, 0.6), 0, 0.5) * (over_brain > 2)
    cost += (0.25 + 0.5 * layers.muscle[:, None]) * sum_below(soft)
    # Off the temple, a thick scalp over a thin skull is marrow taken for scalp.
    thinnest = layers.maturity * (4 + 3 * layers.crown[:, None])
    thickest_scalp = _THICK_SCALP_MM + 30 * layers.temple[:, None] + 6 * (1 - layers.crown[:, None])
    cost += 0.3 * np.square(np.maximum(thinnest - over_brain, 0))
    cost += 0.1 * np.square(np.maximum(under_skin - thickest_scalp, 0))
    return cost + FORBIDDEN * (
        np.maximum(THINNEST_LAYER_MM - under_skin, 0) + np.maximum(3 - over_brain, 0)
    )
