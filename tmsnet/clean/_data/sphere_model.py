"""Electrodes on a sphere, and what a brain inside that sphere can put on them."""

import mne
import numpy as np
from numpy.polynomial import legendre

from tmsnet.errors import InputError

_USUAL_CENTRE = np.array([0.0, 0.015, 0.04])  # m, in head coordinates
_INNER_SKULL, _OUTER_SKULL = 0.87, 0.92  # as shares of the scalp's radius
_SKULL_CONDUCTIVITY = 1 / 40  # relative to brain and scalp
_SOURCE_RADII = np.array([0.6, 0.7, 0.8])
_N_HARMONICS = 60
_SHELLS = {0.3: 20, 0.55: 80, 0.7: 200, 0.83: 500}  # radius, and the number of dipoles at it


def has_position(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Which of the channels have a position."""
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    return np.isfinite(points).all(axis=1) & points.any(axis=1)


def head_centre(info: mne.Info) -> np.ndarray:
    """The centre of the sphere through the EEG electrodes, in metres."""
    picks = mne.pick_types(info, eeg=True, exclude=())
    points = _positions(info, picks[has_position(info, picks)]) - _USUAL_CENTRE
    design = np.c_[2 * points, np.ones(len(points))]
    # The small penalty settles a cap that covers only a patch of the head.
    penalty = np.diag([1e-4, 1e-4, 1e-4, 1e-12])
    fit = np.linalg.solve(design.T @ design + penalty, design.T @ (points**2).sum(axis=1))
    return _USUAL_CENTRE + fit[:3]


def directions(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Unit vectors from the centre of the head to the electrodes."""
    points = _positions(info, picks) - head_centre(info)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _positions(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    missing = [info["ch_names"][pick] for pick in picks[~has_position(info, picks)]]
    if missing:
        raise InputError(
            f"These EEG channels have no position: {', '.join(missing)}. Set a montage, or "
            "give an electrode file."
        )
    return np.array([info["chs"][pick]["loc"][:3] for pick in picks])


def brain_covariance(sites: np.ndarray) -> np.ndarray:
    """The covariance that independent dipoles in a three-shell sphere give at `sites`.

    It is average-referenced, and its mean variance is 1. Dipoles that are spread evenly, in all
    orientations, leave a Legendre series in the angle between two electrodes.
    """
    n, through_skull = _through_skull()
    depth = (_SOURCE_RADII[:, None] ** (2 * n - 2)).sum(axis=0)
    power = (2 * n + 1) ** 2 / n * depth * through_skull**2
    cov = legendre.legval(np.clip(sites @ sites.T, -1, 1), np.r_[0, power])
    return unit_variance(average_referenced(cov))


def dipole_field(
    sites: np.ndarray, under: np.ndarray, radius: float, moment: np.ndarray
) -> np.ndarray:
    """The average-referenced field of a dipole, peaking at 1. The scalp's `radius` is 1."""
    n, through_skull = _through_skull()
    outward = under / np.linalg.norm(under)
    series = np.r_[0, (2 * n + 1) * radius ** (n - 1) * through_skull]
    cosines, radial = np.clip(sites @ outward, -1, 1), moment @ outward
    field = radial * legendre.legval(cosines, series)
    slope = legendre.legder(series / np.r_[1, n])
    field += sites @ (moment - radial * outward) * legendre.legval(cosines, slope)
    return (field - field.mean()) / np.abs(field - field.mean()).max()


def brain_fields(sites: np.ndarray) -> np.ndarray:
    """The fields (site, place, xyz) of dipoles all over the brain, up to just beneath the skull."""
    n, through_skull = _through_skull()
    fields = []
    for radius, count in _SHELLS.items():
        height, turn = np.linspace(-1, 1, count), np.pi * (3 - 5**0.5) * np.arange(count)
        around = np.sqrt(1 - height**2)
        outward = np.c_[around * np.cos(turn), around * np.sin(turn), height]
        series = np.r_[0, (2 * n + 1) * radius ** (n - 1) * through_skull]
        cosines = np.clip(sites @ outward.T, -1, 1)[..., None]
        slope = legendre.legval(cosines, legendre.legder(series / np.r_[1, n]))
        radial = legendre.legval(cosines, series) * outward
        fields.append(radial + slope * (sites[:, None] - cosines * outward))
    return np.concatenate(fields, axis=1)


def _through_skull() -> tuple[np.ndarray, np.ndarray]:
    """The orders of the spherical harmonics, and the share of each that reaches the scalp."""
    n = np.arange(1, _N_HARMONICS + 1)
    ratio, inner, outer = _SKULL_CONDUCTIVITY, _INNER_SKULL, _OUTER_SKULL
    mixed = (n + 1) * ratio + n
    denominator = (
        mixed * (n * ratio / (n + 1) + 1)
        + (1 - ratio) * mixed * (inner ** (2 * n + 1) - outer ** (2 * n + 1))
        - n * (1 - ratio) ** 2 * (inner / outer) ** (2 * n + 1)
    )
    return n, ratio * (2 * n + 1) ** 2 / ((n + 1) * denominator)


def average_referenced(cov: np.ndarray) -> np.ndarray:
    """A covariance matrix as it is after average referencing."""
    return cov - cov.mean(axis=0) - cov.mean(axis=1, keepdims=True) + cov.mean()


def unit_variance(cov: np.ndarray) -> np.ndarray:
    """A covariance matrix scaled to a mean variance of 1."""
    return cov / max(np.trace(cov) / len(cov), np.finfo(float).tiny)
