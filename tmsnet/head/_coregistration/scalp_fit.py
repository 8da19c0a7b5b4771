"""Fits digitised points to a scalp. Metres.

A head is nearly round, so the scalp alone hardly fixes the rotation. The landmarks therefore stay
in the fit, weighted by how far they are usually off.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.head._coregistration.electrodes import Digitisation, head_frame
from tmsnet.head._head import Head, from_template
from tmsnet.head._mesh import Projector, transform

_FIDUCIAL_ERROR = 0.005
_OWN_SCALP_ERROR = 0.0015
_TEMPLATE_SCALP_ERROR = 0.004
_INDEPENDENT_POINTS = 64  # more points than this share their errors
_ELECTRODE_HEIGHT = 0.002, 0.003  # of the digitised point above the skin: usual value and spread
_STRETCH_SPREAD = 0.05  # of one axis against the others
_SMALLEST = 0.55  # the digitised points against the head, or the head against them


@dataclass(frozen=True)
class ScalpFit:
    """`transform(head_to_mri, points) / scale` lies on the scalp."""

    head_to_mri: np.ndarray
    scale: np.ndarray
    start: str
    """What gave the first alignment."""


def fit_to_scalp(digitisation: Digitisation, head: Head, *, stretch: bool) -> ScalpFit:
    """Find the pose, and with `stretch` how much larger than `head` the person is on each axis."""
    digitisation.require_positions()
    project = Projector(head.bem_surfaces()["outer_skin"])
    points = np.vstack([digitisation.electrodes, digitisation.head_shape])
    is_electrode = np.arange(len(points)) < len(digitisation.electrodes)
    start, landmarks, targets = _landmarks(digitisation, head)
    _check_size(landmarks, targets)
    first = rigid_fit(landmarks, targets)
    landmark_error = _FIDUCIAL_ERROR * np.sqrt(len(landmarks) / 3)
    own_scalp = head.kind in ("mri", "freesurfer")
    scalp_error = _OWN_SCALP_ERROR if own_scalp else _TEMPLATE_SCALP_ERROR
    crowding = np.sqrt(max(len(points) / _INDEPENDENT_POINTS, 1))

    def unpack(values: np.ndarray) -> ScalpFit:
        step = np.eye(4)
        step[:3, :3], step[:3, 3] = Rotation.from_rotvec(values[:3]).as_matrix(), values[3:6] / 10
        return ScalpFit(step @ first, np.exp(values[6:]) if stretch else np.ones(3), start)

    def residuals(values: np.ndarray) -> np.ndarray:
        fit = unpack(values)
        distance = project(transform(fit.head_to_mri, points) / fit.scale).distance
        apart = transform(fit.head_to_mri, landmarks) / fit.scale - targets
        if stretch:
            prior = (values[6:] - values[6:].mean()) / _STRETCH_SPREAD
        else:
            usual, spread = _ELECTRODE_HEIGHT
            distance = distance - is_electrode * (usual + values[6] / 10)
            prior = values[6:] / 10 / spread
        scalp = _robust(distance / scalp_error) / crowding
        return np.concatenate([scalp, _robust(apart.ravel() / landmark_error), prior])

    return unpack(least_squares(residuals, np.zeros(9 if stretch else 7), ftol=1e-6).x)


def _robust(errors: np.ndarray) -> np.ndarray:
    """Residuals whose squares grow only linearly beyond about two standard errors."""
    return errors / (1 + np.square(errors / 2)) ** 0.25


def _landmarks(digitisation: Digitisation, head: Head) -> tuple[str, np.ndarray, np.ndarray]:
    """A description, points in head coordinates, and where they belong on `head`."""
    if digitisation.fiducials is not None:
        return "fiducials", digitisation.fiducials, head.fiducials
    named = digitisation.named
    if named.sum() >= 4:
        expected = transform(from_template(head), digitisation.standard[named])
        return "electrode names", digitisation.electrodes[named], expected
    warn(
        "electrode-positions",
        "The electrodes have neither fiducials nor 10-05 names, so their axes were taken to run "
        "through the ears and the nasion. Check the picture of the electrodes on the scalp.",
    )
    to_head = np.linalg.inv(head_frame(head.fiducials))
    return "the file's axes", transform(to_head, head.fiducials), head.fiducials


def _check_size(landmarks: np.ndarray, targets: np.ndarray) -> None:
    size = np.sqrt(landmarks.var(axis=0).sum() / targets.var(axis=0).sum())
    if not _SMALLEST < size < 1 / _SMALLEST:
        raise InputError(
            f"The digitised points span {size:.3g} times the size of the head. Their unit is "
            "probably wrong: check the electrode file."
        )


def rigid_fit(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    rotation = Rotation.align_vectors(target - target.mean(0), source - source.mean(0))[0]
    rigid = np.eye(4)
    rigid[:3, :3] = rotation.as_matrix()
    rigid[:3, 3] = target.mean(0) - rotation.apply(source.mean(0))
    return rigid
