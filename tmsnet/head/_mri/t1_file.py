"""Reads a T1 image, and conforms it as FreeSurfer does."""

import zlib
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage

from tmsnet._core.files import StrPath
from tmsnet._core.opened import note_opened
from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.head._head import Form
from tmsnet.head._mesh import transform
from tmsnet.head._mri.dicom import read_dicom
from tmsnet.head._mri.recorded_path import is_dicom, recorded_path
from tmsnet.head._mri.volume import Volume
from tmsnet.limits import MAX_IMAGE_VOXELS

_UNREADABLE = (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error)
_MAX_VOXEL_MM = 4.0
_EXTENT_MM = 90.0, 600.0
_SAME_SCALE = 0.01
_QUATERNION_ROUNDING = 0.01  # as of numbers written with two decimals
_MAX_ATLAS_STRETCH = 0.5
_CONFORMED_SIZE = 256
_CONFORMED_AXES = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_WHITE_MATTER = 110  # FreeSurfer's level


class Scan(NamedTuple):
    image: Volume
    """In scanner RAS, with no negative or missing value."""
    forms: dict[str, Form]
    """Of a NIfTI."""


def read_t1(t1: StrPath | SpatialImage, series: int | str | None = None) -> Scan:
    image = t1 if isinstance(t1, SpatialImage) else _open(Path(t1), series)
    affine, forms = _worlds(image)
    _check_shape(image.shape, affine)
    if image.get_data_dtype().kind not in "iuf":
        raise InputError("The MRI holds colours or complex numbers. Give the magnitude T1 image.")
    try:
        data = np.asarray(image.dataobj, np.float32).reshape(image.shape[:3])
    except _UNREADABLE as error:
        raise InputError(f"The MRI is cut short or damaged ({error}). Copy it again.") from error
    data = np.ascontiguousarray(data)  # all that follows is several times slower in a file's order
    finite = np.isfinite(data)
    if not finite.any() or np.ptp(data[finite]) == 0:
        raise InputError("The MRI is empty: all its voxels have the same value.")
    floor = np.percentile(data[finite][::7], 1)
    data = np.maximum(np.where(finite, data - np.float32(floor), 0), 0)
    return Scan(Volume(data, affine), forms)


def check_image_size(path: Path) -> None:
    """Refuse, from its header alone, a NIfTI or MGZ file that is too large or not one volume."""
    if not is_dicom(path):
        image = _open(path, None)
        _check_shape(image.shape, _worlds(image)[0])


def conform(t1: Volume, head_points: np.ndarray) -> nib.MGHImage:
    """256³ bytes of 1 mm from an image whose white matter is 1.

    It is centred as FreeSurfer would centre it, unless that cuts off `head_points`.
    """
    centre = transform(t1.affine, np.array(t1.data.shape) / 2)
    if np.abs(head_points - centre).max() > _CONFORMED_SIZE / 2:
        centre = (head_points.min(axis=0) + head_points.max(axis=0)) / 2
    affine = np.eye(4)
    affine[:3, :3] = _CONFORMED_AXES
    affine[:3, 3] = centre - _CONFORMED_AXES @ np.full(3, _CONFORMED_SIZE / 2)
    data = t1.on(Volume(np.empty((_CONFORMED_SIZE,) * 3, bool), affine)).data
    return nib.MGHImage(np.clip(data * _WHITE_MATTER + 0.5, 0, 255).astype(np.uint8), affine)


def _open(path: Path, series: int | str | None) -> SpatialImage:
    if not path.exists():
        raise InputError(f"The MRI {recorded_path(path)} does not exist.")
    try:
        if is_dicom(path):
            return read_dicom(path, series)
    except OSError as error:  # its own message names a file
        raise InputError(f"The MRI cannot be read: {error.strerror}.") from None
    try:
        image = _load(path)
    except (ImageFileError, HeaderDataError, *_UNREADABLE) as error:
        if recorded_path(path) != str(path):
            raise InputError(
                "The MRI is not a readable NIfTI, MGZ or DICOM image. Unpack an archive first, and "
                "give the folder."
            ) from None
        raise InputError(
            f"{path} is not a readable NIfTI, MGZ or DICOM image ({error})."
        ) from error
    for part in image.file_map.values():  # a NIfTI pair is two files
        note_opened(Path(part.filename))
    return image


