"""What a result may record of the path of an MRI. It imports no image library."""

import re
from pathlib import Path

DICOM_IMAGES = "<DICOM images>"
"""Stands for their path, which is often named after the patient."""

_IMAGE_FILE = re.compile(r".+\.(nii|mgh|mgz|img|hdr)(\.gz|\.bz2)?", re.IGNORECASE)


def is_dicom(path: Path) -> bool:
    """Whether it is a folder, or a file that says it is DICOM."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def recorded_path(path: Path) -> str:
    """Only a NIfTI or MGZ file is named. An archive or a mistyped folder may name a patient too."""
    try:
        is_named = _IMAGE_FILE.fullmatch(path.name) and not is_dicom(path)
    except OSError:  # whoever reads the image reports that
        is_named = False
    return str(path) if is_named else DICOM_IMAGES
