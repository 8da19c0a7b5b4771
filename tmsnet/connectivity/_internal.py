"""What other packages of tmsnet may use from `connectivity`, and users may not."""

from tmsnet.connectivity._analysis import change_evidence, condition_labels
from tmsnet.connectivity._graphs.batched_metrics import without_loops
from tmsnet.connectivity._graphs.measures import NetworkMeasures, difference_table
from tmsnet.connectivity._kernels import load_kernels
from tmsnet.connectivity._models.least_squares import window_starts
from tmsnet.connectivity._models.series import count_trials, prepare_series
from tmsnet.connectivity._models.specification import (
    Model,
    ModelledTrials,
    equal_subsets,
    fits_average,
    make_model,
    model_trials,
)
from tmsnet.connectivity._models.subsets import SubsetFits, draws_at_once
from tmsnet.connectivity._tables import milliseconds, overlapping

__all__ = [
    "Model",
    "ModelledTrials",
    "NetworkMeasures",
    "SubsetFits",
    "change_evidence",
    "condition_labels",
    "count_trials",
    "difference_table",
    "draws_at_once",
    "equal_subsets",
    "fits_average",
    "load_kernels",
    "make_model",
    "milliseconds",
    "model_trials",
    "overlapping",
    "prepare_series",
    "window_starts",
    "without_loops",
]
