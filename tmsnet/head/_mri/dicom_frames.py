"""The slices in DICOM files, each with its own place and scaling, whether a file has one or many.

pydicom reads the headers. ITK only decompresses: it takes a multi-frame file's frames in their
stored order, guesses their direction, and ends the process on a name that is not UTF-8.
"""

import locale
import struct
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom.errors import BytesLengthException, InvalidDicomError
from pydicom.multival import MultiValue
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, MRImageStorage

from tmsnet.head._mri.patient import Patient

# Of each list the first that is filled counts. A multi-frame file has names of its own.
_TAGS = {
    "uid": ["SeriesInstanceUID"],
    "instance": ["SOPInstanceUID"],
    "number": ["SeriesNumber"],
    "modality": ["Modality"],
    "type": ["FrameType", "ImageType"],
    "component": ["ComplexImageComponent"],
    "description": ["SeriesDescription"],
    "protocol": ["ProtocolName"],
    "sequence": ["SequenceName", "PulseSequenceName"],
    "scanning": ["ScanningSequence", "EchoPulseSequence"],
    "echo_planar": ["EchoPlanarPulseSequence"],
    "acquisition": ["MRAcquisitionType"],
    "contrast": ["AcquisitionContrast"],
    "echo": ["EffectiveEchoTime", "EchoTime"],
}
_FUNCTIONAL_GROUPS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "MRImageFrameTypeSequence",
    "MREchoSequence",
)
_PIXEL_FORMAT = 0x00280002, 0x00280104  # the tags from SamplesPerPixel to PixelRepresentation
# How pydicom and ITK say that a file's bytes make no sense.
_DAMAGE = (
    AttributeError, BytesLengthException, EOFError, InvalidDicomError, LookupError, OSError,
    OverflowError, RuntimeError, TypeError, ValueError, struct.error, zlib.error,
)  # fmt: skip


class DamagedError(Exception):
    """A DICOM file cannot be read. The libraries' messages are left out: they may name it."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One slice. Lengths are LPS millimetres, and NaN where the header gives none."""

    path: Path
    index: int
    tags: dict[str, str]
    patient: Patient
    size: tuple[int, int]
    """Columns and rows."""
    position: np.ndarray
    axes: np.ndarray
    """(2, 3): the steps to the next column and to the next row."""
    slope: float
    intercept: float


def read_frames(path: Path) -> list[Frame]:
    """Empty for what is no grey DICOM image, such as a DICOMDIR, a report or a viewer's file."""
    with path.open("rb") as stream:
        start = stream.read(132)
        marked = start[128:] == b"DICM"
        if not marked and start[:2] not in (b"\x02\x00", b"\x08\x00"):  # old files have no mark
            return []
        try:
            with _parsing():
                return _frames(path, _dataset(stream, pixels=False))
        except DamagedError:
            if marked:
                raise
            return []


def read_stored_values(path: Path) -> np.ndarray:
    """(frame, row, column) before any rescaling, with larger values brighter."""
    with path.open("rb") as stream, _parsing():
        dataset = _dataset(stream, pixels=True)
        compressed = dataset.file_meta.TransferSyntaxUID.is_compressed
        values = _decompress(dataset) if compressed else dataset.pixel_array
        values = values.reshape(_frame_count(dataset), dataset.Rows, dataset.Columns)
    if dataset.get("PhotometricInterpretation") == "MONOCHROME1":
        return 2.0**dataset.BitsStored - 1 - values
    return values


@contextmanager
def _parsing() -> Iterator[None]:
    with warnings.catch_warnings(), pydicom.config.disable_value_validation():
        warnings.simplefilter("ignore")  # they quote headers, and so the patient
        try:
            yield
        except _DAMAGE:
            raise DamagedError from None


def _dataset(stream: BinaryIO, *, pixels: bool) -> pydicom.Dataset:
    stream.seek(0)
    dataset = pydicom.dcmread(stream, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, _ = dataset.original_encoding
        syntax = ImplicitVRLittleEndian if implicit else ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def _frame_count(dataset: pydicom.Dataset) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def _frames(path: Path, dataset: pydicom.Dataset) -> list[Frame]:
    if not dataset.get("Rows") or dataset.get("SamplesPerPixel", 1) != 1:
        return []
    own = dataset.get("PerFrameFunctionalGroupsSequence") or [pydicom.Dataset()]
    if len(own) != _frame_count(dataset):  # so no position belongs to a known frame
        own, dataset.ImagePositionPatient = [pydicom.Dataset()] * 2, None
    shared = [item for groups in dataset.get("SharedFunctionalGroupsSequence") or ()
              for item in _items(groups)]  # fmt: skip
    identity = (dataset.get(key) for key in ("PatientName", "PatientID", "PatientBirthDate"))
    patient = Patient(*map(_text, identity))
    return [
        _frame(path, index, patient, [*_items(groups), *shared, dataset])
        for index, groups in enumerate(own)
    ]


def _items(groups: pydicom.Dataset) -> list[pydicom.Dataset]:
    return [item for name in _FUNCTIONAL_GROUPS for item in groups.get(name) or ()]


def _frame(path: Path, index: int, patient: Patient, headers: list[pydicom.Dataset]) -> Frame:
    """`headers` run from the frame's own to the file's."""

    def value(*keys: str) -> Any:
        found = (header.get(key) for key in keys for header in headers if key in header)
        return next((each for each in found if each is not None and each != ""), None)

    def numbers(key: str, count: int) -> np.ndarray:
        found = np.array(value(key), float)
        return found if found.shape == (count,) else np.full(count, np.nan)

    row_step, column_step = numbers("PixelSpacing", 2)
    return Frame(
        path=path,
        index=index,
        tags={name: _text(value(*keys)) for name, keys in _TAGS.items()},
        patient=patient,
        size=(int(value("Columns")), int(value("Rows"))),
        position=numbers("ImagePositionPatient", 3),
        axes=numbers("ImageOrientationPatient", 6).reshape(2, 3) * [[column_step], [row_step]],
        slope=float(value("RescaleSlope") or 1),
        intercept=float(value("RescaleIntercept") or 0),
    )


def _text(value: object) -> str:
    parts = value if isinstance(value, MultiValue) else ["" if value is None else value]
    return "\\".join(map(str, parts)).strip(" \0")


def _decompress(dataset: pydicom.Dataset) -> np.ndarray:
    """ITK has the codecs that pydicom lacks. It is given the pixels alone, under a plain name."""
    bare = dataset[slice(*_PIXEL_FORMAT)]
    bare.pop("PixelSpacing", None)
    bare.add_new("PhotometricInterpretation", "CS", "MONOCHROME2")
    bare.SOPClassUID, bare.SOPInstanceUID = MRImageStorage, "2.25.1"
    bare["PixelData"] = dataset["PixelData"]
    bare.file_meta = pydicom.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    with tempfile.TemporaryDirectory() as folder, _quiet_itk():
        path = str(Path(folder, "pixels.dcm"))
        pydicom.dcmwrite(path, bare, enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(path, imageIO="GDCMImageIO"))


@contextmanager
def _quiet_itk() -> Iterator[None]:
    shown, language = sitk.ProcessObject.GetGlobalWarningDisplay(), locale.setlocale(locale.LC_ALL)
    sitk.ProcessObject.SetGlobalWarningDisplay(False)  # of the geometry that it was not given
    try:
        yield
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(shown)
        locale.setlocale(locale.LC_ALL, language)  # ITK leaves the process with ASCII text
