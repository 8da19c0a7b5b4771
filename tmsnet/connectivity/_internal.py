"""What other packages of tmsnet may use from `connectivity`, and users may not."""

from tmsnet.connectivity._analysis import condition_labels
from tmsnet.connectivity._graphs.batched_metrics import (
    count_metrics,
    flows,
    weighted_metrics,
    without_loops,
)
from tmsnet.connectivity._graphs.metrics import NETWORK
from tmsnet.connectivity._models.least_squares import fit_window_subsets, window_starts
from tmsnet.connectivity._models.series import count_trials, prepare_series
from tmsnet.connectivity._models.specification import (
    Model,
    equal_subsets,
    fits_average,
    make_model,
    model_trials,
)
from tmsnet.connectivity._tables import milliseconds, overlapping

__all__ = [
    "NETWORK",
    "Model",
    "condition_labels",
    "count_metrics",
    "count_trials",
    "equal_subsets",
    "fit_window_subsets",
    "fits_average",
    "flows",
    "make_model",
    "milliseconds",
    "model_trials",
    "overlapping",
    "prepare_series",
    "weighted_metrics",
    "window_starts",
    "without_loops",
]
