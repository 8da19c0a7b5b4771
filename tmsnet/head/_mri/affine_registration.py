"""Finds the template's brain in a T1: an affine map, from several starts. Millimetres.

The cost is the share of the template's variance that the image cannot explain when multiplied by a
smooth gain, so that a bias field does not count against a pose. Gauss-Newton steps on a few
thousand points take milliseconds, which is what makes many starts affordable.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement, product
from typing import Literal

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from tmsnet.errors import InputError
from tmsnet.head._head import template_head
from tmsnet.head._mesh import ray_lengths, transform, unit
from tmsnet.head._mri.template_brain import (
    BRAIN_CENTRE,
    away_from_ventricles,
    brain_depth,
    template_brain,
)
from tmsnet.head._mri.volume import Volume, box, local_mean

GOOD_MATCH = 0.55

_PITCHES = -30, 0, 30
_SIDEWAYS = (0, 0), (25, 0), (-25, 0), (0, 25), (0, -25)
_UPPER_HEAD_CENTRE = np.array([0.0, -15.0, 13.0])
_CAP_MM = 90.0
_SIZES = 0.55, 1.1
# The rank of a head's pose, and the size of the brain in it: a thick skull or atrophy leaves less.
_FOLLOWED = (0, 1.0), (1, 0.9), (2, 1.0)
_MIN_IN_VIEW = 0.5
_NO_HEAD = "The MRI shows no head. Give a whole-head T1-weighted image."


@dataclass(frozen=True)
class Alignment:
    to_image: np.ndarray
    """From the template's surface RAS to the image's scanner RAS."""
    match: float
    """Correlation of template and image, apart from a smooth gain."""
    rival: float = 0.0
    """If `match` is weak: the best match of the brain put in back to front or upside down."""


@dataclass(frozen=True)
class _Pattern:
    """Points of the template, its values there, and the terms of the gain."""

    points: np.ndarray
    values: np.ndarray
    gain_terms: np.ndarray


def align(t1: Volume) -> Alignment:
    """The best pose near the header's, or if there is no good one, in any orientation."""
    upright = _upright(t1)
    in_view = upright.holding(np.where(upright.data < 0, np.nan, 0))
    upright = _levelled(upright)
    body = _body(upright)

    def at(resolution: float, data: np.ndarray) -> Volume:
        return upright.holding(upright.holding(data).blurred_to(resolution).data + in_view.data)

    coarse, fine = at(12, upright.data), at(4, upright.data)
    # Without the air, or the scalp's edge would pass for the brain's where the skull is thin.
    middle = at(7, np.where(body, upright.data, 1))

    def judged(fit: Alignment) -> Alignment:
        """Any oval matches a brain's outline, so a pose is judged by what lies within."""
        return _descend(fine, _pattern(4, "interior"), fit.to_image, 1)

    def promise(fit: Alignment) -> float:
        return fit.match + _descend(middle, _pattern(7, "interior"), fit.to_image, 1).match

    def best_of(starts: list[np.ndarray]) -> Alignment:
        fits = [_descend(middle, _pattern(7, "brain"), s, 15, stiffness=0.3) for s in starts]
        return max(map(judged, fits), key=lambda fit: fit.match)

    def search(turns: Rotation) -> Alignment:
        starts = _starts(upright.points(body)[::7], turns)
        fits = [_descend(coarse, _pattern(12, "head"), s, 8, stiffness=30) for s in starts]
        fits = sorted(fits, key=promise, reverse=True)
        best = best_of([_changed(fits[rank], size * np.eye(3)) for rank, size in _FOLLOWED])
        final = judged(_descend(fine, _pattern(4, "brain"), best.to_image, 15, stiffness=0.03))
        return final if final.match > 0.9 * best.match else best

    tilts = [(pitch, *sideways) for pitch, sideways in product(_PITCHES, _SIDEWAYS)]
    found = search(Rotation.from_euler("xyz", tilts, degrees=True))
    if found.match >= GOOD_MATCH:
        return found
    found = max(found, search(Rotation.create_group("O")), key=lambda fit: fit.match)
    half_turns = Rotation.from_rotvec(np.pi * np.eye(3)).as_matrix()
    return replace(found, rival=best_of([_changed(found, turn) for turn in half_turns]).match)


