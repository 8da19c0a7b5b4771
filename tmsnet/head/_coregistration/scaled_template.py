"""The template, stretched to a person's digitised electrodes."""

import mne
import nibabel as nib
import numpy as np

from tmsnet import io
from tmsnet._core.threads import one_blas_thread
from tmsnet._version import __version__
from tmsnet.errors import InputError
from tmsnet.head._cache import cached_folder, content_key
from tmsnet.head._coregistration.electrodes import read_digitisation
from tmsnet.head._coregistration.scalp_fit import fit_to_scalp
from tmsnet.head._head import Head, open_head, template_head
from tmsnet.head._mesh import Mesh
from tmsnet.head._subject_folder import Anatomy, template_cortex, write_subject

_SUBJECT = "tmsnet-scaled"
_SCALE_RANGE = 0.6, 1.25


@one_blas_thread()
def scale_template(info: mne.Info) -> Head:
    """The template with its width, length and height fitted to a person's digitised points.

    Parameters
    ----------
    info
        The recording's electrodes, and any fiducials and head shape, in metres of head coordinates.

    Returns
    -------
    Head
        It is kept in the cache; `Head.save` copies it elsewhere.

    Raises
    ------
    InputError
        If the positions were not measured on the person, or would scale the template by less than
        0.6 or more than 1.25 along an axis.
    """
    if not io.has_measured_positions(info):
        raise InputError(
            "The electrode positions were not measured on the person, so they cannot give the "
            "size of the head. Give an electrode file (files.electrodes), or use the template."
        )
    scale = fit_to_scalp(read_digitisation(info), template_head(), stretch=True).scale.round(3)
    if scale.min() < _SCALE_RANGE[0] or scale.max() > _SCALE_RANGE[1]:
        raise InputError(
            f"The electrodes would make the head {scale[0]:.2f} times as wide, {scale[1]:.2f} as "
            f"long and {scale[2]:.2f} as high as the template. Check their unit and fiducials."
        )
    key = content_key(__version__, scale)
    return open_head(cached_folder(key, _SUBJECT, lambda out: write_subject(out, _scaled(scale))))


def _scaled(scale: np.ndarray) -> Anatomy:
    template = template_head()
    stretch = np.diag([*scale, 1.0])
    t1 = nib.load(template.mri_path)
    return Anatomy(
        kind="scaled",
        cortex={name: mesh.moved(stretch) for name, mesh in template_cortex().items()},
        bem={
            name: Mesh(1000 * scale * points, triangles)
            for name, (points, triangles) in template.bem_surfaces().items()
        },
        fiducials=1000 * scale * template.fiducials,
        t1=nib.MGHImage(np.asarray(t1.dataobj), stretch @ t1.affine),
    )
