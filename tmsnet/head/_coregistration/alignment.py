"""Puts a recording's electrodes on a head's scalp."""

import json
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF

from tmsnet import io
from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.head._coregistration.electrodes import Digitisation, head_frame, read_digitisation
from tmsnet.head._coregistration.scalp_fit import fit_to_scalp
from tmsnet.head._head import Head, from_template
from tmsnet.head._mesh import Projection, Projector, transform
from tmsnet.io._internal import fif_names

_FORMAT_VERSION = 1
_INFO, _TRANS = "coregistration-info.fif", "coregistration-trans.fif"
_TABLE, _MANIFEST = "coregistration.tsv", "coregistration.json"

_MAX_MEDIAN_MM = 10.0
_STRAY_MM = 12.0
_LOST_MM = 30.0
_MISPLACED_CAP_MM = 30.0
_MISPLACED_ELECTRODE_MM = 45.0


@dataclass(frozen=True, eq=False)
class Coregistration:
    """A recording's electrodes on the scalp of one head.

    Attributes
    ----------
    info
        The EEG channels, moved onto the scalp, in head coordinates.
    trans
        From head coordinates to the head's surface RAS, in metres.
    electrodes
        `name`; `x_mm`, `y_mm`, `z_mm` on the scalp in surface RAS; `distance_mm` moved to it.
    method
        How the electrodes were aligned, in words.
    """

    info: mne.Info
    trans: mne.Transform
    electrodes: pd.DataFrame
    method: str

    def save(self, folder: StrPath) -> None:
        """Write four files, whose names start with `coregistration`.

        Parameters
        ----------
        folder
            Where to put them. It is created if need be, and files of those names are replaced.
        """
        folder = Path(folder)
        with atomic_path(folder / _INFO) as path:
            fif_names.write_info(self.info, path)
        with atomic_path(folder / _TRANS) as path:
            mne.write_trans(path, self.trans, verbose="warning")
        io.write_table(self.electrodes, folder / _TABLE)
        with atomic_path(folder / _MANIFEST) as path:
            manifest = {"format_version": _FORMAT_VERSION, "method": self.method}
            path.write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: StrPath) -> "Coregistration":
        """Read what `save` wrote.

        Parameters
        ----------
        folder
            The folder that was given to `save`.

        Returns
        -------
        Coregistration
            As it was saved.

        Raises
        ------
        InputError
            If a file is missing or damaged, or a newer tmsnet wrote it.
        """
        folder = Path(folder)
        try:
            manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
            version, method = manifest["format_version"], manifest["method"]
            info = fif_names.read_info(folder / _INFO)
            trans = mne.read_trans(folder / _TRANS, verbose="warning")
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"The coregistration in {folder} is missing or damaged ({error}). Make it again."
            ) from error
        if version > _FORMAT_VERSION:
            raise InputError(f"A newer tmsnet wrote the coregistration in {folder}. Upgrade it.")
        return cls(info, trans, io.read_written_table(folder / _TABLE), method)

    def __repr__(self) -> str:
        moved = f"moved a median {self.electrodes['distance_mm'].median():.1f} mm onto the scalp"
        return f"<Coregistration | {len(self.electrodes)} electrodes, {moved}>"


@one_blas_thread()
def coregister(
    info: mne.Info, head: Head, *, trans: mne.Transform | StrPath | None = None
) -> Coregistration:
    """Align the EEG electrodes with `head` and move each to the nearest place on its scalp.

    Standard positions are carried over from the template. Digitised ones are aligned by their
    fiducials and then fitted to the scalp; on the template they are also stretched to its size.

    Parameters
    ----------
    info
        The recording's channels, with 10-05 names or with positions in metres of head coordinates.
    head
        The head to put them on.
    trans
        Replaces the alignment: a transform between head and MRI coordinates, in either direction
        and in metres, or its `-trans.fif` file.

    Returns
    -------
    Coregistration
        Every EEG channel on the scalp, bad ones included. `info` is not changed.

    Raises
    ------
    InputError
        If there is no EEG channel, one has no position, or `trans` is unreadable or not a rigid map
        between head and MRI. Also if the electrodes are in a wrong unit, or lie far from the scalp
        or from the places that their names stand for.
    """
    digitisation = read_digitisation(info)
    project = Projector(head.bem_surfaces()["outer_skin"])
    measured = trans is not None or io.has_measured_positions(info)
    if digitisation.named.all() and not measured:
        method = "standard positions"
        head_to_mri = head_frame(head.fiducials)
        on_scalp = project(transform(from_template(head), digitisation.standard))
    else:
        method, head_to_mri, points = _align(digitisation, head, trans, measured)
        on_scalp = project(points)
        _check_distances(digitisation, on_scalp, given=trans is not None)
        _check_names(digitisation, on_scalp, head)
    return _assemble(info, digitisation.names, on_scalp, head_to_mri, head, method)


