"""What other packages of tmsnet may use from `head`, and users may not."""

from tmsnet.head._bem.solver import lead_field, scalp_transfer
from tmsnet.head._coregistration.electrodes import standard_positions
from tmsnet.head._field.coils import read_ccd
from tmsnet.head._field.poses import coil_movement
from tmsnet.head._head import brain_surface, cortex_points
from tmsnet.head._mesh import Mesh, icosphere, vertex_normals
from tmsnet.head._mri.recorded_path import DICOM_IMAGES, is_dicom, names_patient

__all__ = [
    "DICOM_IMAGES",
    "Mesh",
    "brain_surface",
    "coil_movement",
    "cortex_points",
    "icosphere",
    "is_dicom",
    "lead_field",
    "names_patient",
    "read_ccd",
    "scalp_transfer",
    "standard_positions",
    "vertex_normals",
]
