"""What other packages of tmsnet may use from `tep`, and users may not."""

from tmsnet.tep._measure import group_measures, recorded_measures
from tmsnet.tep._oscillations import (
    SITE,
    Grid,
    Place,
    as_compared,
    condition_maps,
    places,
    readable,
)
from tmsnet.tep._outcome_trials import OutcomeTrials
from tmsnet.tep._outcomes import (
    Measured,
    as_trials,
    curves_of,
    outcome_table,
    take_defaults,
    take_outcome,
)
from tmsnet.tep._signals import average_eeg, site_index, standard_name
from tmsnet.tep._time_frequency import VARIABLES
from tmsnet.tep._wavelets import Power, Wavelets, clear_cells, power_of, wavelet_power

__all__ = [
    "SITE",
    "VARIABLES",
    "Grid",
    "Measured",
    "OutcomeTrials",
    "Place",
    "Power",
    "Wavelets",
    "as_compared",
    "as_trials",
    "average_eeg",
    "clear_cells",
    "condition_maps",
    "curves_of",
    "group_measures",
    "outcome_table",
    "places",
    "power_of",
    "readable",
    "recorded_measures",
    "site_index",
    "standard_name",
    "take_defaults",
    "take_outcome",
    "wavelet_power",
]
