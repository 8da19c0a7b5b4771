"""What other packages of tmsnet may use from `source`, and users may not."""

from tmsnet.source._dipole_fit import DipoleModel, Place
from tmsnet.source._map_scan import MapScan
from tmsnet.source._maxima import label_vertices, local_maxima
from tmsnet.source._parcels import Parcel, named_rois, own_rois, read_stored_rois
from tmsnet.source._peak_rois import (
    around,
    contralateral,
    first_source,
    least_gap,
    numbered,
    placed_peaks,
    separated,
)
from tmsnet.source._roi_filter import check_rois
from tmsnet.source._roi_sets import named_area, suited_set
from tmsnet.source._rois import STIMULATED, nearest_vertex, sphere, under
from tmsnet.source._sensors import data_subspace, read_samples, second_moment, usable_channels
from tmsnet.source._uncertainty import (
    DIPOLE_DISAGREES,
    SEVERAL_SOURCES,
    TOO_WEAK,
    UNASSESSED,
    UNPLACED,
)

__all__ = [
    "DIPOLE_DISAGREES",
    "SEVERAL_SOURCES",
    "STIMULATED",
    "TOO_WEAK",
    "UNASSESSED",
    "UNPLACED",
    "DipoleModel",
    "MapScan",
    "Parcel",
    "Place",
    "around",
    "check_rois",
    "contralateral",
    "data_subspace",
    "first_source",
    "label_vertices",
    "least_gap",
    "local_maxima",
    "named_area",
    "named_rois",
    "nearest_vertex",
    "numbered",
    "own_rois",
    "placed_peaks",
    "read_samples",
    "read_stored_rois",
    "second_moment",
    "separated",
    "sphere",
    "suited_set",
    "under",
    "usable_channels",
]
