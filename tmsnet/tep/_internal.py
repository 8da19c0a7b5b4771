"""What other packages of tmsnet may use from `tep`, and users may not."""

from tmsnet.tep._measure import group_measures
from tmsnet.tep._wavelets import Power, Wavelets, clear_cells, power_of, wavelet_power

__all__ = ["Power", "Wavelets", "clear_cells", "group_measures", "power_of", "wavelet_power"]
