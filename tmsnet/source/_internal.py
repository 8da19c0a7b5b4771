"""What other packages of tmsnet may use from `source`, and users may not."""

from tmsnet.source._maxima import label_vertices, local_maxima
from tmsnet.source._rois import sphere
from tmsnet.source._uncertainty import SEVERAL_SOURCES, TOO_WEAK, UNASSESSED

__all__ = ["SEVERAL_SOURCES", "TOO_WEAK", "UNASSESSED", "label_vertices", "local_maxima", "sphere"]
