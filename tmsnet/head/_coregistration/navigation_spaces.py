"""The maps from a navigation export's millimetres to a head's metres of surface RAS."""

from typing import NamedTuple

import nibabel as nib
import numpy as np

from tmsnet.errors import InputError
from tmsnet.head._coregistration.scalp_fit import rigid_fit
from tmsnet.head._head import Head, from_mni_affine, stored_forms
from tmsnet.head._mesh import transform
from tmsnet.head._subject_folder import surface_to_scanner
from tmsnet.io import CoilPositions

MAX_LANDMARK_ERROR = 0.025
_LANDMARKS = ("lpa", "nasion", "rpa")
_NIFTI_CODES = {"scanner": 1, "aligned": 2, "talairach": 3, "mni-152": 4}
_FROM_MM = np.diag([0.001, 0.001, 0.001, 1.0])
_HALF_TURN = np.diag([-1.0, -1.0, 1.0, 1.0])  # between RAS and LPS


class Reading(NamedTuple):
    """One way to understand an export's coordinates."""

    name: str
    to_head: np.ndarray
    caveat: str = ""
    """What to tell the user if the coil is placed by it."""

    def turned(self, caveat: str = "") -> "Reading":
        name = f"{self.name} with x and y reversed (LPS for RAS)"
        return Reading(name, self.to_head @ _HALF_TURN, caveat)


def has_own_image(head: Head) -> bool:
    return head.kind in ("mri", "freesurfer")


def declared_readings(coil: CoilPositions, head: Head) -> list[Reading]:
    """What the export can mean, the likeliest first. Some do not say which world of the image."""
    if coil.space == "mni":
        return [_mni(head)]
    if coil.space == "scanner_ras" and has_own_image(head):
        return _in_image(coil, head)
    if (points := landmarks(coil)) is not None:
        return [_by_landmarks(points, head)]
    if _nifti_world(coil.system)[1] == _NIFTI_CODES["mni-152"]:
        caveat = (
            f"The coil positions are in {coil.system}, the world of an image that tmsnet does not "
            "have, and were taken as MNI coordinates. Unless that image was normalised, they may "
            "be off by a centimetre or more: give it (files.mri), or export in MNI coordinates."
        )
        return [_mni(head)._replace(caveat=caveat)]
    remedy = (
        "Give that image (files.mri), or export in MNI coordinates"
        if coil.space == "scanner_ras"
        else "Export in NIfTI or MNI coordinates"
    )
    raise InputError(
        "The coil positions are relative to an image that tmsnet does not have. "
        f"{remedy}, or with the nasion and both ears as landmarks."
    )


def all_readings(head: Head) -> list[Reading]:
    """The systems that an export may be in although it declares another."""
    readings = [_mni(head)]
    if has_own_image(head):
        surface = Reading("FreeSurfer's surface RAS", _FROM_MM)
        readings = [*_worlds(head).values(), *readings, surface]
    return [*readings, *(reading.turned() for reading in readings)]


def landmarks(coil: CoilPositions) -> np.ndarray | None:
    """The export's left ear, nasion and right ear, (3, 3) in its millimetres."""
    given = coil.fiducials or {}
    return np.array([given[n] for n in _LANDMARKS]) if set(_LANDMARKS) <= set(given) else None


def _mni(head: Head) -> Reading:
    return Reading("MNI coordinates", from_mni_affine(head))


def _worlds(head: Head) -> dict[str, Reading]:
    """The image's sform and qform, or else its only world."""
    from_scanner = _FROM_MM @ np.linalg.inv(surface_to_scanner(nib.load(head.mri_path)))
    return {
        name: Reading(f"the MRI's {name}", from_scanner @ form.to_scanner)
        for name, form in (stored_forms(head) or {}).items()
    } or {"scanner": Reading("the MRI's scanner coordinates", from_scanner)}


def _nifti_world(system: str) -> tuple[str | None, int | None]:
    """The form and the code in Brainsight's `NIfTI:Q:Scanner`; up to 2.5.2 it gave no form."""
    prefix, *parts = system.casefold().split(":")
    if prefix != "nifti" or not parts:
        return None, None
    return {"q": "qform", "s": "sform"}.get(parts[0]), _NIFTI_CODES.get(parts[-1])


def _in_image(coil: CoilPositions, head: Head) -> list[Reading]:
    readings = _named_worlds(coil.system, head)
    points = landmarks(coil)
    # The landmarks of a DICOM project run LPS even where its export says NIfTI.
    if points is not None or coil.system.casefold() == "world":
        evidence = "coil positions" if points is None else "landmarks"
        caveat = (
            f"The navigation file's {evidence} fit the head only with x and y reversed, so it was "
            "read as LPS, the axes of DICOM."
        )
        readings += [reading.turned(caveat) for reading in readings]
    return readings


def _named_worlds(system: str, head: Head) -> list[Reading]:
    worlds, forms = _worlds(head), stored_forms(head)
    form, code = _nifti_world(system)
    if forms is None and head.kind == "mri" and form == "qform":
        caveat = (
            "The coil positions are in the MRI's qform, and this head, from an earlier tmsnet, "
            "kept only its sform. If the two differ, build the head again."
        )
        return [world._replace(caveat=caveat) for world in worlds.values()]
    if not forms or (form is None and code is None):
        return list(worlds.values())
    for name in (form,) if form else ("qform", "sform"):  # of equal codes, the qform won
        if name in forms and code in (None, forms[name].code):
            return [worlds[name]]
    caveat = (
        f"The coil positions are in {system}, and the header of the head's MRI has no such world. "
        "Check that this is the image that was used for navigation."
    )
    candidates = [worlds[form]] if form in forms else worlds.values()
    return [world._replace(caveat=caveat) for world in candidates]


def _by_landmarks(points: np.ndarray, head: Head) -> Reading:
    own = points / 1000
    size = np.sqrt(head.fiducials.var(axis=0).sum() / own.var(axis=0).sum())
    size = size if head.kind == "template" else 1.0
    aligned = rigid_fit(size * own, head.fiducials) @ np.diag([size, size, size, 1.0])
    if not np.abs(transform(aligned, own) - head.fiducials).max() < MAX_LANDMARK_ERROR:
        raise InputError("The landmarks in the navigation file do not fit this head's fiducials.")
    caveat = (
        "The coil was placed on the head by three landmarks alone, so the stimulated point may be "
        "off by a centimetre or more. An export in MNI coordinates avoids this."
    )
    return Reading("a place relative to its landmarks", aligned @ _FROM_MM, caveat)