def _align(
    digitisation: Digitisation, head: Head, trans: mne.Transform | StrPath | None, measured: bool
) -> tuple[str, np.ndarray, np.ndarray]:
    """The method, the rigid transform and the aligned electrodes."""
    digitisation.require_positions()
    if trans is not None:
        given = _head_to_mri(trans)
        return "the given transform", given, transform(given, digitisation.electrodes)
    stretch = head.kind == "template" or not measured
    fit = fit_to_scalp(digitisation, head, stretch=stretch)
    method = f"{fit.start}, then a {'scaled' if stretch else 'rigid'} fit to the scalp"
    return method, fit.head_to_mri, transform(fit.head_to_mri, digitisation.electrodes) / fit.scale


def _head_to_mri(trans: mne.Transform | StrPath) -> np.ndarray:
    if not isinstance(trans, mne.Transform):
        try:
            trans = mne.read_trans(trans, verbose="error")
        except (OSError, ValueError, AttributeError) as error:
            raise InputError(f"{trans} is not a readable -trans.fif file ({error}).") from error
    matrix, frames = np.array(trans["trans"], float), (trans["from"], trans["to"])
    if set(frames) != {FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI}:
        raise InputError(
            f"The transform runs from {trans.from_str} to {trans.to_str}. "
            "Give one between head and MRI coordinates (files.trans)."
        )
    rotation = matrix[:3, :3]
    rigid = np.isfinite(matrix).all() and np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3)
    if not rigid or np.linalg.det(rotation) < 0:
        raise InputError("The transform (files.trans) is not a rotation and a shift.")
    return matrix if frames[0] == FIFF.FIFFV_COORD_HEAD else np.linalg.inv(matrix)


def _check_names(digitisation: Digitisation, on_scalp: Projection, head: Head) -> None:
    """A mirrored or turned cap still fits a scalp well. Only the names give it away."""
    named = digitisation.named
    if not named.any():
        return
    expected = transform(from_template(head), digitisation.standard[named])
    apart = 1000 * np.linalg.norm(on_scalp.points[named] - expected, axis=1)
    if np.median(apart) > _MISPLACED_CAP_MM:
        raise InputError(
            f"The electrodes lie a median {np.median(apart):.0f} mm from the places on the scalp "
            "that their names stand for. Check the electrode file for swapped left and right, "
            "wrong fiducials or shifted names, and any transform (files.trans)."
        )
    if (misplaced := apart > _MISPLACED_ELECTRODE_MM).any():
        warn(
            "channel-order",
            "These electrodes lie far from their usual place, and may have been digitised in the "
            "wrong order: %s.",
            _listing(np.array(digitisation.names)[named][misplaced], apart[misplaced]),
        )


def _check_distances(digitisation: Digitisation, on_scalp: Projection, *, given: bool) -> None:
    names, distance = np.array(digitisation.names), 1000 * np.abs(on_scalp.distance)
    if np.median(distance) > _MAX_MEDIAN_MM:
        suspect = "the transform (files.trans)" if given else "the MRI"
        raise InputError(
            f"The electrodes lie far from the scalp: a median {np.median(distance):.0f} mm. Check "
            f"their unit and fiducials, and that they and {suspect} belong to this person."
        )
    above_ears = digitisation.electrodes[:, 2] > 0  # lower down, an MRI is often cut or defaced
    if (lost := above_ears & (distance > _LOST_MM)).any():
        raise InputError(
            f"These electrodes lie far from the scalp: {_listing(names[lost], distance[lost])}. "
            "Correct them in the electrode file, or leave the channels out."
        )
    if (stray := distance > _STRAY_MM).any():
        warn(
            "electrode-positions",
            "These electrodes lay far from the scalp and were moved onto it: %s.",
            _listing(names[stray], distance[stray]),
        )


def _listing(names: np.ndarray, millimetres: np.ndarray) -> str:
    return ", ".join(f"{name} ({mm:.0f} mm)" for name, mm in zip(names, millimetres, strict=True))


def _assemble(
    info: mne.Info,
    names: list[str],
    on_scalp: Projection,
    head_to_mri: np.ndarray,
    head: Head,
    method: str,
) -> Coregistration:
    # Rounded as a FIF file does, so that a saved coregistration finds its cached lead field.
    head_to_mri = head_to_mri.astype(np.float32).astype(float)
    to_head = np.linalg.inv(head_to_mri)
    positions = transform(to_head, on_scalp.points).astype(np.float32).astype(float)
    left, nasion, right = transform(to_head, head.fiducials)
    montage = mne.channels.make_dig_montage(
        dict(zip(names, positions, strict=True)), nasion, left, right, coord_frame="head"
    )
    placed = mne.create_info(names, info["sfreq"], "eeg").set_montage(montage, verbose="warning")
    placed["bads"] = [name for name in info["bads"] if name in names]
    table = pd.DataFrame(1000 * on_scalp.points, columns=["x_mm", "y_mm", "z_mm"])
    table["distance_mm"] = 1000 * np.abs(on_scalp.distance)
    table.insert(0, "name", names)
    return Coregistration(placed, mne.Transform("head", "mri", head_to_mri), table.round(2), method)
