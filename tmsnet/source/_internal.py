"""What other packages of tmsnet may use from `source`, and users may not."""

from tmsnet.source._dipole_fit import DipoleModel, Place
from tmsnet.source._maxima import label_vertices, local_maxima
from tmsnet.source._roi_filter import check_rois
from tmsnet.source._rois import nearest_vertex, sphere
from tmsnet.source._sensors import data_subspace, read_samples, usable_channels
from tmsnet.source._uncertainty import SEVERAL_SOURCES, TOO_WEAK, UNASSESSED

__all__ = [
    "SEVERAL_SOURCES",
    "TOO_WEAK",
    "UNASSESSED",
    "DipoleModel",
    "Place",
    "check_rois",
    "data_subspace",
    "label_vertices",
    "local_maxima",
    "nearest_vertex",
    "read_samples",
    "sphere",
    "usable_channels",
]
