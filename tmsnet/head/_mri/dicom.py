"""Finds the T1 in a folder of DICOM files, and stacks its slices.

Only the voxels and their geometry leave this module. Messages name a series by its number and
protocol, and never a file, since exports often put the patient's name into those.
"""

import locale
import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from tmsnet._core.sizes import check_limit
from tmsnet.errors import InputError
from tmsnet.head._mri.patient import Patient
from tmsnet.limits import MAX_IMAGE_VOXELS

logger = logging.getLogger(__name__)

_TAGS = {
    "uid": "0020|000e",
    "instance": "0008|0018",
    "number": "0020|0011",
    "modality": "0008|0060",
    "type": "0008|0008",
    "description": "0008|103e",
    "protocol": "0018|1030",
    "sequence": "0018|0024",
    "scanning": "0018|0020",
    "acquisition": "0018|0023",
    "contrast": "0008|9209",
    "echo": "0018|0081",
    "position": "0020|0032",
    "orientation": "0020|0037",
}
_IDENTITY = ("0010|0010", "0010|0020", "0010|0030")  # name, ID and date of birth
_T1 = re.compile(r"t1(?!\d)|mp_?-?2?rage|mpr_|spgr|bravo|tfl|tfe|mdeft", re.IGNORECASE)
_NOT_T1 = re.compile(r"t2|flair|swi|dwi|dti|bold|tof|locali[sz]er|scout|survey|inv[12]", re.I)
_NOT_MAGNITUDE = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}
_MIN_SLICES = 30
_MAX_SLICE_MM = 4.0
_POSITION_TOLERANCE = 0.2  # of the distance between slices
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class _File:
    path: Path
    tags: dict[str, str]
    patient: Patient
    size: tuple[int, ...]
    affine: np.ndarray
    """From column, row and frame to LPS millimetres."""


@dataclass(frozen=True)
class _Series:
    files: list[_File]
    """Of one orientation and echo, in the order of their positions."""

    @property
    def number(self) -> int | None:
        text = self.files[0].tags["number"]
        return int(text) if text.lstrip("+-").isdigit() else None

    @property
    def name(self) -> str:
        return self.files[0].tags["description"] or self.files[0].tags["protocol"]

    @property
    def slices(self) -> int:
        return sum(file.size[2] for file in self.files)

    @property
    def affine(self) -> np.ndarray:
        affine = self.files[0].affine.copy()
        if len(self.files) > 1:  # the headers' own slice spacing is often wrong
            affine[:3, 2] = (self.files[-1].affine[:3, 3] - affine[:3, 3]) / (len(self.files) - 1)
        return affine

    @property
    def is_volume(self) -> bool:
        step = np.linalg.norm(self.affine[:3, 2])
        return self.slices >= _MIN_SLICES and float(step) <= _MAX_SLICE_MM

    @property
    def is_t1(self) -> bool:
        tags = self.files[0].tags
        words = " ".join(tags[key] for key in ("description", "sequence", "contrast"))
        words = words if words.strip() else tags["protocol"]
        if tags["modality"] != "MR" or _NOT_T1.search(words) or not _is_magnitude(self.files[0]):
            return False
        short_echo = "GR" in tags["scanning"] and 0 < _number(tags["echo"]) < 10
        return bool(_T1.search(words)) or (tags["acquisition"] == "3D" and short_echo)

    def __str__(self) -> str:
        first = self.files[0]
        name = first.patient.struck_from(self.name)
        step = np.linalg.norm(self.affine[:3, 2])
        called = f" '{name}'" if name else ""
        return f"{self.number}{called} ({first.tags['modality']}, {self.slices} × {step:.1f} mm)"


def read_dicom(path: Path, wanted: int | str | None) -> nib.MGHImage:
    """The series of that number or description, or else the only 3-D T1, in scanner RAS."""
    with _quiet_itk():
        series = _choose(_find_series(path), wanted)
        # Without its description, which is free text.
        logger.info("The head is built from the DICOM series %s.", series.number)
        return _stack(series)


