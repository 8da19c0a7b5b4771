"""What a recording says about its electrodes, and where the standard ones lie. Metres."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF

from tmsnet import io
from tmsnet.errors import InputError
from tmsnet.head._head import template_head
from tmsnet.head._mesh import Projector, transform

_MAX_HEAD_SHAPE_POINTS = 200


@dataclass(frozen=True)
class Digitisation:
    """The EEG electrodes and landmarks of a recording, in its head coordinates."""

    names: list[str]
    electrodes: np.ndarray
    """NaN where a channel has no position."""
    fiducials: np.ndarray | None
    head_shape: np.ndarray
    standard: np.ndarray
    """Where each name lies on the template's scalp (surface RAS); NaN if it is no 10-05 name."""

    @property
    def named(self) -> np.ndarray:
        return np.isfinite(self.standard[:, 0])

    def require_positions(self) -> None:
        lost = np.array(self.names)[np.isnan(self.electrodes[:, 0])]
        if len(lost):
            raise InputError(
                f"The channels {', '.join(lost)} have no position. Give an electrode file "
                "(files.electrodes), use 10-05 names, or mark them as not EEG."
            )


def read_digitisation(info: mne.Info) -> Digitisation:
    names = [info.ch_names[pick] for pick in mne.pick_types(info, eeg=True, exclude=())]
    if not names:
        raise InputError("The recording has no EEG channel, so it has no head model.")
    known = standard_positions()
    standard = np.array([known.get(name.lower(), [np.nan] * 3) for name in names])
    if np.isfinite(standard[:, 0]).mean() <= 0.5:  # BioSemi's A1 or C3 is not the 10-05 one
        standard[:] = np.nan
    points = [p for p in info["dig"] or () if p["coord_frame"] == FIFF.FIFFV_COORD_HEAD]
    extra = np.reshape([p["r"] for p in points if p["kind"] == FIFF.FIFFV_POINT_EXTRA], (-1, 3))
    upper = extra[extra[:, 2] > 0.01]  # the face is often missing from an MRI
    thinned = upper[:: len(upper) // _MAX_HEAD_SHAPE_POINTS + 1]
    return Digitisation(names, eeg_positions(info), _real_fiducials(points), thinned, standard)


def eeg_positions(info: mne.Info) -> np.ndarray:
    picks = mne.pick_types(info, eeg=True, exclude=())
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in picks], float)
    positions[~np.isfinite(positions).all(axis=1) | ~positions.any(axis=1)] = np.nan
    return positions


def head_frame(fiducials: np.ndarray) -> np.ndarray:
    """The map from head coordinates to the space in which the fiducials are given."""
    left, nasion, right = fiducials
    return np.linalg.inv(mne.transforms.get_ras_to_neuromag_trans(nasion, left, right))


def _real_fiducials(points: list[dict]) -> np.ndarray | None:
    found = {p["ident"]: p["r"] for p in points if p["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    order = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    fiducials = np.array([found.get(ident, [np.nan] * 3) for ident in order], float)
    # Where a file has none, MNE makes up three at one distance from the origin.
    if not np.isfinite(fiducials).all() or np.ptp(np.linalg.norm(fiducials, axis=1)) < 1e-6:
        return None
    return fiducials


@cache
def standard_positions() -> dict[str, np.ndarray]:
    montage = io.standard_montage().get_positions()
    template = template_head()
    landmarks = np.array([montage[key] for key in ("lpa", "nasion", "rpa")])
    to_template = head_frame(template.fiducials) @ np.linalg.inv(head_frame(landmarks))
    points = transform(to_template, np.array(list(montage["ch_pos"].values())))
    on_scalp = Projector(template.bem_surfaces()["outer_skin"])(points).points
    return dict(zip(map(str.lower, montage["ch_pos"]), on_scalp, strict=True))
