"""Finds the template's brain in a T1: an affine map, from several starts. Millimetres.

The cost is the share of the template's variance that the image cannot explain when multiplied by a
smooth gain, so that a bias field does not count against a pose. Gauss-Newton steps on a few
thousand points take milliseconds, which is what makes many starts affordable.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from typing import Literal

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from tmsnet.errors import InputError
from tmsnet.head._head import template_head
from tmsnet.head._mesh import ray_lengths, transform, unit
from tmsnet.head._mri.volume import Volume, box, local_mean

BRAIN_CENTRE = np.array([0.0, -20.0, 5.0])

GOOD_MATCH = 0.6

_PITCHES = -30, 0, 30
_SIDEWAYS = (0, 0), (25, 0), (-25, 0), (0, 25), (0, -25)
_UPPER_HEAD_CENTRE = np.array([0.0, -15.0, 13.0])
_USUAL_SIZE = 0.92  # the template is larger than most people
_STARTS_FOLLOWED = 3
_MIN_IN_VIEW = 0.5
_NO_HEAD = "The MRI shows no head. Give a whole-head T1-weighted image."


@dataclass(frozen=True)
class Alignment:
    to_image: np.ndarray
    """From the template's surface RAS to the image's scanner RAS."""
    match: float
    """Correlation of template and image, apart from a smooth gain."""


@dataclass(frozen=True)
class _Pattern:
    """Points of the template, its values there, and the terms of the gain."""

    points: np.ndarray
    values: np.ndarray
    gain_terms: np.ndarray


def align(t1: Volume) -> Alignment:
    """The best pose near the header's, or if there is no good one, in any orientation."""
    upright = t1.blurred_to(2.5).on(box(t1.corners(), 2.5), outside=-1)
    in_view = upright.holding(np.where(upright.data < 0, np.nan, 0))
    if not upright.data.max() > 0:
        raise InputError(_NO_HEAD)
    upright = _levelled(upright)

    def at(resolution: float) -> Volume:
        return upright.holding(upright.blurred_to(resolution).data + in_view.data)

    coarse, middle, fine = at(12), at(7), at(4)

    def search(turns: Rotation) -> Alignment:
        starts = _starts(upright, turns)
        fits = [_descend(coarse, _pattern(12, "head"), s, 8, stiffness=1) for s in starts]
        fits = sorted(fits, key=lambda fit: -fit.match)[:_STARTS_FOLLOWED]
        fits = [_descend(middle, _pattern(7, "brain"), f.to_image, 15, stiffness=0.3) for f in fits]
        best = max(fits, key=lambda fit: fit.match)
        best = _descend(fine, _pattern(4, "brain"), best.to_image, 15, stiffness=0.03)
        # Any oval matches a brain's outline, so the pose is judged by what lies within.
        return _descend(fine, _pattern(4, "interior"), best.to_image, 1, stiffness=1)

    tilts = [(pitch, *sideways) for pitch, sideways in product(_PITCHES, _SIDEWAYS)]
    found = search(Rotation.from_euler("xyz", tilts, degrees=True))
    if found.match >= GOOD_MATCH:
        return found
    return max(found, search(Rotation.create_group("O")), key=lambda fit: fit.match)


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
def template_brain() -> Volume:
    """The template's skull-stripped T1 at 2 mm, with white matter near 1."""
    image = nib.load(template_head().mri_path)
    full = Volume(np.asarray(image.dataobj, np.float32) / 110, image.affine)
    brain = full.cropped(full.data > 0, margin=4)
    return brain.blurred_to(2).on(box(brain.corners(), 2.0, margin=18))


@cache
def brain_depth() -> Volume:
    """Distance from the template brain's outline: positive inside, negative outside."""
    brain = template_brain()
    inside = ndimage.binary_fill_holes(ndimage.binary_closing(brain.data > 0.3, iterations=2))
    voxels = ndimage.distance_transform_edt(inside) - ndimage.distance_transform_edt(~inside)
    return brain.holding(2 * voxels - np.sign(voxels))


@cache
def _pattern(resolution: float, part: Literal["head", "brain", "interior"]) -> _Pattern:
    """`brain` takes in the dark rim around it, and `head` the scalp and air above the ears too."""
    model, depth = _template_with_scalp(), brain_depth()
    points = box(model.corners(), max(0.7 * resolution, 4)).grid_points().reshape(-1, 3)
    deep = depth.at(points, outside=-np.inf)
    lowest = {"head": np.where(points[:, 2] > -15, -22, -4), "brain": -4, "interior": 8}[part]
    points = points[deep > lowest]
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


def _starts(image: Volume, turns: Rotation) -> list[np.ndarray]:
    """A pose for each turn, hung from the top of the head, which a neck does not move."""
    labels, count = ndimage.label(ndimage.binary_opening(image.data > 0.3))
    if count == 0:
        raise InputError(_NO_HEAD)
    body = image.points(labels == 1 + np.bincount(labels.ravel())[1:].argmax())[::7]
    starts = []
    for turn in turns.as_matrix():
        height = body @ turn[:, 2]
        centre = body[height > np.percentile(height, 99.9) - 130].mean(axis=0)
        start = np.eye(4)
        start[:3, :3] = _USUAL_SIZE * turn
        start[:3, 3] = centre - start[:3, :3] @ _UPPER_HEAD_CENTRE
        starts.append(start)
    return starts


def _descend(
    image: Volume, pattern: _Pattern, start: np.ndarray, steps: int, *, stiffness: float
) -> Alignment:
    """Gauss-Newton steps. `stiffness` damps stretching and shearing, not turning or shifting."""
    lever = np.column_stack([pattern.points - BRAIN_CENTRE, np.ones(len(pattern.points))])
    best = Alignment(start, 0.0)
    affine = start
    for _ in range(steps):
        points = transform(affine, pattern.points)
        values = image.at(points)
        slopes = np.column_stack([image.at(points + step) - values for step in np.eye(3)])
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