def depth_in_head(t1: Volume) -> tuple[Volume, np.ndarray]:
    """The image in coarse upright voxels, and how far each lies from the air. It needs no pose."""
    upright = _upright(t1)
    body = np.pad(_body(_levelled(upright)), 1)
    return upright, ndimage.distance_transform_edt(body, upright.voxel_size)[1:-1, 1:-1, 1:-1]


def _upright(t1: Volume) -> Volume:
    """With -1 outside the image."""
    upright = t1.blurred_to(2.5).on(box(t1.corners(), 2.5), outside=-1)
    if not upright.data.max() > 0:
        raise InputError(_NO_HEAD)
    return upright


def _levelled(image: Volume) -> Volume:
    """Tissue near 1 everywhere, and capped: bright fat would otherwise outweigh the brain."""
    data = np.maximum(image.data, 0)
    for _ in range(2):  # tissue in the shade of a strong bias field is found the second time
        tissue = data > 0.4 * np.median(data[data >= data.mean(dtype=float)])
        usual = np.median(data[tissue])
        gain = local_mean(np.minimum(data / usual, 2.5), tissue, 20 / image.voxel_size[0])
        data = data / (usual * np.maximum(gain, 0.2))
    return image.holding(np.minimum(0.85 * data, 1.2))


@cache
def _pattern(resolution: float, part: Literal["head", "brain", "interior"]) -> _Pattern:
    """`brain` takes in the dark rim around it, and `head` the scalp and air above the ears too.

    None has the ventricles or their surroundings, which differ most between young and old.
    """
    model, depth = _template_with_scalp(), brain_depth()
    points = box(model.corners(), max(0.7 * resolution, 4)).grid_points().reshape(-1, 3)
    deep = depth.at(points, outside=-np.inf)
    lowest = {"head": np.where(points[:, 2] > -15, -22, -4), "brain": -4, "interior": 8}[part]
    points = points[(deep > lowest) & away_from_ventricles(points)]
    values = model.blurred_to(resolution).at(points, outside=0)
    position = np.column_stack([np.ones(len(points)), (points - BRAIN_CENTRE) / 80])
    terms = [a * b for a, b in combinations_with_replacement(position.T, 2)]
    return _Pattern(points, values, position if part == "head" else np.column_stack(terms))


@cache
def _template_with_scalp() -> Volume:
    brain = template_brain()
    offsets = brain.grid_points() - BRAIN_CENTRE
    outside = (brain_depth().data < -4) & (brain_depth().data > -26)
    surfaces = template_head().bem_surfaces()
    rays = unit(1000 * surfaces["outer_skin"].points - BRAIN_CENTRE)
    nearest = KDTree(rays).query(unit(offsets[outside]))[1]
    radius = np.linalg.norm(offsets[outside], axis=1)
    bone, skin = (
        ray_lengths(surfaces[name], BRAIN_CENTRE / 1000, rays)[nearest] * 1000
        for name in ("outer_skull", "outer_skin")
    )
    data = brain.data.copy()
    data[outside] = 0.9 * ((radius > bone) & (radius < skin))
    return brain.holding(np.maximum(data, 0.2 * (brain_depth().data > -4)))


def _body(image: Volume) -> np.ndarray:
    """The voxels of the head and neck, with the dark spaces inside them."""
    solid = ndimage.binary_closing(np.pad(image.data > 0.3, 2, mode="edge"), iterations=2)
    for axis in range(3):  # slice by slice, since sinuses and ears open to the air
        in_plane = ndimage.generate_binary_structure(3, 1)
        in_plane[(slice(None),) * axis + (slice(None, None, 2),)] = False
        dark, _ = ndimage.label(~solid, in_plane)
        solid = ~np.isin(dark, np.r_[dark[:, 0, 0], dark[0, :, 0], dark[0, 0, :]])
    labels, count = ndimage.label(ndimage.binary_opening(solid)[2:-2, 2:-2, 2:-2])
    if count == 0:
        raise InputError(_NO_HEAD)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def _cap_size(points: np.ndarray) -> float:
    """The geometric mean of the width and length of the top of a head, whose z is up."""
    cap = points[points[:, 2] > np.percentile(points[:, 2], 99.9) - _CAP_MM, :2]
    return float(np.sqrt(np.ptp(np.percentile(cap, [0.2, 99.8], axis=0), axis=0).prod()))