def read_patient(path: Path) -> Patient | None:
    """Of the first image that is found."""
    with _quiet_itk():
        return next((file.patient for file in _headers(path)), None)


@contextmanager
def _quiet_itk() -> Iterator[None]:
    shown, language = sitk.ProcessObject.GetGlobalWarningDisplay(), locale.setlocale(locale.LC_ALL)
    sitk.ProcessObject.SetGlobalWarningDisplay(False)  # ITK's warnings name files
    try:
        yield
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(shown)
        locale.setlocale(locale.LC_ALL, language)  # ITK leaves the process with ASCII text


def _headers(root: Path) -> Iterator[_File]:
    paths = sorted(root.rglob("*")) if root.is_dir() else [root]
    return (file for path in paths if path.is_file() and (file := _read_header(path)))


def _find_series(root: Path) -> list[_Series]:
    files = list(_headers(root))
    if not files:
        raise InputError(
            "The MRI holds no DICOM images. Give the folder that holds a series, or a NIfTI or "
            "MGZ file."
        )
    if root.is_file() and files[0].size[2] == 1:
        raise InputError("The MRI is a single DICOM slice. Give the folder that holds the series.")
    if (patients := len({file.patient for file in files})) > 1:
        raise InputError(
            f"The DICOM folder holds images of {patients} patients. Give the folder of one."
        )
    by_series: dict[str, dict[object, _File]] = defaultdict(dict)
    for file in files:  # by instance, since an export may hold the same image twice
        instance = file.tags["instance"] or file.path, file.affine.tobytes()
        by_series[file.tags["uid"]][instance] = file
    found = [_main_stack(list(files.values())) for files in by_series.values()]
    return sorted(found, key=lambda series: series.number or 0)


def _read_header(path: Path) -> _File | None:
    """None for what is no DICOM image, such as a DICOMDIR, a report or a viewer's file."""
    try:
        (reader := _reader(path)).ReadImageInformation()
    except RuntimeError:
        return None

    def text(key: str) -> str:
        raw = reader.GetMetaData(key) if reader.HasMetaDataKey(key) else ""
        return raw.encode(errors="surrogateescape").decode(errors="replace").strip(" \0")

    if reader.GetDimension() != 3 or reader.GetNumberOfComponents() != 1:
        return None
    affine = np.eye(4)
    affine[:3, :3] = np.reshape(reader.GetDirection(), (3, 3)) * reader.GetSpacing()
    affine[:3, 3] = reader.GetOrigin()
    tags = {name: text(key) for name, key in _TAGS.items()}
    return _File(path, tags, Patient(*map(text, _IDENTITY)), reader.GetSize(), affine)


def _reader(path: Path) -> sitk.ImageFileReader:
    reader = sitk.ImageFileReader()
    reader.SetImageIO("GDCMImageIO")
    reader.SetFileName(str(path))
    return reader


def _main_stack(files: list[_File]) -> _Series:
    """A series may also hold a planning slice, further echoes, or phase images."""
    stacks: list[list[_File]] = []
    for file in files:
        alike = (stack for stack in stacks if _same_stack(stack[0], file))
        if (stack := next(alike, None)) is None:
            stacks.append([file])
        else:
            stack.append(file)
    largest = max(map(len, stacks))
    main = min(
        (stack for stack in stacks if len(stack) > largest / 2),
        key=lambda stack: (not _is_magnitude(stack[0]), _number(stack[0].tags["echo"])),
    )
    normal = main[0].affine[:3, 2]
    return _Series(sorted(main, key=lambda file: file.affine[:3, 3] @ normal))


def _same_stack(first: _File, second: _File) -> bool:
    return (
        first.size == second.size
        and all(first.tags[key] == second.tags[key] for key in ("type", "echo"))
        and np.abs(first.affine[:3, :2] - second.affine[:3, :2]).max() < 0.005
    )


