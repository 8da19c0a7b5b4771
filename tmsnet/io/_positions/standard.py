"""The standard electrode positions, and the scalp that they lie on."""

from collections.abc import Callable
from functools import cache

import mne
import numpy as np

from tmsnet.io._positions.point_fits import (
    FIDUCIALS,
    Points,
    fit_affine,
    fit_sphere,
    stack,
    to_head_frame,
    unit_vectors,
)

_EARS = ("M1", "M2", "A1", "A2")


def standard_montage() -> mne.channels.DigMontage:
    """The 10-05 positions on fsaverage, with the mastoids (M1, M2) and ear lobes (A1, A2).

    Returns
    -------
    mne.channels.DigMontage
        Like MNE's own montages it is in the template's MRI coordinates (m), with fiducials, from
        which `set_montage` finds the head coordinates.
    """
    positions, fiducials = _fsaverage()
    return mne.channels.make_dig_montage(
        {name: point.copy() for name, point in positions.items()},
        **{name: point.copy() for name, point in fiducials.items()},
        coord_frame="mri",
    )


@cache
def builtin_positions(kind: str) -> Points:
    return dict(mne.channels.make_standard_montage(kind).get_positions()["ch_pos"])


@cache
def standard_positions() -> Points:
    """The standard electrodes in head coordinates (m)."""
    positions, fiducials = _fsaverage()
    return dict(zip(positions, to_head_frame(fiducials)(stack(positions)), strict=True))


@cache
def standard_fiducials() -> Points:
    _, fiducials = _fsaverage()
    return dict(zip(fiducials, to_head_frame(fiducials)(stack(fiducials)), strict=True))


@cache
def standard_sphere() -> tuple[np.ndarray, float]:
    return fit_sphere(_scalp_points())


def onto_standard_scalp(points: np.ndarray) -> np.ndarray:
    """Move points in head coordinates along rays from the head's centre to the standard scalp."""
    centre, _ = standard_sphere()
    directions = unit_vectors(points - centre)
    return centre + directions * _scalp_radius()(directions)[:, np.newaxis]


@cache
def _scalp_radius() -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import RBFInterpolator  # slow, and seldom needed

    rays = _scalp_points() - standard_sphere()[0]
    return RBFInterpolator(unit_vectors(rays), np.linalg.norm(rays, axis=1))


def _scalp_points() -> np.ndarray:
    return stack(standard_positions(), [name for name in standard_positions() if name not in _EARS])


@cache
def _fsaverage() -> tuple[Points, Points]:
    stored = mne.channels.make_standard_montage("fsaverage_1005").get_positions()
    positions, colin = dict(stored["ch_pos"]), builtin_positions("colin27_1005")
    # The ear sites exist only on Colin27. They are carried over with their neighbours.
    shared = list(positions)
    for ear in _EARS:
        distances = np.linalg.norm(stack(colin, shared) - colin[ear], axis=1)
        near = [shared[index] for index in np.argsort(distances)[:40]]
        positions[ear] = fit_affine(stack(colin, near), stack(positions, near))(colin[ear])
    return positions, {name: stored[name] for name in FIDUCIALS}