def _load(path: Path) -> SpatialImage:
    try:
        return nib.load(path)
    except ValueError:  # as for a rounded qform that is the only orientation
        if ".nii" not in path.name.lower():
            raise
        return _RoundedNifti.from_filename(path)


class _RoundedHeader(nib.Nifti1Header):
    def get_qform_quaternion(self) -> np.ndarray:
        """Rounding can make a half turn's three numbers longer than 1, which nibabel refuses."""
        axis = np.array([self[f"quatern_{key}"] for key in "bcd"], float)
        length = np.linalg.norm(axis)
        if 1 < length < 1 + _QUATERNION_ROUNDING:
            return np.r_[0, axis / length]
        return super().get_qform_quaternion()


class _RoundedNifti(nib.Nifti1Image):
    header_class = _RoundedHeader


def _worlds(image: SpatialImage) -> tuple[np.ndarray, dict[str, Form]]:
    """The map from voxels to the world in which the head is built, and a NIfTI's forms."""
    coded = _coded_forms(image) if isinstance(image, nib.Nifti1Pair) else {}
    affines = [own for own, _ in coded.values()]
    affine = np.array(image.affine if affines or isinstance(image, nib.MGHImage) else np.nan, float)
    if not _is_invertible(affine):
        raise InputError(
            "The MRI's header gives no orientation, so left cannot be told from right. "
            "Convert it from DICOM to NIfTI again, as with dcm2niix."
        )
    if coded and image.header["xyzt_units"] % 8 == 1 and np.abs(affine[:3, :3]).max() < 0.01:
        for in_metres in (affine, *affines):
            in_metres[:3] *= 1000
    if len(affines) == 2:
        between = (affines[0] @ np.linalg.inv(affines[1]))[:3, :3]
        if np.linalg.det(between) < 0:
            raise InputError(
                "The MRI's two orientations (qform and sform) are mirror images, so left cannot be "
                "told from right. Convert it from DICOM again, or correct its header."
            )
        # An sform that leads to an atlas stretches the head. The qform keeps its true size.
        stretch = np.abs(np.linalg.svd(between, compute_uv=False) - 1).max()
        if _SAME_SCALE < stretch < _MAX_ATLAS_STRETCH and coded["sform"][1] > coded["qform"][1]:
            affine = affines[1]
    forms = {name: Form(code, affine @ np.linalg.inv(own)) for name, (own, code) in coded.items()}
    return affine, forms


def _coded_forms(image: nib.Nifti1Pair) -> dict[str, tuple[np.ndarray, int]]:
    """The sform and then the qform, as far as the header sets them."""
    stored = {"sform": image.get_sform(coded=True)}
    try:
        stored["qform"] = _RoundedHeader.from_header(image.header).get_qform(coded=True)
    except (ValueError, HeaderDataError):
        warn(
            "mri-orientation",
            "The MRI's qform is no rotation, so its sform alone tells left from right.",
        )
    return {
        name: (affine, int(code))
        for name, (affine, code) in stored.items()
        if code and _is_invertible(affine)
    }


def _is_invertible(affine: np.ndarray) -> bool:
    return bool(np.isfinite(affine).all() and np.linalg.det(affine) != 0)


def _check_shape(shape: tuple[int, ...], affine: np.ndarray) -> None:
    if (volumes := int(np.prod(shape[3:]))) != 1:
        raise InputError(
            f"The MRI is a 4-D series of {volumes} volumes. Give a single 3-D T1-weighted image."
        )
    if len(shape) < 3 or min(shape[:3]) == 1:
        raise InputError("The MRI is a single slice. Give a 3-D T1-weighted image of the head.")
    check_limit(int(np.prod(shape, dtype=float)), MAX_IMAGE_VOXELS, "voxels")
    voxel = np.linalg.norm(affine[:3, :3], axis=0)
    if voxel.max() > _MAX_VOXEL_MM:
        raise InputError(
            f"The MRI's voxels are up to {voxel.max():.1f} mm long, too coarse to show the skull. "
            "Give an image with voxels of 3 mm or less."
        )
    extent = voxel * shape[:3]
    if extent.min() < _EXTENT_MM[0] or extent.max() > _EXTENT_MM[1]:
        raise InputError(
            f"The MRI covers {' × '.join(f'{mm:.0f}' for mm in extent)} mm, which is not the size "
            "of a head. Give a whole-head image, and check the voxel size in its header."
        )
