"""What other packages of tmsnet may use from `tep`, and users may not."""

from tmsnet.tep._measure import group_measures, recorded_measures
from tmsnet.tep._signals import average_eeg, site_index, standard_name
from tmsnet.tep._wavelets import Power, Wavelets, clear_cells, power_of, wavelet_power

__all__ = [
    "Power",
    "Wavelets",
    "average_eeg",
    "clear_cells",
    "group_measures",
    "power_of",
    "recorded_measures",
    "site_index",
    "standard_name",
    "wavelet_power",
]
