"""Fits between sets of points."""

from collections.abc import Iterable
from dataclasses import dataclass

import mne
import numpy as np

Points = dict[str, np.ndarray]

FIDUCIALS = ("nasion", "lpa", "rpa")


@dataclass(frozen=True)
class Affine:
    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.matrix.T + self.shift

    def inverse(self) -> "Affine":
        matrix = np.linalg.inv(self.matrix)
        return Affine(matrix, -matrix @ self.shift)


def stack(points: Points, names: Iterable[str] | None = None) -> np.ndarray:
    rows = [points[name] for name in (points if names is None else names)]
    return np.array(rows, dtype=float).reshape(-1, 3)


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first - second, axis=-1)


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and radius of the sphere through the points, without any that lie far away."""
    middle = np.median(points, axis=0)
    spread = distances(points, middle)
    near = points[spread <= 2.5 * np.median(spread)] - middle
    design = np.column_stack([2 * near, np.ones(len(near))])
    centre = middle + np.linalg.lstsq(design, (near**2).sum(axis=1), rcond=None)[0][:3]
    return centre, float(np.median(distances(points, centre)))


def fit_affine(source: np.ndarray, target: np.ndarray) -> Affine:
    design = np.column_stack([source, np.ones(len(source))])
    solution = np.linalg.lstsq(design, target, rcond=None)[0]
    return Affine(solution[:3].T, solution[3])


def fit_similarity(
    source: np.ndarray, target: np.ndarray, *, mirror: bool = False, scale: bool = True
) -> Affine:
    """The rotation (with a reflection if `mirror`), scale and shift from source to target."""
    moving, fixed = source - source.mean(axis=0), target - target.mean(axis=0)
    left, _, right = np.linalg.svd(fixed.T @ moving)
    handedness = np.sign(np.linalg.det(left @ right)) * (-1 if mirror else 1)
    matrix = left @ np.diag([1, 1, handedness]) @ right
    if scale:
        matrix = matrix * np.linalg.norm(fixed) / np.linalg.norm(moving)
    return Affine(matrix, target.mean(axis=0) - matrix @ source.mean(axis=0))


def to_head_frame(fiducials: Points) -> Affine:
    """The rigid move that puts the ears on the x axis and the nasion on the y axis."""
    matrix = mne.transforms.get_ras_to_neuromag_trans(*(fiducials[name] for name in FIDUCIALS))
    return Affine(matrix[:3, :3], matrix[:3, 3])