def _is_magnitude(file: _File) -> bool:
    return not _NOT_MAGNITUDE & set(file.tags["type"].upper().split("\\")[2:])


def _number(text: str) -> float:
    return float(text) if re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", text) else 0.0


def _choose(found: list[_Series], wanted: int | str | None) -> _Series:
    if wanted is not None:
        text = str(wanted).strip().casefold()
        if text.isdigit():
            chosen = [series for series in found if series.number == int(text)]
        else:
            chosen = [series for series in found if text in series.name.casefold()]
            chosen = [series for series in chosen if text == series.name.casefold()] or chosen
        problem = f"{len(chosen) or 'no'} series that match '{wanted}'"
    elif len(found) == 1:
        chosen = found
    else:
        chosen = [series for series in found if series.is_volume and series.is_t1]
        acquired = [series for series in chosen if "DERIVED" not in series.files[0].tags["type"]]
        chosen = acquired or chosen
        problem = "several 3-D T1 series" if chosen else "no series that is clearly a 3-D T1"
    if len(chosen) != 1:
        raise InputError(
            f"The DICOM folder has {problem}. Choose one by its number or description with the "
            "setting head.mri_series (--series of `tmsnet head`): "
            f"{'; '.join(map(str, found))}."
        )
    modality = chosen[0].files[0].tags["modality"]
    if modality in ("CT", "PT"):
        kind = "CT" if modality == "CT" else "PET"
        raise InputError(f"The DICOM series {chosen[0]} is a {kind}. Give a T1-weighted MRI.")
    return chosen[0]


def _stack(series: _Series) -> nib.MGHImage:
    _check_geometry(series)
    columns, rows, _ = series.files[0].size
    check_limit(columns * rows * series.slices, MAX_IMAGE_VOXELS, "voxels")
    slices = []
    for place, file in enumerate(series.files, start=1):
        try:
            reader = _reader(file.path)
            reader.SetOutputPixelType(sitk.sitkFloat32)  # each slice has its own rescaling
            slices.append(sitk.GetArrayFromImage(reader.Execute()))
        except RuntimeError:
            raise InputError(
                f"Slice {place} of the DICOM series {series} is damaged, or compressed in a way "
                "that cannot be read. Export it again, uncompressed."
            ) from None  # ITK's message names the file
    return nib.MGHImage(np.concatenate(slices).T, _LPS_TO_RAS @ series.affine)


def _check_geometry(series: _Series) -> None:
    files = series.files
    if files[0].size[2] > 1:  # multi-frame, whose geometry ITK takes from the frames
        if len(files) > 1:
            raise InputError(
                f"The DICOM series {series} holds {len(files)} volumes. Give a folder with one."
            )
        placed = not np.allclose(files[0].affine[:3, 3], 0)
    else:
        placed = all(file.tags["position"] and file.tags["orientation"] for file in files)
    if not placed:
        raise InputError(
            f"The DICOM series {series} gives no position or orientation of its slices, so left "
            "cannot be told from right. Export the original images."
        )
    if len(files) < 3:
        return
    origins = np.array([file.affine[:3, 3] for file in files])
    steps = np.linalg.norm(np.diff(origins, axis=0), axis=1)
    step = series.affine[:3, 2]
    astray = np.linalg.norm(origins - origins[0] - np.outer(range(len(files)), step), axis=1)
    if steps.min() < 0.01:
        raise InputError(
            f"The DICOM series {series} has several images at one position, so it is more than "
            "one volume. Give a single 3-D T1."
        )
    if astray.max() > _POSITION_TOLERANCE * np.linalg.norm(step):
        raise InputError(
            f"The slices of the DICOM series {series} lie {steps.min():.1f} to {steps.max():.1f} "
            "mm apart, so some are missing or damaged. Copy the series again."
        )