def _starts(body: np.ndarray, turns: Rotation) -> list[np.ndarray]:
    """A pose for each turn, hung from the top of the head, which a neck does not move."""
    usual = _cap_size(1000 * template_head().bem_surfaces()["outer_skin"].points)
    starts = []
    for turn in turns.as_matrix():
        turned = body @ turn
        size = np.clip(_cap_size(turned) / usual, *_SIZES)
        height = turned[:, 2]
        centre = body[height > np.percentile(height, 99.9) - 140 * size].mean(axis=0)
        start = np.eye(4)
        start[:3, :3] = size * turn
        start[:3, 3] = centre - start[:3, :3] @ _UPPER_HEAD_CENTRE
        starts.append(start)
    return starts


def _changed(fit: Alignment, matrix: np.ndarray) -> np.ndarray:
    """The pose with its brain turned or scaled about its centre."""
    change = np.eye(4)
    change[:3, :3], change[:3, 3] = matrix, BRAIN_CENTRE - matrix @ BRAIN_CENTRE
    return fit.to_image @ change


def _descend(
    image: Volume, pattern: _Pattern, start: np.ndarray, steps: int, *, stiffness: float = 1
) -> Alignment:
    """Gauss-Newton steps. `stiffness` damps stretching and shearing, not turning or shifting."""
    lever = np.column_stack([pattern.points - BRAIN_CENTRE, np.ones(len(pattern.points))])
    best = Alignment(start, 0.0)
    affine = start
    for remaining in reversed(range(steps)):
        points = transform(affine, pattern.points)
        values = image.at(points)
        ways = np.eye(3) if remaining else np.zeros((1, 3))
        slopes = np.column_stack([image.at(points + way) - values for way in ways])
        seen = np.isfinite(slopes).all(axis=1)
        if seen.mean() < _MIN_IN_VIEW:
            break
        target, terms = pattern.values[seen], pattern.gain_terms[seen]
        design = np.column_stack([terms * values[seen, None], np.ones(len(target))])
        weights = np.linalg.lstsq(design, target)[0]
        error, gain = target - design @ weights, terms @ weights[:-1]
        match = np.sqrt(max(1 - error.var() / target.var(), 0)) * np.mean(gain > 0)
        if match > best.match:
            best = Alignment(affine, float(match))
        if not remaining:
            break
        pull = (gain[:, None] * slopes[seen]) @ affine[:3, :3]
        motion = (pull[:, :, None] * lever[seen, None, :]).reshape(-1, 12)
        step = _solve_step(np.column_stack([motion, design]), error, stiffness)
        update = np.eye(4)
        update[:3, :3] += step[:, :3]
        update[:3, 3] = step[:, 3] - step[:, :3] @ BRAIN_CENTRE
        affine = affine @ update
        if np.abs(lever @ step.T).max() < 0.05:
            break
    return best


def _solve_step(jacobian: np.ndarray, error: np.ndarray, stiffness: float) -> np.ndarray:
    """The change of the affine map, (3, 4), in the template's axes."""
    normal = jacobian.T @ jacobian
    strain = np.zeros((3, 3, 3, 4))
    for i, j in product(range(3), repeat=2):
        strain[i, j, i, j] += 0.5
        strain[i, j, j, i] += 0.5
    penalty = strain.reshape(9, 12).T @ strain.reshape(9, 12)
    normal[:12, :12] += stiffness * normal[0, 0] * penalty
    return np.linalg.lstsq(normal, jacobian.T @ error, rcond=1e-12)[0][:12].reshape(3, 4)
