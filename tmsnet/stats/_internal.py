"""What other packages of tmsnet may use from `stats`, and users may not."""

from tmsnet.stats._baseline_contrast import mark_earlier_differences
from tmsnet.stats._grids import (
    SENSOR_BIN_S,
    SOURCE_BIN_S,
    TimeBins,
    channel_adjacency,
    cortex_grid,
    nearest_grid_vertex,
    time_bins,
)
from tmsnet.stats._link_support import mark_significant_links, withhold_side_effects
from tmsnet.stats._options import Correction, LabelPair
from tmsnet.stats._regression import regressors
from tmsnet.stats._trial_relation import TRIALS_A_DRIFT_TERM, Fluctuation

__all__ = [
    "SENSOR_BIN_S",
    "SOURCE_BIN_S",
    "TRIALS_A_DRIFT_TERM",
    "Correction",
    "Fluctuation",
    "LabelPair",
    "TimeBins",
    "channel_adjacency",
    "cortex_grid",
    "mark_earlier_differences",
    "mark_significant_links",
    "nearest_grid_vertex",
    "regressors",
    "time_bins",
    "withhold_side_effects",
]
