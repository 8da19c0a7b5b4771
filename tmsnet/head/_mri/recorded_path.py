"""What a result may record of the path of an MRI. It imports no image library until it must."""

from pathlib import Path

DICOM_IMAGES = "<DICOM images>"
"""Stands for their path, which is often named after the patient."""


def is_dicom(path: Path) -> bool:
    """Whether it is a folder, or a file that says it is DICOM."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def names_patient(path: Path) -> bool:
    """Whether the path of DICOM images holds the name, number or birthday in their headers."""
    if not is_dicom(path):
        return False
    from tmsnet.head._mri.dicom import read_patient  # SimpleITK is slow to import

    patient = read_patient(path)
    return patient is not None and patient.is_named_in(str(path))
