"""What other packages of tmsnet may use from `source`, and users may not."""

from tmsnet.source._maxima import label_vertices, local_maxima
from tmsnet.source._rois import sphere

__all__ = ["label_vertices", "local_maxima", "sphere"]
