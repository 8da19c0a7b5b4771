"""A personal head from one T1."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import repeat_warning
from tmsnet.errors import InputError
from tmsnet.head._head import TEMPLATE_SUBJECT, Head, check_replaceable, open_head, subject_folder
from tmsnet.head._mesh import Mesh, transform
from tmsnet.head._mri.fiducials import estimate_fiducials
from tmsnet.head._mri.t1_file import conform, read_t1
from tmsnet.head._mri.t1_fit import T1Fit, fit_t1
from tmsnet.head._subject_folder import (
    Anatomy,
    from_mni305,
    surface_to_scanner,
    template_cortex,
    write_subject,
)


@one_blas_thread()
def make_head(
    t1: StrPath | SpatialImage,
    subject: str,
    subjects_dir: StrPath,
    *,
    overwrite: bool = False,
    series: int | str | None = None,
) -> Head:
    """Build a head from a whole-head T1, and write it to `subjects_dir/subject`.

    Scalp and skull are fitted to the image, and the template's cortex is warped to the brain.

    Parameters
    ----------
    t1
        A NIfTI or MGZ file, a folder of DICOM files, or a nibabel image. Of a header, only the
        geometry is kept.
    subject
        The name of the new subject folder.
    subjects_dir
        Where to put it.
    overwrite
        Replace a head that tmsnet built. No other folder is ever replaced.
    series
        Which series of a DICOM folder: its number, or a part of its description. By default the
        only 3-D T1.

    Returns
    -------
    Head
        Its `warnings` name the places where the fit is doubtful.

    Raises
    ------
    InputError
        If the image is not a T1 of a whole head, the series is not clear, or the folder is taken.
    """
    folder = subject_folder(subject, subjects_dir)
    _check_target(folder, overwrite)
    scan = read_t1(t1, series)
    anatomy = replace(_anatomy(fit_t1(scan.image)), forms=scan.forms)
    with atomic_path(folder) as scratch:
        write_subject(scratch, anatomy)
        _check_target(folder, overwrite)  # it may have appeared during the fit
    for message in anatomy.warnings:
        repeat_warning(message)
    return open_head(folder)


def _check_target(folder: Path, overwrite: bool) -> None:
    if folder.name == TEMPLATE_SUBJECT:
        raise InputError(f"'{TEMPLATE_SUBJECT}' is the template's name. Choose another subject.")
    check_replaceable(folder)
    if any(folder.glob("*")) and not overwrite:
        raise InputError(
            f"There is already a head in {folder}. Choose another subject name, or replace it "
            "with --overwrite (overwrite=True)."
        )


def _anatomy(fit: T1Fit) -> Anatomy:
    conformed = conform(fit.corrected, fit.bem["outer_skull"].points)
    to_surface = np.linalg.inv(surface_to_scanner(conformed))
    size = np.cbrt(np.linalg.det(fit.warp.to_image))
    cortex = {
        name: Mesh(
            size * points if name.endswith("inflated") else transform(to_surface, fit.warp(points)),
            triangles,
        )
        for name, (points, triangles) in template_cortex().items()
    }
    bem = {name: mesh.moved(to_surface) for name, mesh in {**fit.bem, "brain": fit.brain}.items()}
    image = fit.corrected.moved(to_surface)
    fiducials = estimate_fiducials(from_mni305(cortex), bem["outer_skin"], image)
    return Anatomy(
        kind="mri", cortex=cortex, bem=bem, fiducials=fiducials, t1=conformed, warnings=fit.warnings
    )
